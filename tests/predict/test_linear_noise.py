"""The linear-noise variance and the 1/N term against closed forms and independent equations."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import sakino
from sakino import Birth, Infection, Transition
from support import dsmts
from support.scenarios import EXPONENTIAL, FIXED, GAMMA, REFERENCE, build, fixed, sir, steps, uniform


def linear_noise(scenario, **keys):
    return sakino.predict(scenario, "linear-noise", **keys)


def assert_close(values, truth, share):
    """Relative to each column's largest value."""
    values, truth = np.asarray(values), np.asarray(truth)
    assert (np.abs(values - truth) <= share * np.abs(truth).max(axis=0) + 1e-9).all()


@pytest.mark.parametrize(("name", "law"), [("gamma", GAMMA), ("markov", EXPONENTIAL)])
def test_the_reference_variance_and_bias(name, law):
    prediction = linear_noise(sir(law))
    for what, error in (("variance", prediction.variance_error), ("bias", prediction.error)):
        values, truth = getattr(prediction, what)["I"].to_numpy()[1:], REFERENCE[name][what]
        assert_close(values, truth, 2e-4)
        assert (np.abs(values - truth) <= error["I"].to_numpy()[1:] + 1e-5 * np.abs(truth).max()).all()


def test_variance_grows_with_the_population_and_bias_does_not():
    small, large = linear_noise(sir()), linear_noise(sir().scaled(1e8))
    assert_close(large.variance / 1e8, small.variance, 1e-4)
    assert_close(large.bias, small.bias, 2e-3)


@pytest.mark.parametrize(("law", "cv"), [(GAMMA, 0.5), (EXPONENTIAL, 1.0), (FIXED, 0.0), (uniform(2, 8), 0.12**0.5)])
def test_the_variance_of_a_major_outbreak(law, cv):
    size, attack, r0 = 10**7, 0.8926448, 2.5
    truth = attack * (1 - attack) * (1 + cv**2 * (1 - attack) * r0**2) / (1 - (1 - attack) * r0) ** 2
    prediction = linear_noise(sir(law, s=size - 1000, i=1000, times=[0, 140]))
    assert prediction.variance["R"].iloc[-1] / size == pytest.approx(truth, rel=2e-3)


@pytest.mark.parametrize("case", dsmts.CASES)
def test_birth_death_and_immigration_are_exact(case):
    prediction, (mean, variance) = linear_noise(dsmts.scenario(case)), dsmts.moments(case)
    states = list(prediction.scenario.states)
    assert_close(prediction.mean[states], mean, 1e-5)
    assert_close(prediction.variance[states], variance, 2e-4)
    assert prediction.next_order == 0


@pytest.mark.parametrize(
    ("forcing", "times", "means"), [("t", [2, 10], [2, 50]), (steps([0, 5, 5.1], [0, 50, 0]), [10], [5])]
)
def test_forced_births_are_poisson(forcing, times, means):
    prediction = linear_noise(build([Birth("X", rate=1, forcing=forcing)], {"X": 0}, times))
    assert prediction.variance["X"].to_numpy() == pytest.approx(means, rel=1e-6)


def test_a_narrow_smooth_pulse_is_not_stepped_over():
    prediction = linear_noise(build([Birth("X", rate=1, forcing="100 * exp(-((t - 37) / 0.1) ** 2)")], {"X": 0}, [100]))
    assert prediction.variance["X"].iloc[-1] == pytest.approx(10 * math.sqrt(math.pi), rel=1e-4)


def test_a_fixed_duration_against_a_hazard_is_binomial_and_recorded_after_the_jump():
    flows = [Transition("I", "R", after=FIXED), Transition("I", "D", hazard=0.1)]
    prediction = linear_noise(build(flows, {"I": 1000, "R": 0, "D": 0}, [0, 4.999, 5]))
    chance = math.exp(-0.5)
    assert prediction.variance["R"].to_numpy() == pytest.approx([0, 0, 1000 * chance * (1 - chance)], rel=1e-5)
    assert prediction.covariance("R", "D").iloc[-1] == pytest.approx(-1000 * chance * (1 - chance), rel=1e-5)


def test_point_masses_that_tie_fire_in_order_and_branch():
    flows = [Transition("A", {"B": 0.3, "C": 0.7}, after=fixed(0.1)), Transition("A", "D", after=fixed(0.1))]
    flows += [Transition("B", "D", after=fixed(0.2))]
    prediction = linear_noise(build(flows, {"A": 100, "B": 0, "C": 0, "D": 0}, [0.1, 0.3]))
    assert prediction.variance[["B", "D"]].to_numpy() == pytest.approx(np.array([[21, 0], [0, 21]]), abs=1e-9)


def test_random_initial_ages_and_those_past_the_end():
    initial = {"I": {"count": 1000, "ages": uniform(0, 10)}, "R": 0}
    times = np.array([0, 1, 2.5, 4])
    prediction = linear_noise(build([Transition("I", "R", after=FIXED)], initial, times))
    staying = (5 - times) / 10
    assert_close(prediction.variance["I"], 1000 * staying * (1 - staying), 2e-3)
    assert prediction.variance_shares("I").loc[0, "start"] == 1


@settings(max_examples=5)
@given(shape=st.floats(0.5, 8), age=st.floats(0, 4), rate=st.floats(0, 50))
def test_independent_durations_are_binomial_plus_poisson(shape, age, rate):
    law, times = stats.weibull_min(shape, scale=4), np.array([0.3, 2, 5, 12])
    flows = [Birth("X", rate=rate), Transition("X", None, after={"law": "weibull", "shape": shape, "scale": 4})]
    prediction = linear_noise(build(flows, {"X": {"count": 200, "age": age}}, times))
    staying = law.sf(age + times) / law.sf(age)
    arrived = [rate * integrate.quad(law.sf, 0, time)[0] for time in times]
    assert_close(prediction.variance["X"], 200 * staying * (1 - staying) + arrived, 5e-3)


class Staged:
    """Two groups with a two-stage period, seasons, crowded births and deaths, as a list of reactions."""

    CONTACTS = np.array([[4.0, 1.0], [5.0, 3.0]])
    START = np.array([[1500.0, 40, 0, 0], [400, 60, 0, 0]])  # S, I1, I2, R
    TIMES = (0, 3, 6, 10, 15, 25)

    def __init__(self):
        moves = [(0, 1), (1, 2), (2, 3), (None, 0), (3, None)]
        self.changes = np.zeros((len(moves), 2, 2, 4))
        for index, (source, target) in enumerate(moves):
            for state, sign in ((source, -1), (target, 1)):
                if state is not None:
                    self.changes[index, [0, 1], [0, 1], state] = sign
        self.changes = self.changes.reshape(-1, 8)

    def scenario(self):
        contacts = {"matrix": self.CONTACTS.tolist()}
        flows = [
            Infection("S", "I", by={"I": 0.1}, mixing="frequency", contacts=contacts, forcing="1 + sin(t) / 2"),
            Transition("I", "R", after={"law": "gamma", "shape": 2, "mean": 5}),
            Birth("S", by={"R": 0.2}, crowding="1 / (1 + (P / 2000) ** 2)"),
            Transition("R", None, hazard=0.1),
        ]
        return build(flows, {"S": [1500, 400], "I": [40, 60], "R": 0}, self.TIMES, groups=["many", "few"])

    def rates(self, time, x):
        s, first, second, r = x.reshape(2, 4).T
        force = 0.1 * (1 + np.sin(time) / 2) * self.CONTACTS @ ((first + second) / (s + first + second + r))
        return np.concatenate([s * force, 0.4 * first, 0.4 * second, 0.2 * r / (1 + (x.sum() / 2000) ** 2), 0.1 * r])

    def moments(self, noisy):
        """Bias and covariance, with noise from the reactions chosen. Derivatives are by differences."""

        def slope(time, y):
            x, bias, covariance = y[:8], y[8:16], y[16:].reshape(8, 8)
            values, axes = np.linalg.eigh(covariance)
            centre, (up, down) = self.rates(time, x), ([self.rates(time, x + k * a) for a in axes.T] for k in (1, -1))
            jacobian = self.changes.T @ (np.subtract(up, down).T / 2) @ axes.T
            bend = self.changes.T @ (values @ (np.add(up, down) - 2 * centre))
            spread = jacobian @ covariance + covariance @ jacobian.T + (self.changes.T * centre * noisy) @ self.changes
            return np.concatenate([self.changes.T @ centre, jacobian @ bias + bend / 2, spread.ravel()])

        start = np.append(self.START, np.zeros(72))
        y = integrate.solve_ivp(slope, (0, self.TIMES[-1]), start, t_eval=self.TIMES, rtol=1e-6, atol=1e-6).y.T
        return y[:, 8:16], y[:, 16:].reshape(-1, 8, 8)


def test_groups_forcing_crowding_and_births_against_the_staged_equations():
    staged = Staged()
    prediction, (bias, covariance) = linear_noise(staged.scenario()), staged.moments(1)
    states = np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
    views = {(1, 1): prediction, (1, 0): prediction.group("many"), (0, 1): prediction.group("few")}
    for groups, view in views.items():
        read = np.kron(groups, states)
        assert_close(view.bias[["S", "I", "R"]], bias @ read.T, 1e-3)
        assert_close(view.variance[["S", "I", "R"]], np.einsum("ai,tij,aj->ta", read, covariance, read), 1e-3)
    susceptible, infected, _ = np.kron((1, 1), states)
    assert_close(prediction.covariance("S", "I"), covariance @ infected @ susceptible, 1e-3)

    of_infection = staged.moments(np.repeat([1, 0, 0, 0, 0], 2))[1]
    shares = prediction.variance_shares("I").iloc[1:]
    truth = (of_infection @ infected @ infected)[1:] / (covariance @ infected @ infected)[1:]
    assert shares["S->I"].to_numpy() == pytest.approx(truth, abs=2e-3)
    assert list(shares.columns) == ["S->I", "I->R", "R->", "->S"]


def test_what_is_left_of_the_exact_bias_is_of_the_next_order():
    def misses(size):
        scenario = sir(EXPONENTIAL, s=0.8 * size, i=0.2 * size, times=[2, 5, 10])
        exact = sakino.predict(scenario, "master")
        return (exact.bias - linear_noise(scenario).bias)["I"].abs().max() / exact.bias["I"].abs().max()

    with pytest.warns(sakino.SakinoWarning):
        small = misses(40)
    assert small / misses(160) == pytest.approx(4, rel=0.2)


def test_a_stiff_model_and_a_vast_horizon_are_in_reach():
    flows = [Infection("S", "E", by={"I": 0.5}, mixing="frequency"), Transition("E", "I", hazard=1e5)]
    flows += [Transition("I", "R", hazard=0.2)]
    stiff = linear_noise(build(flows, {"S": 9900, "E": 0, "I": 100, "R": 0}, [5, 10, 15, 20, 30]))
    assert_close(stiff.variance["I"], REFERENCE["markov"]["variance"], 1e-3)
    ended = linear_noise(build([Transition("X", None, hazard=1)], {"X": 5}, [1, 1e6]))
    assert ended.variance["X"].to_numpy() == pytest.approx([5 * (math.exp(-1) - math.exp(-2)), 0], abs=1e-4)
