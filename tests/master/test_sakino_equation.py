import numpy as np
import pytest
from scipy.integrate import simpson

import sakino
from sakino.deterministic.master.sakino_equation import sakino_approximation, sakino_obstacle
from sakino.model.scenario import resolved
from support.scenarios import WEIBULL, sir


@pytest.fixture(scope="module")
def example():
    return sakino_approximation(resolved(sakino.load("sakino").replace(times=[0, 0.25, 0.5, 1, 2, 9, 10])))


def test_the_integral_equation_grows_without_bound(example):
    assert example.incidence[:5] == pytest.approx([5.5, 13.2423, 32.3442, 202.226, 8931.3], rel=6e-6)
    assert np.log(example.incidence[-1] / example.incidence[-2]) == pytest.approx(3.907, abs=6e-4)


def test_the_series_and_its_roots(example):
    assert example.roots == pytest.approx([-0.053084, 0.959809, -4.906725], abs=6e-7)
    assert example.series_incidence[:5] == pytest.approx([0, 0.7572, 1.0484, 1.0286, 0.5349], abs=6e-5)


def test_an_age_dependent_solution_satisfies_the_equation_by_quadrature():
    t = np.linspace(0, 4, 401)
    system = resolved(sir(WEIBULL, by="0.1*age*exp(-age/2)", s=11, i=1, mixing="mass-action", times=t))
    found = sakino_approximation(system)
    survival = system.transitions[0].law[0].survival(t)
    k = 0.1 * t * np.exp(-t / 2) * survival
    total, twice = (
        np.array([simpson(k[: i + 1] * f(i), dx=0.01) for i in range(401)]) for f in (np.sign, lambda i: k[i::-1])
    )
    right = k[-1] * (11 - simpson(found.incidence, x=t)) + simpson(
        found.incidence[::-1] * (10 * k - twice - k * total), x=t
    )
    assert found.incidence[-1] == pytest.approx(right, rel=1e-6)
    assert found.prevalence[-1] == pytest.approx(
        survival[-1] + simpson(found.incidence[::-1] * survival, x=t), rel=1e-6
    )
    assert found.ages[300].sum() == pytest.approx(found.prevalence[300], rel=1e-4)
    assert "constant rates" in found.series_obstacle


def test_other_models_are_told_apart():
    assert "one case" in sakino_obstacle(resolved(sir()))
