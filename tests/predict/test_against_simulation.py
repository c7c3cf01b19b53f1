"""Quick versions of the checks in validation/predict.py."""

import pytest

import sakino
from sakino import Birth, Infection, Transition
from support import demanding
from support.checks import LEVEL
from support.predicted import p_bias, p_spread
from support.scenarios import build

pytestmark = pytest.mark.filterwarnings("ignore::sakino.SakinoWarning")


@pytest.mark.parametrize(
    ("make", "scale", "runs"),
    [
        (demanding.humped, 0.3, 5000),
        (demanding.fixed_period, 0.3, 8000),
        (demanding.two_groups, 0.3, 6000),
        (demanding.variable_susceptibility, 0.25, 3000),
    ],
)
def test_variance_and_bias_agree_with_exact_runs_and_wrong_ones_do_not(make, scale, runs):
    scenario = make().scaled(scale)
    prediction = sakino.predict(scenario, "linear-noise", tolerance=0.02)
    ensemble = sakino.simulate(scenario, runs=runs, seed=1, n_jobs=1)
    assert p_bias(prediction, ensemble) > LEVEL
    assert p_spread(prediction, ensemble) > LEVEL
    assert p_bias(prediction, ensemble, times=0) < LEVEL
    assert p_spread(prediction, ensemble, times=0.7) < LEVEL


def test_a_band_that_no_one_has_reached_adds_no_force():
    contacts = {"bands": [0, 4], "matrix": [[1.5, 0.4], [0.6, 0.8]]}
    flows = [Infection("S", "I", by={"I": 0.8}, mixing="frequency", contacts=contacts, keep_age=True)]
    flows += [Transition("I", "R", hazard=0.5, keep_age=True), Birth("S", rate=50)]
    scenario = build(flows, {"S": 400, "I": 50, "R": 0}, [1, 3, 5])
    prediction = sakino.predict(scenario, "linear-noise", tolerance=0.02)
    assert (prediction.variance_error.max() <= 0.02 * prediction.variance.max()).all()
    assert p_spread(prediction, sakino.simulate(scenario, runs=1000, seed=1, n_jobs=1)) > LEVEL
