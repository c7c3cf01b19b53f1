import numpy as np
import pytest

from sakino.comparison.compare.alignment import clock, interpolation_error, shifted
from sakino.model.scenario import resolved
from support.scenarios import sir

PEOPLE = 1e12


def wave(t):
    """Columns S, I, R, S->I and I->R of a logistic epidemic, shape (times, 1, 5)."""
    infections, recoveries = PEOPLE / (1 + np.exp(20 - t / 2)), PEOPLE / (1 + np.exp(22 - t / 2))
    return np.stack([PEOPLE - infections, infections - recoveries, recoveries, infections, recoveries], axis=-1)[
        :, None
    ]


def copies(times, delays):
    return np.stack([np.rint(wave(times - delay)).astype(np.int64) for delay in delays])


def error_after_aligning(times, delays):
    runs, timer = copies(times, delays), clock(resolved(sir(times=times)), wave(times))
    found = timer.delays(runs[:, :, 0, 3])
    return found, np.abs(shifted(runs, np.arange(len(runs)), found, times, wave(times)) - wave(times))


@pytest.mark.parametrize("times", [np.arange(0, 90.0), 90 * np.linspace(0, 1, 120) ** 1.3])
def test_shifted_copies_are_aligned_within_the_stated_error(times):
    delays = np.linspace(-6.3, 7.9, 23)
    found, error = error_after_aligning(times, delays)
    assert found == pytest.approx(delays, abs=2e-3)
    stated = interpolation_error(times, wave(times)[:, 0])
    assert np.all(error.mean(axis=0)[:, 0] <= 3 * stated + 1e-7 * PEOPLE)
    assert stated.max() < 2e-3 * PEOPLE


def test_aligning_is_of_fourth_order():
    delays = np.random.default_rng(0).uniform(-5, 5, 200)
    errors = [error_after_aligning(np.arange(0, 100, step), delays)[1].max() for step in (0.5, 0.25)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


def test_a_late_run_goes_on_past_the_last_time_as_the_curve_does():
    times = np.arange(0, 42.5, 0.5)
    assert error_after_aligning(times, [3.3, 6.1])[1].max() < 1e-4 * PEOPLE


@pytest.mark.parametrize(
    ("times", "keys", "reason"),
    [
        (np.linspace(0, 90, 5), {}, "at least 8 output times"),
        (np.linspace(0, 900, 60), {}, "too far apart"),
        (np.arange(90.0), {"forcing": "1 + sin(t)"}, "rates change with time"),
    ],
)
def test_runs_that_cannot_be_aligned_get_a_reason(times, keys, reason):
    assert reason in clock(resolved(sir(times=times, **keys)), wave(times))
