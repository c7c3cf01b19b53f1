"""A plain exact simulator of many small runs at once, which shares no table and no code with the library's.

Each run ticks at a rate above that of all its events. At a tick everyone's rates are worked out afresh, straight from
the model's own curves, and at most one event is picked in proportion to them. A tick that was too slow is an error.
Only a law that has atoms or an end, and so no bounded hazard, is drawn on entry. It must restart the age.
"""

import numpy as np

NOBODY = -1


def simulate_in_batch(system, runs, ceiling, seed=0):
    """Counts of the shape (runs, times, groups, columns). The events' rates must stay under `ceiling` a person."""
    batch = _Batch(system, runs, np.random.default_rng(seed))
    return np.stack([batch.advance(time, ceiling) for time in system.times], axis=1)


def _drawn_on_entry(flow):
    return any(len(law.point_masses[0]) or law.end < np.inf for law in getattr(flow, "law", ()))


class _Batch:
    """People are columns of arrays that have a row for each run."""

    def __init__(self, system, runs, random):
        self.system, self.random, self.now = system, random, np.zeros(runs)
        self.totals = np.zeros((runs, system.n_groups, len(system.columns)), int)
        cohorts = [cohort for cohort in system.initial for _ in range(int(cohort.count))]
        self.state, self.group, self.way = np.full((3, runs, len(cohorts)), NOBODY)
        self.birth, self.due = np.zeros((2, runs, len(cohorts)))
        for slot, cohort in enumerate(cohorts):
            self.group[:, slot] = cohort.group
            self.birth[:, slot] = -cohort.ages.quantile(random.random(runs))
            self.enter(np.arange(runs), np.full(runs, slot), cohort.state)

    def advance(self, until, ceiling):
        rows, arrivals = np.arange(len(self.now)), 1e-9 + sum(sum(flow.rate) for flow in self.system.births)
        while len(rows):
            pace, due = ceiling * (self.state[rows] != NOBODY).sum(axis=1) + arrivals, self.due[rows].min(axis=1)
            tick = self.now[rows] + self.random.exponential(1 / pace)
            self.now[rows] = np.minimum(np.minimum(tick, due), until)
            ticking, ending = (tick < due) & (tick < until), (due <= tick) & (due <= until)
            self.pick(rows[ticking], pace[ticking])
            self.end_stays(rows[ending])
            rows = rows[ticking | ending]
        counts = self.totals.copy()
        for group, state in np.ndindex(self.system.n_groups, len(self.system.states)):
            counts[:, group, state] = ((self.state == state) & (self.group == group)).sum(axis=1)
        return counts

    def end_stays(self, rows):
        slots = self.due[rows].argmin(axis=1)
        ways = self.way[rows, slots]
        for way, flow in enumerate(self.system.transitions):
            self.fire(flow, rows[ways == way], slots[ways == way])

    def pick(self, rows, pace):
        left, chosen = pace * self.random.random(len(rows)), []
        people = self.state[rows], self.group[rows], self.now[rows, None] - self.birth[rows]
        for flow in (flow for flow in self.system.flows if not _drawn_on_entry(flow)):
            reached = self.rates(flow, self.now[rows], *people).cumsum(axis=1)
            hit = (left >= 0) & (left < reached[:, -1])
            chosen.append((flow, rows[hit], (reached[hit] > left[hit, None]).argmax(axis=1)))
            left, pace = left - reached[:, -1], pace - reached[:, -1]
        assert (pace >= 0).all(), "the ceiling is too low"
        for event in chosen:
            self.fire(*event)

    def rates(self, flow, now, state, group, age):
        def read(curves, of, at):
            values, own = np.zeros(state.shape), state == of
            for number, curve in enumerate(curves):
                members = own & (group == number)
                values[members] = curve(at[members])
            return values

        crowd = np.isin(state, flow.among, kind="sort")
        factors = [
            forcing(now) * crowding(crowd.sum(axis=1))
            for forcing, crowding in zip(flow.forcing, flow.crowding, strict=True)
        ]
        factor = np.take_along_axis(np.transpose(factors), group, axis=1)
        if hasattr(flow, "rate"):  # Births have a column for each group, not for each person.
            fertility = sum(read(curves, of, age) for of, curves in flow.by) + np.zeros(state.shape)
            own = [rate + (fertility * (group == number)).sum(axis=1) for number, rate in enumerate(flow.rate)]
            return np.transpose(np.multiply(factors, own))
        if hasattr(flow, "law"):
            return factor * read([law.hazard for law in flow.law], flow.source, age)
        infectivity = sum(read(curves, of, age) for of, curves in flow.by)
        matrix, classes = np.ones((1, 1)), 0 * group
        if flow.contacts is not None:
            bands = flow.contacts.bands
            matrix, classes = flow.contacts.matrix, group if bands is None else np.searchsorted(bands, age, "right") - 1
        force = 0.0
        for met, column in enumerate(matrix.T):
            divisor = np.maximum((crowd & (classes == met)).sum(axis=1), 1) if flow.frequency else 1
            force = force + column[classes] * ((infectivity * (classes == met)).sum(axis=1) / divisor)[:, None]
        return factor * force * read(flow.susceptibility, flow.source, age)

    def vacancies(self, rows, groups):
        """An empty column in each of these rows, for a newborn of each of these groups."""
        if not (self.state[rows] == NOBODY).any(axis=1).all():
            for name, empty in {"state": NOBODY, "group": 0, "way": NOBODY, "birth": 0, "due": np.inf}.items():
                setattr(self, name, np.pad(getattr(self, name), [(0, 0), (0, 1)], constant_values=empty))
        slots = (self.state[rows] == NOBODY).argmax(axis=1)
        self.group[rows, slots] = groups
        return slots

    def fire(self, flow, rows, slots):
        if hasattr(flow, "rate"):
            slots = self.vacancies(rows, slots)
        ways = self.random.choice(len(flow.branches), len(rows), p=[way.probability for way in flow.branches])
        if not flow.keep_age:
            self.birth[rows, slots] = self.now[rows]
        for way, branch in enumerate(flow.branches):
            who = rows[ways == way], slots[ways == way]
            self.totals[who[0], self.group[who], branch.column] += 1
            self.enter(*who, NOBODY if branch.target is None else branch.target)

    def enter(self, rows, slots, state):
        self.state[rows, slots], self.due[rows, slots] = state, np.inf
        for way, flow in enumerate(self.system.transitions):
            for group, law in enumerate(flow.law if flow.source == state and _drawn_on_entry(flow) else ()):
                who = tuple(part[self.group[rows, slots] == group] for part in (rows, slots))
                assert (self.birth[who] == self.now[who[0]]).all()
                due = self.birth[who] + law.quantile(self.random.random(len(who[0])))
                self.way[who] = np.where(due < self.due[who], way, self.way[who])
                self.due[who] = np.minimum(due, self.due[who])
