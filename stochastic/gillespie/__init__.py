"""The exact, individual-based simulator of flow models."""
