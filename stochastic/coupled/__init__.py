"""Two scenarios run on common random numbers."""
