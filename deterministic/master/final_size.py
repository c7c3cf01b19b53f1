"""The law of the number ever infected in a closed, homogeneously mixing population.

Timing does not matter to it, so infectives can be taken one at a time: one with total infectivity X hits
each remaining susceptible with chance 1 − e^(−X). The epidemic ends at the first j for which the first
cases and j more have hit just j. This chain gives the solution of Ball's triangular equations, but by sums
of positive terms alone, so it keeps its digits at any size.

Sizes up to 2,000 have their exact chances whatever the population. Beyond, what is left is spread by the
normal limit, with n susceptibles, q = e^(−(E X₀ + n z E X)) = 1 − z and X₀ the initial cases' total:

    mean = n z,    variance = (n z q + n² q² (var X₀ + n z var X)) / (1 − n q E X)².
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special

from ...model.curves import Curve
from ...model.errors import ScenarioError
from ...model.flows import Branch
from ...model.laws import fixed
from ...model.structure import reachable
from ...model.system import FlowSystem
from ...numerics.arrays import Floats, Ints
from .infectivity import Measure, TotalInfectivity

EXACT_SIZES = 2_000
_NEGLIGIBLE = 1e-60


@dataclass(frozen=True)
class FinalSizeLaw:
    sizes: Ints
    probabilities: Floats
    method: str
    warning: str | None = None


def final_size_obstacle(system: FlowSystem) -> str | None:
    """Say why the order of events would matter, or return None."""
    if not system.infections:
        return "the model has no infection"
    first = system.infections[0]
    ways = [(move.source, branch.target) for move in system.structure.moves for branch in move.branches]
    for flow in system.infections:
        if flow.source != first.source or _shares(flow.branches) != _shares(first.branches):
            return "the infections do not all lead from one state to the same states"
        if flow.source in system.infected:
            return f"in {flow.place} not all the uninfected are equally at risk"
        if flow.frequency and any((start in flow.among) != (end in flow.among) for start, end in ways):
            return f"the population by which {flow.place} divides can change"
    return _timing_obstacle(system)


def final_size_law(system: FlowSystem) -> FinalSizeLaw:
    if reason := final_size_obstacle(system):
        raise ScenarioError(
            f"final_size_distribution does not apply: {reason}. Use simulate(), whose `outcomes` give the final sizes."
        )
    system.require_whole_counts()
    epidemic = _Epidemic(system)
    exact = epidemic.exact_chances()
    if epidemic.susceptibles <= EXACT_SIZES or 1 - exact.sum() < 1e-9:
        return FinalSizeLaw(np.arange(len(exact)), exact, "exact")
    return _with_normal_tail(exact, epidemic)


def _shares(branches: tuple[Branch, ...]) -> dict[int | None, float]:
    return {branch.target: branch.probability for branch in branches}


def _timing_obstacle(system: FlowSystem) -> str | None:
    source, structure = system.infections[0].source, system.structure
    for flow in structure.moves:
        if (flow.forced or flow.crowded) and flow.source in (source, *system.infected):
            return f"{flow.place} has forcing or crowding"
        if source in flow.targets:
            return f"{flow.place} makes people susceptible"
    if exits := structure.exits(source):
        return f"{exits[0].place} takes susceptibles away"
    present = {cohort.state for cohort in system.initial} - {source, *system.infected}
    if reachable(present, structure.transition_links) & set(system.infected):
        return "some become infectious without being infected"
    if any(flow.keep_age for flow in system.infections) and structure.age_dependent & set(system.infected):
        return "the course of an infection depends on the host's age, and so on when it begins"
    return None


class _Epidemic:
    """A *row* is the law of the number hit, out of all the susceptibles, up to the largest exact size."""

    def __init__(self, system: FlowSystem) -> None:
        self._system = system
        counts = system.initial_counts[0]
        self.susceptibles = round(counts[system.infections[0].source])
        self._size = min(self.susceptibles, EXACT_SIZES) + 1
        self._spell = cache(TotalInfectivity(system, _infectivity(system, counts), self.susceptibles).spell)
        self._entries = _shares(system.infections[0].branches)
        self._cases = [cohort for cohort in system.initial if cohort.state in system.infected]

    def exact_chances(self) -> Floats:
        rows = self._rows_from_age_zero()
        hit = np.eye(1, self._size)[0]
        for cohort in self._cases:
            spell = self._spell(cohort.state, cohort.ages)
            one = sum(self._row(x) @ self._kernel(rows[end]) for end, x in spell.items())
            hit = self._repeated(hit, np.asarray(one), round(cohort.count))
        kernel = self._kernel(self._for_a_new_case(rows))
        chances = np.zeros(self._size)
        for size in range(self._size):
            chances[size], hit[size] = hit[size], 0.0
            live = np.flatnonzero(hit > _NEGLIGIBLE)
            if not len(live):
                break
            low, high = live[0], live[-1] + 1
            hit[low:] = hit[low:high] @ kernel[low:high, low:]
        return chances

    def normal_limit(self) -> tuple[float, float, float, float]:
        """Return the mean, sd, 1 − the reproduction number at the end, and E X² / (E X)²."""
        n, moments = self.susceptibles, self._moments_from_age_zero()
        first, second = self._for_a_new_case(moments)
        cases = [(c.count, *_spell_moments(self._spell(c.state, c.ages), moments)) for c in self._cases]
        initial_mean = sum(count * mean for count, mean, _ in cases)
        initial_variance = sum(count * (square - mean**2) for count, mean, square in cases)
        z = optimize.brentq(lambda z: -math.expm1(-initial_mean - n * z * first) - z, 0, 1, xtol=1e-300, rtol=1e-15)
        q, slack = 1 - z, 1 - n * (1 - z) * first
        variance = n * z * q + (n * q) ** 2 * (initial_variance + n * z * (second - first**2))
        return n * z, math.sqrt(variance) / slack, slack, second / max(first**2, 1e-300)

    def _for_a_new_case(self, by_state: dict[int | None, Floats]) -> Floats:
        return np.sum([share * by_state.get(state, by_state[None]) for state, share in self._entries.items()], axis=0)

    def _rows_from_age_zero(self) -> dict[int | None, Floats]:
        """Return the row of one who starts in each state. Relapses make this a fixed point, reached from below."""
        spells = {state: self._spell(state, fixed(0.0)) for state in self._system.infected}
        parts = {state: {end: self._row(x) for end, x in spell.items()} for state, spell in spells.items()}
        rows: dict[int | None, Floats] = {state: np.zeros(self._size) for state in spells}
        rows[None] = np.eye(1, self._size)[0]
        links = [(-1 if end is None else end, s) for s in spells for end, x in spells[s].items() if x.moment(0) > 1e-12]
        all_end = set(spells) <= reachable([-1], links)
        for _ in range(2000 if all_end else 0):
            before = dict(rows)
            for state in reversed(spells):
                onward = (row if end is None else row @ self._kernel(rows[end]) for end, row in parts[state].items())
                rows[state] = sum(onward, np.zeros(self._size))
            if all(np.abs(rows[state] - before[state]).sum() < 1e-15 for state in spells):
                return rows
        raise ScenarioError(
            "final_size_distribution does not apply: the infected keep returning to an infected state. "
            "Use simulate(), whose `outcomes` give the sizes at the end of the run."
        )

    def _moments_from_age_zero(self) -> dict[int | None, Floats]:
        """Return E X and E X² for one who starts in each state, by the same fixed point."""
        states = self._system.infected
        moments: dict[int | None, Floats] = {state: np.zeros(2) for state in (None, *states)}
        for _ in range(2000):
            before = dict(moments)
            moments |= {state: _spell_moments(self._spell(state, fixed(0.0)), moments) for state in states}
            if all(np.allclose(moments[state], before[state], rtol=1e-14, atol=0) for state in states):
                break
        return moments

    def _row(self, x: Measure) -> Floats:
        """Return E Binomial(n, 1 − e^(−X)). Nodes are sorted, so that each batch needs only a band of sizes."""
        n, k = self.susceptibles, np.arange(self._size)
        ways = np.append(0.0, np.cumsum(np.log((n - k[:-1]) / (k[:-1] + 1))))
        order = np.argsort(x.values)
        row = np.zeros(self._size)
        for batch in np.array_split(order, len(order) // 500 + 1) if len(order) else ():
            values = np.minimum(x.values[batch], 700.0)[:, None]
            chance = -np.expm1(-values)
            least, most = n * chance[0, 0], n * chance[-1, 0]
            band = (k >= least - 12 * math.sqrt(least) - 30) & (k <= most + 12 * math.sqrt(most) + 30)
            row[band] += x.weights[batch] @ np.exp(ways[band] + special.xlogy(k[band], chance) - (n - k[band]) * values)
        return row

    def _kernel(self, row: Floats) -> Floats:
        """Return the transition matrix of the number hit. With one susceptible fewer, a random one is left out."""
        kernel = np.zeros((self._size, self._size))
        k = np.arange(self._size)
        for done in range(self._size):
            kernel[done, done:] = row = np.where(row > _NEGLIGIBLE, row, 0.0)
            left = max(self.susceptibles - done, 1)
            row = (row[:-1] * (left - k[: len(row) - 1]) + row[1:] * k[1 : len(row)]) / left
        return kernel

    def _repeated(self, hit: Floats, row: Floats, times: int) -> Floats:
        while times:
            kernel = self._kernel(row)
            hit, row, times = hit @ kernel if times % 2 else hit, row @ kernel, times // 2
        return hit


def _infectivity(system: FlowSystem, counts: Floats) -> dict[int, list[Curve]]:
    curves: dict[int, list[Curve]] = {}
    for flow in system.infections:
        among = counts[list(flow.among)].sum() if flow.frequency else 1.0
        for state, (curve,) in flow.by:
            factor = (flow.susceptibility[0].constant or 0.0) / among if among else 0.0
            curves.setdefault(state, []).append(curve.scaled(factor))
    return curves


def _spell_moments(spell: dict[int | None, Measure], later: dict[int | None, Floats]) -> Floats:
    moments = np.zeros(2)
    for end, x in spell.items():
        first, second = later[end]
        moments += x.moment(1) + x.moment(0) * first, x.moment(2) + 2 * x.moment(1) * first + x.moment(0) * second
    return moments


def _with_normal_tail(exact: Floats, epidemic: _Epidemic) -> FinalSizeLaw:
    n, left = epidemic.susceptibles, 1 - float(exact.sum())
    mean, sd, slack, unevenness = epidemic.normal_limit()
    sd = max(sd, 1e-9)
    if sd > 1e6:
        rule = f"The final size is normal with mean {mean:.10g} and sd {sd:.6g}, with chance {left:.6g}"
        raise ScenarioError(f"{rule}: too wide to list size by size. Use these figures, or a smaller population.")
    low = max(EXACT_SIZES + 1, min(math.floor(mean - 8.5 * sd), n))
    sizes = np.arange(low, min(n, max(math.ceil(mean + 8.5 * sd), low + math.ceil(5 * sd))) + 1)
    logs = -0.5 * ((sizes - mean) / sd) ** 2
    tail = np.exp(logs - logs.max())
    warning = None
    near_all = n - mean < 5 * sd
    skewed = unevenness**1.5 > 2 * math.sqrt(mean)  # the skewness of all infectivity together, were X lognormal
    near_threshold = mean < 5 * sd or (mean < EXACT_SIZES and slack < 0.9) or n * slack**3 < 100
    if left > 1e-6 and (skewed or near_all or near_threshold):
        cause = "it reaches up to the whole population" if near_all else "the epidemic is close to its threshold"
        cause = "a few people cause much of the infection" if skewed else cause
        warning = f"The normal limit for sizes above {EXACT_SIZES:,} is rough, because {cause}. Check it by simulate()."
    probabilities = np.concatenate([exact, left * tail / tail.sum()])
    return FinalSizeLaw(np.concatenate([np.arange(len(exact)), sizes]), probabilities, "normal limit", warning)
