"""`predict` and its result."""

from .prediction import Prediction
from .verb import predict, predict_briefly

__all__ = ["Prediction", "predict", "predict_briefly"]
