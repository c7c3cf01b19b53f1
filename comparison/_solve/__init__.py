"""`solve` and its result."""

from .solution import Solution
from .verb import solve

__all__ = ["Solution", "solve"]
