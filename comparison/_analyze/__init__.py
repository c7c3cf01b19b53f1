"""`analyze`: what a scenario's equations say of it without following it in time."""

from .analysis import Analysis
from .verb import analyze

__all__ = ["Analysis", "analyze"]
