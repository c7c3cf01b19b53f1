"""`simulate`, its result, and the steps behind it that comparisons and studies share."""

from .ensemble import Ensemble
from .plan import Plan, prepare
from .verb import replay, run, simulate

__all__ = ["Ensemble", "Plan", "prepare", "replay", "run", "simulate"]
