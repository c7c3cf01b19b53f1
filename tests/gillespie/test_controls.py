import numpy as np
import pytest

from support.checks import LEVEL, p_mean
from support.exact import MIXED, SAKINO, engine
from support.scenarios import EXPONENTIAL, GAMMA, HUMP, WEIBULL, sir


@pytest.mark.parametrize("scenario", [SAKINO, *(make(1).scaled(3) for make in MIXED.values())], ids=["sakino", *MIXED])
def test_every_control_has_mean_zero(scenario):
    controls = engine(scenario, controls=True).run(1, 0, 4000).controls
    common = (controls != 0).mean(axis=0) > 0.2
    assert common.sum() >= 4
    assert p_mean(controls[:, common], 0) > LEVEL


@pytest.mark.parametrize(("after", "by", "gain"), [(GAMMA, 0.5, 20), (EXPONENTIAL, 0.5, 20), (WEIBULL, HUMP, 5)])
def test_controls_explain_most_of_the_variance(after, by, gain):
    batch = engine(sir(after, by, times=[10]), controls=True).run(1, 0, 400)
    infected, design = batch.counts[:, 0, 0, 1], np.column_stack([np.ones(400), batch.controls])
    weights, _, rank, _ = np.linalg.lstsq(design, infected, rcond=None)
    assert infected.var() > gain * ((infected - design @ weights) ** 2).sum() / (400 - rank)


def test_there_are_none_unless_asked_for():
    assert engine(sir()).run(1, 0, 2).controls.shape == (2, 0)
