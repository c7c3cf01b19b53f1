"""The exact simulator of models of pairs."""
