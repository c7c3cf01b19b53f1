"""Random models that use the whole flow language, with jumps at awkward places."""

import numpy as np

import sakino

STATES = ("A", "B", "C")


def rough_model(seed, factorising=False, people=100_000):
    """With `factorising`, one that the renewal solver takes too."""
    maker = _Maker(np.random.default_rng(seed), factorising, people)
    rng = maker.rng
    flows = [maker.infection(), *(maker.transition() for _ in range(rng.integers(2, 5)))]
    flows += [maker.birth()] if rng.random() < 0.4 else []
    initial = {state: maker.cohort(share * people) for state, share in zip(STATES, (0.8, 0.1, 0.1), strict=True)}
    times = np.unique([0, *rng.integers(1, 8, 3), *rng.uniform(0, 8, 3), 8])
    return sakino.Scenario(sakino.Model(flows), initial, times, groups=["x", "y"] if maker.groups > 1 else None)


class _Maker:
    def __init__(self, rng, factorising, people):
        self.rng, self.free, self.people = rng, not factorising, people
        self.groups, self.ragged = self.pick(1, 1, 2), rng.random() < 0.5

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def length(self):
        return float(self.rng.uniform(0.7, 3)) if self.ragged else float(self.rng.integers(2, 7)) / 2

    def by_group(self, make):
        return [make() for _ in range(self.groups)] if self.groups > 1 else make()

    def table(self):
        first = self.length()
        values = self.rng.uniform(0, 1, 3).tolist()
        return {"at": [0, first, first + self.length()], "values": values, "between": self.pick("step", "linear")}

    def curve(self):
        return self.pick(0.5, 0.8, self.table(), "0.9 * exp(-age / 3)")

    def continuous(self):
        mean = self.length()
        return self.pick(
            {"law": "exponential", "mean": mean},
            {"law": "gamma", "mean": mean, "shape": self.pick(0.8, 2.5, 4)},
            {"law": "weibull", "scale": mean, "shape": 1.5},
            {"law": "uniform", "low": mean, "high": mean + self.length()},
        )

    def atomic(self):
        first = self.length()
        masses = {"kind": "masses", "at": [self.pick(0, first), first + self.length()], "values": [0.4, 0.6]}
        return self.pick({"law": "fixed", "value": first}, masses)

    def modulation(self):
        crowding = {"crowding": f"1 / (0.5 + P / {self.people})", "among": self.pick(["A", "B"], ["B", "C"])}
        return self.pick({}, {}, {"forcing": self.table()}, {"forcing": "1 + 0.5 * sin(2 * t)"}, crowding)

    def transition(self):
        source = self.pick(*STATES)
        others = [state for state in STATES if state != source]
        target = self.pick(None, source, *others, *others, {others[0]: 0.3, others[1]: 0.7})
        if self.rng.random() < 0.4:
            # Ages are carried only forwards, so that no loop has length zero.
            keep_age = isinstance(target, str) and target > source and self.rng.random() < 0.5
            return sakino.Transition(source, target, after=self.atomic(), keep_age=keep_age)
        keep_age = self.free and isinstance(target, str) and target > source and self.rng.random() < 0.5
        rate = self.pick({"after": self.by_group(self.continuous)}, {"hazard": self.curve()}, {"hazard": 0.3})
        extras = self.modulation() if self.free or rate == {"hazard": 0.3} else {}
        return sakino.Transition(source, target, keep_age=keep_age, **rate, **extras)

    def infection(self):
        keep_age, mixing = self.free and self.rng.random() < 0.5, self.pick("frequency", "mass-action")
        matrix = self.rng.uniform(0.5, 2, (2, 2)) / (1 if mixing == "frequency" else self.people)
        keys = {"susceptibility": self.curve()} if self.free else {}
        if keep_age:
            keys["contacts"] = {"matrix": matrix.tolist(), "bands": [0, self.length()]}
        elif self.groups > 1:
            keys["contacts"] = {"matrix": matrix.tolist()}
        else:
            mixing = "frequency"
        by = {"B": self.by_group(self.curve)} | self.pick({}, {"C": 0.2})
        return sakino.Infection("A", "B", by=by, mixing=mixing, keep_age=keep_age, **keys, **self.modulation())

    def birth(self):
        rate = self.by_group(lambda: 0.05 * self.people)
        return sakino.Birth("A", rate=rate, by=self.pick(None, {"C": self.curve()}), **self.modulation())

    def cohort(self, count):
        ages = self.pick({}, {}, {"age": self.length()}, {"ages": self.continuous()})
        return {"count": self.by_group(lambda: round(count / self.groups)), **ages}
