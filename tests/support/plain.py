"""A slow, plain, exact simulator that shares no algorithm and no table with the library's.

It draws nothing in advance. After each event it works out everyone's rates afresh, straight from the model's own
curves, and integrates their sum by Gauss's rule until an exponential amount is used up. It then picks one event in
proportion to the rates at that instant. PointMasses are met as their ages come round. Rates must be finite.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

_NODES = np.polynomial.legendre.leggauss(12)[0]
_TO_SERIES = np.linalg.inv(np.polynomial.legendre.legvander(_NODES, len(_NODES) - 1))
_STRIDE = 1.0
_CLOSE = 1e-9


@dataclass(eq=False)
class Person:
    state: int
    group: int
    birth: float
    unmet: float
    """Atoms before this age are behind the person."""
    flows_met: int = 0
    """Of the atoms at just that age, those of this many flows are too."""


def simulate_plainly(system, runs, seed=0):
    """Counts of the shape (runs, times, groups, columns)."""
    random = np.random.default_rng(seed)
    return np.array([_Run(system, random).rows() for _ in range(runs)])


class _Run:
    def __init__(self, system, random):
        self.system, self.random, self.now = system, random, 0.0
        self.totals = np.zeros((system.n_groups, len(system.columns)), int)
        self.people = [
            Person(cohort.state, cohort.group, -age, age)
            for cohort in system.initial
            for age in cohort.ages.quantile(random.random(int(cohort.count))).tolist()
        ]

    def rows(self):
        rows = []
        for time in self.system.times:
            while self.step(time):
                pass
            rows.append(self.totals.copy())
            for person in self.people:
                rows[-1][person.group, person.state] += 1
        return rows

    def step(self, until):
        """Go to the next event or atom, if there is one by `until`."""
        atom = min(self.point_masses(), key=lambda atom: atom[:2], default=(math.inf,))
        if self.drift(max(min(until, atom[0]), self.now)):
            return True
        if atom[0] > until + _CLOSE:
            return False
        _, number, age, chance, person = atom
        person.unmet, person.flows_met = age, number + 1
        if self.random.random() < chance:
            self.fire(self.system.transitions[number], person, person.group, age)
        return True

    def point_masses(self):
        """Each person's next atom of each flow. A law's end is an atom that is sure to fire."""
        for number, flow in enumerate(self.system.transitions):
            for person in self.members(flow.source):
                law = flow.law[person.group]
                ages, chances = law.point_masses
                ahead = [
                    (age, chance)
                    for age, chance in zip(ages, chances, strict=True)
                    if (age, number) >= (person.unmet, person.flows_met)
                ]
                age, chance = ahead[0] if ahead else (max(law.end, person.unmet), 1.0)
                yield person.birth + age, number, age, chance, person

    def drift(self, end):
        """Let time pass until `end`, unless a continuous rate fires first."""
        amount = self.random.exponential()
        for stop in self.smooth_stretches(end):
            integral = self.integral(stop)
            if (used := integral(stop)) > amount:
                self.now = brentq(integral - amount, self.now, stop)
                events, rates = self.rates(np.array([self.now]))
                flow, person, group = events[self.random.choice(len(events), p=rates[:, 0] / rates.sum())]
                self.fire(flow, person, group, person and self.now - person.birth)
                return True
            self.now, amount = stop, amount - used
        return False

    def smooth_stretches(self, end):
        """Times between which no rate jumps."""
        far, ages, times = end - min((person.birth for person in self.people), default=0.0), [], []
        for flow in self.system.flows:
            times += [curve.breaks(end) for curve in flow.forcing]
            of_age = [*getattr(flow, "law", ()), *getattr(flow, "susceptibility", ())]
            ages += [
                curve.breaks(far) for curve in of_age + [c for _, curves in getattr(flow, "by", ()) for c in curves]
            ]
            ages += [bands] if (bands := _bands(flow)) is not None else []
        times += [person.birth + np.concatenate(ages) for person in self.people if ages]
        times = np.unique(np.concatenate([*times, np.arange(self.now, end, _STRIDE), [end]]))
        return times[(times > self.now + _CLOSE) & (times <= end)]

    def integral(self, stop):
        """Of the total rate from now, as a polynomial through its values at Gauss's nodes."""
        total = self.rates(self.now + (stop - self.now) * (1 + _NODES) / 2)[1].sum(axis=0)
        series = np.polynomial.legendre.legint(_TO_SERIES @ total, lbnd=-1, scl=(stop - self.now) / 2)
        return np.polynomial.Legendre(series, [self.now, stop])

    def rates(self, times):
        """Every event that could happen, and its rate at each time."""
        events, rates, factors = [], [], {}
        for flow, person, group, rate in self.unscaled_rates(times):
            if (flow, group) not in factors:
                factors[flow, group] = flow.forcing[group](times) * flow.crowding[group](len(self.members(*flow.among)))
            events.append((flow, person, group))
            rates.append(rate * factors[flow, group])
        return events, np.reshape(rates, (len(events), len(times)))

    def unscaled_rates(self, times):
        for flow in self.system.transitions:
            for person in self.members(flow.source):
                hazard = flow.law[person.group].hazard(times - person.birth)
                yield flow, person, person.group, np.minimum(hazard, 1e12)
        for flow in self.system.infections:
            force = self.force(flow, times)
            for person in self.members(flow.source):
                susceptibility = flow.susceptibility[person.group](times - person.birth)
                yield flow, person, person.group, susceptibility * force[_class(flow, person, times)]
        for flow in self.system.births:
            for group, rate in enumerate(flow.rate):
                own = [value for person, value in self.weights(flow, times) if person.group == group]
                yield flow, None, group, rate + sum(own)

    def force(self, flow, times):
        """By class of the one who may be infected."""
        matrix = np.ones((1, 1)) if flow.contacts is None else flow.contacts.matrix
        infectivity = np.zeros((len(matrix), len(times)))
        for person, value in self.weights(flow, times):
            infectivity[_class(flow, person, times)] += value
        if flow.frequency:
            classes = [_class(flow, person, times) for person in self.members(*flow.among)]
            sizes = np.bincount(np.array(classes, int), minlength=len(matrix))[:, None]
            infectivity = np.where(sizes > 0, infectivity / np.maximum(sizes, 1), 0.0)
        return matrix @ infectivity

    def weights(self, flow, times):
        return [(one, by[one.group](times - one.birth)) for state, by in flow.by for one in self.members(state)]

    def members(self, *states):
        return [person for person in self.people if person.state in states]

    def fire(self, flow, person, group, age):
        branch = flow.branches[self.random.choice(len(flow.branches), p=[way.probability for way in flow.branches])]
        self.totals[group, branch.column] += 1
        if person:
            self.people.remove(person)
        if branch.target is not None:
            birth, age = (person.birth, age) if person and flow.keep_age else (self.now, 0.0)
            self.people.append(Person(branch.target, group, birth, age))


def _bands(flow):
    contacts = getattr(flow, "contacts", None)
    return None if contacts is None else contacts.bands


def _class(flow, person, times):
    """Nobody changes band within a smooth stretch."""
    if _bands(flow) is None:
        return 0 if flow.contacts is None else person.group
    return np.searchsorted(_bands(flow), times[len(times) // 2] - person.birth, side="right") - 1
