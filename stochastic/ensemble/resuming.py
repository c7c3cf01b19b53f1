"""Whether the runs in a checkpoint are the first of a job's, and what may be done with them.

They must be of the same scenario as it was written, seed, method, step and options. The engine may have changed: its
runs have the same law and streams of their own, so they join the saved ones, which can then no longer be replayed.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from ...model.scenario import same_writing, written
from ...model.system import FlowSystem, System
from ...numerics.arrays import Ints
from ..runtime.engine import Request
from . import format_1
from .checkpoint import Checkpoint, Subject
from .outcomes import Statistics
from .reducers import Reducer, Tally, totals
from .workers import Job

FORMAT = 2
_ELSEWHERE = "Give another folder, or empty this one."
_OTHER_SCENARIO = "it holds runs of another scenario, or of other output times."
_OTHER_OPTIONS = (
    "it was made with other options (ages, outcomes, keep_paths, statistics, control_variates or threshold)."
)
_MAJOR = "extra major"
_BLOCKS_MADE_AGAIN, _MOST_MADE_AGAIN = 8, 1024
_TRIAL_RUNS = 30


@dataclass(frozen=True, eq=False)
class Origin:
    """What is known of the runs that a job starts with."""

    block: int
    notes: dict[str, Any] = field(default_factory=dict)
    first_replayable: int = 0
    fault: str = ""
    """Why the runs may not be extended, as a sentence without its start. Empty if they may."""
    doubts: tuple[str, ...] = ()


def identity(job: Job, subject: Subject) -> dict[str, Any]:
    """Return what a checkpoint says of the job that made it."""
    return {
        "format": FORMAT,
        "written": [written(scenario) for scenario in subject.scenarios],
        "scenario": subject.system.fingerprint,
        "seed": job.seed,
        "method": subject.method,
        "step": job.engine.step,
        "engine": job.engine.fingerprint,
        "statistics": {name: reducer.key for name, reducer in job.reducers.items()},
        "block": job.block,
        "corrections": list(CORRECTIONS),
    }


def saved_step(checkpoint: Checkpoint | None, method: str) -> float | None:
    """Return the step at which a checkpoint was begun, if that was with this method."""
    header = checkpoint and checkpoint.header()
    saved = format_1.migrated(header["identity"]) if header else {}
    return saved.get("step") if saved.get("method") == method else None


def saved_threshold(checkpoint: Checkpoint | None, major: Any) -> int | None:
    """Return the threshold at which a reducer of major outbreaks is saved, if it has two digits as defaults do.

    A default comes from the mean field, which a later version may solve better.
    """
    if not (header := checkpoint and checkpoint.header()):
        return None
    others = (replace(major, threshold=digits * 10**power) for power in range(11) for digits in range(100))
    return next((one.threshold for one in others if _has(header["identity"], _MAJOR, one, one.key)), None)


def first_replayable(header: Mapping[str, Any], engine: str, system: str) -> int:
    """Return the first of the saved runs that an engine and a system of these fingerprints would make again."""
    saved = header["identity"]
    same = (saved.get("format"), saved.get("engine"), saved.get("scenario")) == (FORMAT, engine, system)
    return int(saved["first_replayable"] if same else header["runs"])


def resumed(
    checkpoint: Checkpoint, job: Job, subject: Subject, wanted: Mapping[str, Any]
) -> tuple[Tally, Origin] | None:
    """Return the saved runs, if any. `wanted` is the job's `identity`, and runs of another job are refused."""
    if (header := checkpoint.header()) is None:
        return None
    saved, runs, nodes = format_1.migrated(header["identity"]), header["runs"], checkpoint.nodes()
    if saved.get("format") not in (1, FORMAT) or not set(saved["corrections"]) <= set(CORRECTIONS):
        raise checkpoint.refusal("it was written by a later version of sakino.", "Upgrade sakino.")
    if saved["seed"] != job.seed:
        raise checkpoint.refusal(f"it holds runs of the seed {saved['seed']}.", _ELSEWHERE)
    first = first_replayable(header, wanted["engine"], wanted["scenario"])
    if not runs and (saved["format"], saved["engine"]) != (FORMAT, wanted["engine"]):
        return None
    tally, found = Tally(job.reducers, nodes, runs), Origin(int(saved["block"]), header["notes"], first)
    if saved["format"] == 1:
        found = _recognised(found, tally, checkpoint, job, subject, saved["scenario"])
    elif saved["scenario"] != wanted["scenario"] and not _same_writing(saved["written"], wanted["written"]):
        raise checkpoint.refusal(_OTHER_SCENARIO, _ELSEWHERE)
    if (saved["method"], saved["step"]) != (subject.method, job.engine.step):
        step = f" at the step {saved['step']!r}" if saved["step"] else ""
        raise checkpoint.refusal(f"its runs were made by another method or step: {saved['method']}{step}.", _ELSEWHERE)
    for name, correction in CORRECTIONS.items():
        bears_on = name not in saved["corrections"] and correction.bears_on
        if bears_on and any(bears_on(side, subject.method, job.engine.step) for side in subject.sides):
            found = replace(found, fault=_made_with(name))
    if not found.fault and nodes.keys() - job.reducers.keys():
        raise checkpoint.refusal(_OTHER_OPTIONS, _ELSEWHERE)
    tally = _with_reducers(tally, checkpoint, saved, wanted["statistics"])
    return tally, replace(found, doubts=found.doubts + _retest(tally, checkpoint, job))


def _same_writing(saved: list[Any], wanted: list[Any]) -> bool:
    return 0 < len(saved) == len(wanted) and all(map(same_writing, saved, wanted))


def _made_with(correction: str) -> str:
    return f"were made by an earlier version of sakino, which {CORRECTIONS[correction].cause}"


def _recognised(found: Origin, tally: Tally, checkpoint: Checkpoint, job: Job, subject: Subject, saved: str) -> Origin:
    """Recognise runs of format 1 by the fingerprint, a known misreading, making them again, or the user's word."""
    if format_1.is_of(subject, saved):
        return found
    misreading, computed = format_1.misreading(subject, saved), format_1.is_computed(subject)
    if misreading == "first row":
        return replace(found, fault=_made_with(misreading))
    if computed and not misreading and (alike := len(_made_again(tally, job))):
        unsure = f"The checkpoint was matched with this scenario only by making {alike} of its runs again."
        return replace(found, doubts=(f"{unsure} A change that touches none of those would not be noticed.",))
    word = checkpoint.folder / "same-scenario"
    suspect = misreading or ("table" if any("sources" in one.to_dict() for one in subject.scenarios) else None)
    if suspect and (word.exists() or (misreading and _resembles(tally, job))):
        return replace(found, fault=f"{_made_with(suspect)} (or else they are of another scenario)")
    if computed and word.exists():
        unsure = "The saved runs could not be checked against this scenario, and were taken to be its on your word."
        return replace(found, doubts=(unsure,))
    cause = CORRECTIONS[suspect].cause if suspect else "knew a scenario by the last digits of solved or fitted numbers"
    other = f" Or it cannot be recognised, being from a version which {cause}. If you have changed nothing, put an "
    other += f"empty file called {word.name} in the folder to open it."
    raise checkpoint.refusal(_OTHER_SCENARIO, _ELSEWHERE + other * bool(suspect or computed))


def _resembles(tally: Tally, job: Job) -> bool:
    """Say whether the saved paths, or else final counts, have the means of new runs within five standard errors."""
    name, key = ("paths", "counts") if "paths" in tally.nodes else ("outcomes", "last")
    if not tally.runs or name not in job.reducers:
        return False
    saved = tally.state(name)[key][:_MOST_MADE_AGAIN]
    again = job.reducers[name].reduce(job.engine.run(job.seed, 0, len(saved)), 0)[key]
    error = np.sqrt((saved.var(axis=0) + again.var(axis=0)) / len(saved)) if saved.shape == again.shape else None
    return error is not None and bool((np.abs(saved.mean(axis=0) - again.mean(axis=0)) <= 5 * error + 1).all())


def _made_again(tally: Tally, job: Job) -> Ints:
    """Make the first runs again, and return their paths if all agree with the saved paths and outcomes, or none."""
    batch = job.engine.run(job.seed, 0, runs := _runs_to_make_again(tally, job))
    for name in {"paths", "outcomes"} & tally.nodes.keys() & job.reducers.keys():
        again = job.reducers[name].reduce(batch, 0)
        if not all(np.array_equal(again[key][: len(rows)], rows[:runs]) for key, rows in tally.state(name).items()):
            return batch.counts[:0]
    return batch.counts


def _runs_to_make_again(tally: Tally, job: Job) -> int:
    return min(tally.runs, _BLOCKS_MADE_AGAIN * job.block, _MOST_MADE_AGAIN)


def _with_reducers(tally: Tally, checkpoint: Checkpoint, saved: Mapping[str, Any], keys: Mapping[str, str]) -> Tally:
    """Return the tally of just the job's reducers. An optional one that the saved runs lack starts after them."""
    lacking = [name for name, reducer in tally.reducers.items() if not _has(saved, name, reducer, keys[name])]
    if not all(tally.reducers[name].optional for name in lacking):
        threshold = saved_threshold(checkpoint, tally.reducers[_MAJOR]) if _MAJOR in lacking else None
        remedy = _ELSEWHERE if threshold is None else f"Write threshold={threshold}, or give another folder."
        raise checkpoint.refusal(_OTHER_OPTIONS, remedy)
    return tally.lacking(lacking)


def _has(saved: Mapping[str, Any], name: str, reducer: Reducer, key: str) -> bool:
    """Say whether the saved runs have a state of this reducer, whose key is given."""
    if (known := saved["statistics"].get(name)) is None:
        return False
    return format_1.has_key(name, reducer, known) if saved["format"] == 1 else reducer.same_keys(known, key)


def _retest(tally: Tally, checkpoint: Checkpoint, job: Job) -> tuple[str, ...]:
    """Refuse a statistic that does not give its saved values on the first runs. Return a warning if there are none."""
    if not (tally.runs and isinstance(statistics := tally.reducers.get("statistics"), Statistics)):
        return ()
    paths: Any = tally.state("paths").get("counts", ())
    if len(paths) < _runs_to_make_again(tally, job):
        paths = max(paths, _made_again(tally, job), key=len)
    if not len(paths):
        unsure = "The checkpoint holds no path to test your statistics on. If they read anything that has changed"
        return (f"{unsure}, their saved values are out of date.",)
    if changed := statistics.changed(paths, tally.state("statistics")):
        rule = f"the statistic {changed!r} no longer gives its saved values, so something that it reads has changed."
        raise checkpoint.refusal(rule, "Undo that change, or give another folder.")
    return ()


@dataclass(frozen=True)
class Correction:
    """A mended fault that changed the law of some scenarios' runs.

    A checkpoint lists the corrections that its runs were made with. If it lacks one that bears on it, its runs can be
    opened but not extended. Add one to `CORRECTIONS` whenever a mend changes a law, and never rename one.
    """

    cause: str
    """What the earlier version did, to follow the word "which"."""
    bears_on: Callable[[System, str, float | None], bool] | None = None
    """Of a settled system, a method and a step. None for a misreading, which shows in the scenario's fingerprint."""


def _reaches_a_cap(system: System, method: str, step: float | None) -> bool:
    """Say whether trial runs come to a P at which crowding is 0: within a step, or at an output time."""
    if method == "exact":
        return False
    from ..hybrid.engine import HybridEngine
    from ..tau_leap.engine import LeapEngine
    from ..tau_leap.plan import tables_of

    system = cast(FlowSystem, system)  # No other kind has a method with a step.
    if not (capped := list(filter(tables_of(system).is_capped, system.flows))):
        return False
    # The hybrid makes arrivals at a cap one by one, so only the leap shows that they reach it.
    arrivals = any(any(flow.rate) for flow in system.births if flow in capped)
    engine = (LeapEngine if arrivals or method == "leap" else HybridEngine)(system, Request(), step)
    if {flow.place for flow in capped} & engine.outrun_crowding(0, 25 * _TRIAL_RUNS).keys():  # It makes one in 25.
        return True
    counts = np.concatenate([totals(engine.run(0, run, 1))[0, 1:] for run in range(_TRIAL_RUNS)]).astype(float)
    return any(not curve(counts[:, list(flow.among)].sum(axis=1)).all() for flow in capped for curve in flow.crowding)


CORRECTIONS = {
    "first row": Correction("dropped the first row of a table, taking it for a title"),
    "table": Correction("misread some files: their dates, decimal marks, formulas or totals"),
    "fitted law": Correction("fitted a scipy distribution with jumps, such as an rv_histogram, wrongly"),
    "crowding": Correction("let the leap and the hybrid overshoot a cap, where crowding falls to 0", _reaches_a_cap),
}
