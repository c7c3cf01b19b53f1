"""Analyses that several tests share, and a run of the mean field from near an equilibrium."""

from functools import cache

import numpy as np

import sakino


@cache
def analysed(name, **parameters):
    return sakino.analyze(sakino.load(name, parameters=parameters))


def started(scenario, equilibrium, perturb=0.0, times=None, scale=1e6):
    """The scenario from one of its equilibria, so large that rounding to whole people does not show."""
    description = scenario.to_dict() | {"start": {"equilibrium": equilibrium, "perturb": perturb}}
    return sakino.load(description).replace(times=times).scaled(scale)


def fitted_root(times, gaps):
    """The z of the one mode exp(z t), real or a conjugate pair, that evenly spaced gaps follow."""
    step = times[1] - times[0]
    if (gaps > 0).all() or (gaps < 0).all():
        return complex(np.polyfit(times, np.log(np.abs(gaps)), 1)[0])
    recurrence = np.linalg.lstsq(np.column_stack([gaps[1:-1], gaps[:-2]]), gaps[2:], rcond=None)[0]
    return max(np.log(np.roots([1, *-recurrence]).astype(complex)) / step, key=lambda z: z.imag)
