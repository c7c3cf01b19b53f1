"""Models of pairs for tests, and answers that share no code with the library.

When every law is a chain of exponential stages, a model of pairs is a Markov chain on counts of kinds of single
and pair. `Staged` lists its reactions, from which come the ODE, the master equation and the next generation.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

import sakino
from sakino.methods.settle import settled
from sakino.stochastic.pairs.engine import PairEngine
from sakino.stochastic.runtime.engine import Request
from support.scenarios import steps

MARRIAGES = {
    "harmonic": lambda m, f, n: 2 * m * f / (m + f),
    "minimum": lambda m, f, n: min(m, f),
    "geometric": lambda m, f, n: (m * f) ** 0.5,
    "mass-action": lambda m, f, n: m * f / n,
}
HEALTHY = -1


def by_sex(male, female):
    return {"male": male, "female": female}


def hiv(initial=None, times=(0, 10, 20, 40, 60), **keys):
    """Inaba's example: 50 acts a year, each with a chance of 0.02 for 10 years."""
    pairs = {"marriage": "harmonic", "forms": 1, "splits": 1, "acts": 50, "transmission": steps([0, 10], [0.02, 0])}
    initial = initial or {"susceptible": 5000, "infected": 5}
    return sakino.load({"pairs": pairs | keys, "initial": initial, "run": {"times": list(times)}})


def two_sex(initial=None, times=(0, 10, 50, 100), **keys):
    pairs = {"marriage": "harmonic", "forms": 0.2, "splits": 0.02, "dies": 0.02, "births": 0.08}
    return sakino.load({"pairs": pairs | keys, "initial": initial or {"singles": 1000}, "run": {"times": list(times)}})


def runs_of(scenario, runs, seed=1):
    """(runs, times, columns)."""
    return PairEngine(settled(scenario), Request()).run(seed, 0, runs).counts[:, :, 0]


def offspring(scenario, runs, infected_by, generation=1):
    """For each sex, the numbers infected by each of those who were infected before a time, from a generation on."""
    engine, found = PairEngine(settled(scenario), Request()), {"male": [], "female": []}
    for run in range(runs):
        events = engine.events(1, run)
        cases = {name: column[events["event"] == "infection"] for name, column in events.items() if name != "event"}
        made, depth = Counter(cases["partner"]), Counter()
        for time, person, sex, source in zip(*(cases[k] for k in ("time", "person", "sex", "partner")), strict=True):
            depth[person] = depth[source] + 1
            if time < infected_by and depth[person] >= generation:
                found[sex].append(made[person])
    return np.array(found["male"]), np.array(found["female"])


@dataclass(frozen=True)
class Staged:
    """A law is (stages, the rate of each). A person is (sex, stage of life, stage of infection or HEALTHY)."""

    marriage: str = "harmonic"
    forms: float = 1.5
    splits: tuple = (1, 0.8)
    acts: float = 4.0
    transmission: tuple = (0.4, 0.25)
    aids: tuple = ((1, 0.1), (1, 0.15))
    dies: tuple = ((1, 0.03), (1, 0.02))
    retires: tuple = (0.04, 0.02)
    recruits: tuple = (30.0, 40.0)
    births: float = 0.05
    boys: float = 0.6
    susceptible: tuple = (800, 1000)
    infected: tuple = (30, 10)
    pairs: int = 200

    def scenario(self, times):
        def law(stages, rate):
            return rate if stages == 1 else {"law": "gamma", "shape": stages, "scale": 1 / rate}

        plain = {key: getattr(self, key) for key in ("marriage", "forms", "acts", "births", "boys")}
        sexed = {key: by_sex(*getattr(self, key)) for key in ("transmission", "retires", "recruits")}
        laws = {key: by_sex(*(law(*one) for one in getattr(self, key))) for key in ("aids", "dies")}
        initial = {"susceptible": by_sex(*self.susceptible), "infected": by_sex(*self.infected), "pairs": self.pairs}
        return hiv(initial, times, **plain, **sexed, **laws, splits=law(*self.splits))

    def solve(self, times):
        """The ODE's (times, columns)."""
        path = solve_ivp(
            lambda _, x: self.slopes(x), (0, times[-1]), self.start, "DOP853", times, rtol=1e-11, atol=1e-9
        )
        return path.y.T @ self._sums(self.scenario(times).columns)

    def moments(self, times):
        """The master equation's mean and variance of the states. Nobody may be born or recruited."""
        held = len(self._kinds)
        states, jumps = {tuple(self.start[:held].astype(int)): 0}, []
        pending = list(states)
        while pending:
            state = pending.pop()
            rates = self._rates(np.array(state, float))
            for reaction in np.flatnonzero(rates):
                target = tuple(np.array(state) + self._changes[reaction, :held].astype(int))
                if target not in states:
                    states[target] = len(states)
                    pending.append(target)
                jumps += [(rates[reaction], states[target], states[state])]
                jumps += [(-rates[reaction], states[state], states[state])]
        rates, rows, columns = zip(*jumps, strict=True)
        generator = sparse.csc_array((rates, (rows, columns)), (len(states),) * 2)
        chances = np.array([expm_multiply(generator * time, np.eye(1, len(states))[0]) for time in times])
        values = np.array(list(states)) @ self._sums(self.scenario(times).states)[:held]
        return chances @ values, chances @ values**2 - (chances @ values) ** 2

    def next_generation(self, pairing_rates, discount=0.0):
        """R0², from each sex's matrix of offspring by the stages of the pair and of the infector."""
        male, female = (self._offspring(sex, pairing_rates[sex], discount) for sex in (0, 1))
        return np.abs(np.linalg.eigvals(male @ female)).max()

    def _offspring(self, sex, pairing, discount):
        """A state is (own stage, the pair's stage or None, the partner's stage)."""
        (own, onset), (other, partners_onset), (lasts, parting) = self.aids[sex], self.aids[1 - sex], self.splits
        states = [(i, None, None) for i in range(own)] + list(product(range(own), range(lasts), range(-1, other)))
        moves, made = np.zeros((len(states),) * 2), np.zeros((len(states), lasts, own))
        chance = self.transmission[sex]
        for row, (i, c, j) in enumerate(states):
            single = (i, None, None)
            ways = [(onset, (i + 1, c, j)), (self.dies[sex][1] + discount, None)]
            if c is None:
                ways += [(self.retires[sex], None), (pairing * chance, (i, 0, 0))]
                ways += [(pairing * (1 - chance), (i, 0, HEALTHY))]
                made[row, 0, i] = pairing * chance
            else:
                ways += [(parting, (i, c + 1, j) if c + 1 < lasts else single), (self.dies[1 - sex][1], single)]
                rate = self.acts * chance if j == HEALTHY else partners_onset
                ways += [(rate, (i, c, j + 1) if j + 1 < other else single)]
                made[row, c, i] = rate * (j == HEALTHY)
            for rate, target in ways:
                moves[row, row] += rate
                if target in states:
                    moves[row, states.index(target)] -= rate
        starts = [states.index((0, c, j)) for c in range(lasts) for j in range(other)]
        return np.linalg.solve(moves, made.reshape(len(states), -1))[starts]

    @cached_property
    def start(self):
        counts = np.zeros(len(self._places))
        for sex in (0, 1):
            counts[self._places[((sex, 0, HEALTHY),)]] = self.susceptible[sex]
            counts[self._places[((sex, 0, 0),)]] = self.infected[sex]
        counts[self._places[(0, 0, HEALTHY), (1, 0, HEALTHY), 0]] = self.pairs
        return counts

    def slopes(self, counts):
        return self._rates(counts[: len(self._kinds)]) @ self._changes

    def _people(self, sex):
        return [(sex, life, stage) for life in range(self.dies[sex][0]) for stage in range(-1, self.aids[sex][0])]

    @cached_property
    def _kinds(self):
        singles = [(person,) for sex in (0, 1) for person in self._people(sex)]
        return singles + list(product(self._people(0), self._people(1), range(self.splits[0])))

    @cached_property
    def _places(self):
        totals = ["infections_male", "infections_female", "aids", "births", "recruits", "deaths", "retirements"]
        return {kind: place for place, kind in enumerate([*self._kinds, *totals, "formed", "splits"])}

    def _own_moves(self, person):
        """(rate, who the person then is or None, the total that counts it)."""
        sex, life, stage = person
        (lives, ageing), (stages, onset) = self.dies[sex], self.aids[sex]
        yield (ageing, (sex, life + 1, stage), []) if life + 1 < lives else (ageing, None, ["deaths"])
        if stage != HEALTHY:
            yield (onset, (sex, life, stage + 1), []) if stage + 1 < stages else (onset, None, ["aids"])

    def _act(self, man, woman, stage):
        """The chance that an act infects, and what it then makes."""
        if (man[2] == HEALTHY) == (woman[2] == HEALTHY):
            return 0.0, []
        if woman[2] == HEALTHY:
            return self.transmission[0], [(man, (*woman[:2], 0), stage), "infections_female"]
        return self.transmission[1], [((*man[:2], 0), woman, stage), "infections_male"]

    def _pair_reactions(self, man, woman, stage):
        pair = (man, woman, stage)
        parted = [(man, woman, stage + 1)] if stage + 1 < self.splits[0] else [(man,), (woman,), "splits"]
        yield self.splits[1], parted
        chance, made = self._act(*pair)
        yield self.acts * chance, made
        for sex, share in enumerate((self.boys, 1 - self.boys)):
            yield self.births * share, [pair, ((sex, 0, HEALTHY),), "births"]
        for rate, who, totals in self._own_moves(man):
            yield rate, [(who, woman, stage) if who else (woman,), *totals]
        for rate, who, totals in self._own_moves(woman):
            yield rate, [(man, who, stage) if who else (man,), *totals]

    @cached_property
    def _reactions(self):
        """(rate, what is used up, what is made). Those that use two are by the marriage function."""
        found = [(self.recruits[sex], [], [((sex, 0, HEALTHY),), "recruits"]) for sex in (0, 1)]
        for kind in self._kinds:
            if len(kind) == 3:
                found += [(rate, [kind], made) for rate, made in self._pair_reactions(*kind)]
            else:
                found += [(r, [kind], [(who,)] if who else totals) for r, who, totals in self._own_moves(kind[0])]
                found += [(self.retires[kind[0][0]], [kind], ["retirements"])]
        for man, woman in product(self._people(0), self._people(1)):
            chance, made = self._act(man, woman, 0)
            found += [(self.forms * chance, [(man,), (woman,)], [*made, "formed"])]
            found += [(self.forms * (1 - chance), [(man,), (woman,)], [(man, woman, 0), "formed"])]
        return [reaction for reaction in found if reaction[0]]

    @cached_property
    def _changes(self):
        changes = np.zeros((len(self._reactions), len(self._places)))
        for row, (_, used, made) in enumerate(self._reactions):
            np.add.at(changes[row], [self._places[kind] for kind in used + made], [-1] * len(used) + [1] * len(made))
        return changes

    @cached_property
    def _terms(self):
        used = [[self._places[kind] for kind in used] + [-1] * (2 - len(used)) for _, used, _ in self._reactions]
        sums = self._sums(["single_male", "single_female", "susceptible", "infected"])[: len(self._kinds)]
        return np.array([rate for rate, _, _ in self._reactions]), np.array(used), sums

    def _rates(self, counts):
        constants, used, sums = self._terms
        men, women, healthy, ill = counts @ sums
        meeting = MARRIAGES[self.marriage](men, women, healthy + ill) / (men * women) if min(men, women) > 0 else 0.0
        return constants * np.append(counts, 1.0)[used].prod(axis=1) * np.where(used[:, 1] >= 0, meeting, 1.0)

    def _sums(self, columns):
        return np.array([[_counted_in(kind)[column] for column in columns] for kind in self._places])


def _counted_in(kind):
    if isinstance(kind, str):
        return Counter({kind, kind.split("_")[0]})
    names = []
    for sex, _, stage in kind[:2]:
        status, sex = "susceptible" if stage == HEALTHY else "infected", ("male", "female")[sex]
        names += [status, f"{status}_{sex}", *([f"single_{sex}"] if len(kind) == 1 else [])]
    if len(kind) == 3:
        ill = (kind[0][2] != HEALTHY) + 2 * (kind[1][2] != HEALTHY)
        names += ["pairs", "pairs_" + ("susceptible", "male_infected", "female_infected", "both_infected")[ill]]
    return Counter(names)
