"""Awkward but legal scenarios, drawn from a seed, each with the thresholds that are known of it by construction."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize, stats

import sakino

THEMES = ("pulse", "crowding", "lockdown", "imports", "strains", "groups", "campaign", "plain")
_MEAN_STAY = 5.0
_PULSE_WIDTH = 0.005
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


@dataclass
class Drawn:
    scenario: sakino.Scenario
    themes: tuple[str, ...]
    infected: list[str]
    infections: list[str]
    """The running totals of the infections, without imported cases."""
    people: int
    cases: int
    recurrent: bool
    """Whether susceptibles are replenished, so that a run need never end."""
    known: dict[str, float] = field(default_factory=dict)
    """R0, the growth rate and the mean generation time, where quadrature gives them."""


def steps(at: list[float], values: list[float]) -> dict[str, Any]:
    return {"at": [float(time) for time in at], "values": [float(value) for value in values], "between": "step"}


class _Maker:
    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 2026])
        self.themes = tuple(sorted({THEMES[seed % len(THEMES)], self.pick(*THEMES, *["plain"] * 6)}))
        self.people = self.pick(60, 300, 2000, 10_000, 10_000, 20_000, 20_000)
        self.cases = self.pick(1, 2, 10, max(self.people // 100, 3), max(self.people // 50, 5), self.people // 5)
        self.r0 = self.pick(0.5, 0.9, 1.0, 1.1, 1.5, 1.5, 2.5, 2.5, 2.5, 4.0) * self.uniform(0.97, 1.03)
        self.ending = self.pick("immune", "immune", "immune", "immune", "susceptible", "waning", "births")
        self.until = self.pick(8, 20, 60, 150, 150, 300)
        self.strains = ["I", "J"] if "strains" in self.themes else ["I"]
        self.latent = self.pick(0, 0, 0, 2.0) if len(self.strains) == 1 else 0
        self.death = 0.01 * (self.ending == "births")
        self.groups = self.pick(2, 3, 10) if "groups" in self.themes else 1
        self.final_forcing: float | None = 1.0
        """What multiplies R0 in the long run, or None if quadrature does not give R0."""

    def pick(self, *choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def uniform(self, low: float, high: float) -> float:
        return float(f"{self.rng.uniform(low, high):.4g}")

    def stay(self) -> tuple[dict[str, Any], Any, list[float]]:
        """The law of the infectious period, its survival function, and the ages at which that jumps."""
        shape, sdlog = self.pick(0.5, 4), self.pick(1.0, 1.5)
        meanlog = float(np.log(_MEAN_STAY) - sdlog**2 / 2)
        exponential = {"law": "exponential", "mean": _MEAN_STAY}, stats.expon(scale=_MEAN_STAY).sf, []
        return self.pick(
            exponential,
            exponential,
            ({"law": "gamma", "mean": _MEAN_STAY, "shape": shape}, stats.gamma(shape, scale=_MEAN_STAY / shape).sf, []),
            ({"law": "lognormal", "meanlog": meanlog, "sdlog": sdlog}, stats.lognorm(sdlog, 0, np.exp(meanlog)).sf, []),
            ({"law": "fixed", "value": _MEAN_STAY}, lambda age: 1.0 * (age < _MEAN_STAY), [_MEAN_STAY]),
        )

    def profile(self) -> tuple[Any, Any, list[float]]:
        """The infectivity for a given factor, its shape as a function of age, and the ages at which that jumps."""
        if "pulse" in self.themes and self.rng.random() < 0.5:
            start = self.uniform(1, 4.5)
            end = start + self.pick(_PULSE_WIDTH, 0.1)
            return (lambda k: steps([0, start, end], [0, k, 0])), (lambda a: (start <= a) & (a < end)), [start, end]
        constant = float, np.ones_like, []
        return self.pick(
            constant, constant, constant, (lambda k: f"{k!r}*age*exp(-age/2)", lambda a: a / np.exp(a / 2), [])
        )

    def forcing(self, profile_is_pulsed: bool) -> dict[str, Any]:
        if "lockdown" in self.themes:
            start, level = self.uniform(3, 25), self.pick(0, 0.2, 0.38, 0.7)
            if self.rng.random() < 0.4:
                self.final_forcing = self.final_forcing and level
                return {"forcing": steps([0, start], [1, level])}
            return {"forcing": steps([0, start, start + self.uniform(5, 70)], [1, level, 1])}
        if "pulse" in self.themes and not profile_is_pulsed:
            start, width = self.uniform(1, 15), self.pick(0.001, 0.05)
            return {"forcing": steps([0, start, start + width], [1, self.uniform(2, 15) / width, 1])}
        return {}

    def crowding(self, infected: list[str]) -> dict[str, Any]:
        level, drop = max(round(self.people * self.pick(0.01, 0.05)), 3), self.pick(0, 0.2, 0.7)
        curve = self.pick(steps([0, level], [1, drop]), f"1 / (1 + (P/{level})^{self.pick(1, 12)})")
        return {"mixing": "mass-action", "crowding": curve, "among": infected}

    def contacts(self) -> dict[str, Any]:
        """Each row sums to 1, so that R0 is that of one group."""
        between = self.pick(1e-4, 1e-2, 0.3)
        matrix = np.full((self.groups,) * 2, between / (self.groups - 1))
        np.fill_diagonal(matrix, 1 - between)
        return {"contacts": {"matrix": matrix.tolist()}}

    def others(self, states: list[str], entry: str) -> list[Any]:
        """The flows that bring cases in, protect people, and replenish the susceptibles."""
        flows = []
        if "imports" in self.themes:
            hazard, start = self.pick(0.02, 0.2, 2) / self.people, self.uniform(1, 15)
            burst = {"forcing": steps([0, start, start + 0.01], [0, 3000, 0])} if self.rng.random() < 0.3 else {}
            flows.append(sakino.Transition("S", entry, hazard=hazard, name="imports", **burst))
        if "campaign" in self.themes:
            start, length, self.final_forcing = self.uniform(0.5, 25), self.pick(0.01, 30), None
            window = steps([0, start, start + length], [0, 1, 0])
            flows.append(sakino.Transition("S", "R", hazard=self.uniform(0.3, 1.5) / length, forcing=window))
        if self.ending == "waning":
            flows.append(
                sakino.Transition(
                    "R",
                    "S",
                    after=self.pick({"law": "gamma", "mean": 40, "sd": 20}, {"law": "exponential", "mean": 40}),
                )
            )
        if self.ending == "births":
            flows.append(sakino.Birth("S", rate=self.by_group(self.death * self.people / self.groups)))
            flows.append(sakino.Transition(states, hazard=self.death))
        return flows

    def by_group(self, value: float, first: float | None = None) -> Any:
        first = value if first is None else first
        return first if self.groups == 1 else [first, *[value] * (self.groups - 1)]

    def known(self, ages: np.ndarray, offspring: np.ndarray) -> dict[str, float]:
        """From the mean offspring at the ages of a quadrature rule, which include any latent period."""
        if not self.final_forcing:
            return {} if self.final_forcing is None else {"r0": 0.0}
        offspring = offspring * self.final_forcing
        known = {"r0": offspring.sum(), "generation_time": ages @ offspring / offspring.sum()}
        if offspring.sum() > 1:
            known["growth_rate"] = optimize.brentq(lambda rate: offspring @ np.exp(-rate * ages) - 1, 0, 1e3)
        return known

    def drawn(self) -> Drawn:
        (law, survival, jumps), (by, shape, pulse) = self.stay(), self.profile()
        edges = np.unique([0, *np.geomspace(1e-9, 1e7, 200), *jumps, *pulse])
        ages, weights = (edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2).ravel(), np.diff(edges)
        with np.errstate(over="ignore"):
            offspring = np.outer(weights, _WEIGHTS / 2).ravel() * shape(ages) * survival(ages)
        offspring *= np.exp(-self.death * (ages + self.latent))
        factor = float(self.r0 / offspring.sum())

        infected, size = ["E"] * bool(self.latent) + self.strains, self.people // self.groups
        self.people, self.cases = size * self.groups, min(self.cases, size // (2 * len(self.strains)))
        if "imports" in self.themes and self.rng.random() < 0.6:
            self.cases = 0
        keys = {"mixing": "frequency"} | self.forcing(bool(pulse)) | (self.contacts() if self.groups > 1 else {})
        keys |= self.crowding(infected) if "crowding" in self.themes else {}
        scale = 1 / size if "crowding" in self.themes else 1
        flows = [
            sakino.Infection("S", "E" if self.latent else strain, by={strain: by(factor * scale * fitness)}, **keys)
            for strain, fitness in zip(self.strains, (1, self.pick(1, 0.9, 0.5)), strict=False)
        ]
        flows += [sakino.Transition("E", "I", after={"law": "fixed", "value": self.latent})] if self.latent else []
        flows.append(sakino.Transition(self.strains, "S" if self.ending == "susceptible" else "R", after=law))
        flows += self.others(["S", *infected, "R"], infected[0])

        seeded, cases = infected[:1] if self.latent else infected, self.cases * len(self.strains)
        initial = {"S": self.by_group(size, size - cases)} | dict.fromkeys([*infected, "R"], 0)
        initial |= dict.fromkeys(seeded, self.by_group(0, self.cases))
        groups = [f"g{k}" for k in range(self.groups)] if self.groups > 1 else None
        times = np.linspace(0, self.until, self.pick(5, 41, 41, 101))
        scenario = sakino.Scenario(sakino.Model(flows), initial, times, groups=groups)
        known = self.known(ages + self.latent, factor * offspring)
        infections = [f"S->{state}" for state in seeded]
        return Drawn(scenario, self.themes, infected, infections, self.people, cases, self.ending != "immune", known)


def drawn(seed: int) -> Drawn:
    """The same for the same seed. The themes take turns, and half of the scenarios have a second one."""
    return _Maker(seed).drawn()
