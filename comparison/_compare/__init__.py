"""`compare` and its result."""

from .comparison import Comparison
from .verb import compare

__all__ = ["Comparison", "compare"]
