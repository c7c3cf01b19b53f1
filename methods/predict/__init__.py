"""`predict` chooses a method, `equations` solves what the methods share, and `result` is the `Prediction`."""
