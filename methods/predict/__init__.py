"""`predict` and its result."""
