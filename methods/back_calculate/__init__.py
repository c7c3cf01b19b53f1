"""`back_calculate` and its result."""
