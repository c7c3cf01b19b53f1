"""Quick versions of the checks in validation/predict.py."""

import pytest

import sakino
from support import demanding
from support.checks import LEVEL
from support.predicted import p_bias, p_spread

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
