import pytest


@pytest.fixture
def without_extras(monkeypatch):
    """Spare a test the parts of a comparison that it does not look at."""
    for part in ("analyze", "predict_briefly", "compared_ages", "one_case"):
        monkeypatch.setattr(f"sakino.comparison.compare.compare.{part}", lambda *_: "Left out.")
