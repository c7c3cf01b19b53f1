"""Known mean fields, and the measurements that the solvers' tests and validation share."""

import math

import numpy as np
from scipy.integrate import solve_ivp

from sakino import Birth, Infection, Transition
from sakino.deterministic.mean_field.cohorts import Cohorts
from sakino.deterministic.mean_field.network import Network
from sakino.deterministic.mean_field.pde.solver import PdeSolver
from sakino.deterministic.mean_field.renewal.assembly import Assembly
from sakino.deterministic.mean_field.renewal.solver import March
from sakino.model.scenario import resolved
from support.scenarios import fixed, steps

from .scenarios import FIXED, GAMMA, build, sir

SOLVERS = ("pde", "renewal")
AWKWARD_TIMES = (0, 0.013, 0.1, 1.7, math.pi, 5, 2 * math.pi, 7.5, 11.11, 30)


def infection(by=0.5, to="I", **keys):
    return Infection("S", to, by={"I": by}, mixing="frequency", **keys)


def gap(counts, truth):
    """The largest difference, as a share of its column's largest value."""
    counts, truth = np.asarray(counts), np.asarray(truth)
    return float((np.abs(counts - truth) / np.maximum(np.abs(truth).max(axis=0), 1e-300)).max())


def ode(slope, start, times):
    """(times, unknowns)."""
    return solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-13, atol=1e-12).y.T


def staged_sir(times):
    """S and I of the reference scenario, whose gamma period is four exponential stages."""

    def slope(_, y):
        return -np.diff([0, 0.5 * y[0] * y[1:].sum() / 10_000, *(0.8 * y[1:])])

    found = ode(slope, [9900, 100, 0, 0, 0], times)
    return np.column_stack([found[:, 0], found[:, 1:].sum(axis=1)])


def pde_order():
    """The slope of log error against log step, without extrapolation."""
    times = np.arange(31.0)
    solver, truth = PdeSolver(Network(resolved(sir(times=times))), 1e-9), staged_sir(times)
    errors = [gap(solver.level(halvings, 1e10).values[:, :2], truth) for halvings in range(1, 5)]
    return -np.polyfit(range(len(errors)), np.log2(errors), 1)[0]


def renewal_order():
    """The same for panels of one length, once the high derivatives vary little within a panel."""
    times, lengths = np.linspace(0, 30, 601), np.array([3, 2.5, 2, 1.5])
    network, truth, errors = Network(resolved(sir(times=times))), staged_sir(times), []
    cohorts = Cohorts(network, 40.0)
    for length in lengths:
        march = March(network, cohorts, Assembly(network, cohorts, 40.0, 1.0, 1e-13, 1e-6), 1e-12, times)
        march._equations = march._equations._replace(fewest=1e100)  # so that no panel is ever too long
        march.run(np.arange(length, 30.1, length), 30.0, 1e10)
        errors.append(np.linalg.norm((march.values[:, :2] - truth)[times >= 6]))
    return np.polyfit(np.log(lengths), np.log(errors), 1)[0]


def rough_scenarios():
    """Each breaks some assumption of smoothness. Both solvers take them."""
    few, latent = {"S": 9900, "I": 100, "R": 0}, {"S": 9900, "E": 50, "I": 50, "R": 0}

    def aged(law, ages):
        return build([infection(), Transition("I", "R", after=law)], few | {"I": {"count": 100, "ages": ages}}, times)

    times, recovery = AWKWARD_TIMES, Transition("I", "R", after=GAMMA)
    weibull, late = {"law": "weibull", "shape": 0.7, "scale": 4}, Transition("E", "I", after=fixed(2**0.5))
    jumpy = infection(steps([0, 1, math.e], [0.2, 1.5, 0.1]), "E", forcing=steps([0, 7.3, 9.123456], [1, 0.2, 1]))
    return {
        "a fixed period of π": sir(fixed(math.pi), 0.8, times=times),
        "a Weibull period of shape 0.7": sir(weibull, times=np.linspace(0, 60, 121)),
        "infectivity and hazard both infinite at 0": sir(weibull, "0.5 / sqrt(age)", times=np.arange(31)),
        "a heavy tail": sir({"law": "lognormal", "meanlog": 1, "sdlog": 2}, times=np.linspace(0, 300, 31)),
        "a uniform period": sir({"law": "uniform", "low": 1.1, "high": 2 * math.pi}, times=times),
        "masses, one at 0": sir({"kind": "masses", "at": [0, 1, 3, 7], "values": [0.1, 0.3, 0.4, 0.2]}, 1, times=times),
        "five incommensurate jumps": build([jumpy, late, Transition("I", after=fixed(math.pi))], latent, times),
        "a loop": build([infection(), Transition("I", {"I": 0.5, "R": 0.5}, after=fixed(math.pi))], few, times),
        "ages spread past a fixed period": aged(FIXED, {"law": "uniform", "low": 0.3, "high": 2 * math.pi}),
        "ages spread around a point mass": aged(
            {"kind": "masses", "at": [2.0001, 5], "values": [0.5, 0.5]}, {"law": "gamma", "shape": 0.5, "scale": 3}
        ),
        "age kept at a point mass": build(
            [infection("0.2 * age", "E"), Transition("E", "I", after=fixed(2**0.5), keep_age=True), recovery],
            latent,
            times,
        ),
        "a cohort that falls ill just off the grid": build(
            [infection(forcing=steps([0, 1], [1, 2])), Transition("S", "I", after=fixed(2.0003)), recovery], few, times
        ),
        "a lockdown": build([infection(forcing=steps([0, 5, 80], [1, 0, 1])), recovery], few, np.arange(0, 301, 5)),
    }


def pulse(times, *more):
    return build([Birth("X", rate=1, forcing=steps([0, 5, 5.1], [0, 50, 0])), *more], {"X": 0, "Y": 0}, times)


def capped_sir(times, stages=1, level=500, factor=0.2, *more, **keys):
    """Transmission falls by a factor while I is at or above a level. The duration is a chain of exponential stages."""
    crowding = keys.pop("crowding", steps([0, level], [1, factor]))
    spread = Infection("S", "I", by={"I": 5e-5}, mixing="mass-action", crowding=crowding, among=["I"], **keys)
    law = {"law": "gamma", "mean": 5, "shape": stages} if stages > 1 else {"law": "exponential", "mean": 5}
    initial = {"S": 9980, "I": 20, "R": 0} | ({"Q": 0} if more else {})
    return build([spread, Transition("I", "R", after=law), *more], initial, times)


def capped_sir_by_events(times, stages=1, level=500, factor=0.2):
    """S and I of `capped_sir`, and the times at which I reaches the level and leaves it, from an ODE for each phase."""
    rate = stages / 5

    def free(y):
        return 5e-5 * y[0] * y[1:].sum()

    infections = {"below": free, "above": lambda y: factor * free(y), "held": lambda y: rate * y[-1]}
    phase, start, state, found, events = "below", 0.0, np.array([9980, 20] + [0.0] * (stages - 1)), [], []
    while True:

        def slope(_, y, phase=phase):
            return -np.diff([0, infections[phase](y), *(rate * y[1:])])

        def ends(_, y, phase=phase):
            if phase == "held":
                return min(free(y) - rate * y[-1], rate * y[-1] - factor * free(y))
            return (level - y[1:].sum()) * (1 if phase == "below" else -1) + 1e-10

        ends.terminal, ends.direction = True, -1
        run = solve_ivp(
            slope, (start, times[-1]), state, "DOP853", None, True, ends, rtol=1e-12, atol=1e-10, max_step=0.5
        )
        found += [run.sol(time) for time in times[len(found) :] if time <= run.t[-1]]
        if run.status == 0:
            return np.array([[y[0], y[1:].sum()] for y in found]), events
        start, state = run.t[-1], run.y[:, -1]
        needed = rate * state[-1] / free(state)
        if phase == "held":
            phase = "below" if needed > (1 + factor) / 2 else "above"
        else:
            phase = "below" if needed > 1 else "held" if needed > factor else "above"
        events.append(start)
