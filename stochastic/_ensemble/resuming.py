"""Whether the runs in a checkpoint are the first of a job's, and what may be done with them.

They must be of the same scenario as it was written, seed, method, step and options. The engine may have changed: its
runs have the same law and streams of their own, so they join the saved ones, which can then no longer be replayed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...model._written import same_writing, written
from . import format_1
from .checkpoint import Checkpoint
from .corrections import CORRECTIONS
from .outcomes import Statistics
from .reducers import Reducer
from .subject import Subject
from .tree import Tally
from .workers import Job

FORMAT = 2
_ELSEWHERE = "Give another folder, or empty this one."
_OTHER_SCENARIO = "it holds runs of another scenario, or of other output times."
_OPTIONS = "ages, outcomes, keep_paths, statistics, control_variates or threshold"
_MAJOR = "extra major"
_WITNESSES, _WITNESS_SECONDS = 30, 10.0


@dataclass(frozen=True, eq=False)
class Resumed:
    """The runs that a job starts with."""

    tally: Tally
    block: int
    notes: dict[str, Any] = field(default_factory=dict)
    first_replayable: int = 0
    fault: str = ""
    """Why the runs may not be extended, as a sentence without its start. Empty if they may."""
    doubts: tuple[str, ...] = ()


def identity(job: Job, subject: Subject) -> dict[str, Any]:
    """What a checkpoint says of the job that made it."""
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
    """The step at which a checkpoint was begun, if that was with this method."""
    header = checkpoint and checkpoint.header()
    saved = format_1.migrated(header["identity"]) if header else {}
    return saved.get("step") if saved.get("method") == method else None


def saved_threshold(checkpoint: Checkpoint | None, major: Any) -> int | None:
    """The threshold at which this reducer of major outbreaks is saved, if it has two digits, as every default has.

    A default comes from the mean field, which a later version may solve better.
    """
    if not (header := checkpoint and checkpoint.header()):
        return None
    others = (replace(major, threshold=digits * 10**power) for power in range(11) for digits in range(100))
    return next((one.threshold for one in others if _has(header["identity"], _MAJOR, one, one.key)), None)


def first_replayable(header: Mapping[str, Any], engine: str, system: str) -> int:
    """The first of the saved runs that an engine and a system of these fingerprints would make again."""
    saved = header["identity"]
    same = (saved.get("format"), saved.get("engine"), saved.get("scenario")) == (FORMAT, engine, system)
    return int(saved["first_replayable"] if same else header["runs"])


def resumed(checkpoint: Checkpoint, job: Job, subject: Subject, wanted: Mapping[str, Any]) -> Resumed | None:
    """The saved runs, if there are any. `wanted` is the job's `identity`, and runs of another job are refused."""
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
    found = Resumed(Tally(job.reducers, nodes, runs), int(saved["block"]), header["notes"], first)
    if saved["format"] == 1:
        found = _recognised(found, checkpoint, job, subject, saved["scenario"])
    elif saved["scenario"] != wanted["scenario"] and not _same_writing(saved["written"], wanted["written"]):
        raise checkpoint.refusal(_OTHER_SCENARIO, _ELSEWHERE)
    if (saved["method"], saved["step"]) != (subject.method, job.engine.step):
        step = f" at the step {saved['step']!r}" if saved["step"] else ""
        raise checkpoint.refusal(f"its runs were made by another method or step: {saved['method']}{step}.", _ELSEWHERE)
    for name, correction in CORRECTIONS.items():
        bears_on = name not in saved["corrections"] and correction.bears_on
        if bears_on and any(bears_on(side, subject.method) for side in subject.sides):
            found = replace(found, fault=_made_with(name))
    return _retested(_with_reducers(found, checkpoint, saved, wanted), checkpoint)


def _same_writing(saved: list[Any], wanted: list[Any]) -> bool:
    return 0 < len(saved) == len(wanted) and all(map(same_writing, saved, wanted))


def _made_with(correction: str) -> str:
    return f"were made by an earlier version of sakino, which {CORRECTIONS[correction].cause}"


def _recognised(found: Resumed, checkpoint: Checkpoint, job: Job, subject: Subject, fingerprint: str) -> Resumed:
    """For format 1: by the fingerprint, by a known misreading, by making runs again, or by the user's word."""
    if format_1.is_of(subject, fingerprint):
        return found
    misreading, computed = format_1.misreading(subject, fingerprint), format_1.is_computed(subject)
    if misreading:
        unsure = " (or else they are of another scenario)" if misreading == "fitted law" else ""
        return replace(found, fault=_made_with(misreading) + unsure)
    word = checkpoint.folder / "same-scenario"
    if word.exists():
        unsure = "The saved runs could not be checked against this scenario, and were taken to be its on your word."
        return replace(found, doubts=(unsure,)) if computed else replace(found, fault=_made_with("table"))
    if computed and (alike := _made_again(found.tally, job)):
        unsure = f"The checkpoint was matched with this scenario only by making {alike} of its runs again."
        return replace(found, doubts=(f"{unsure} A change that touches none of those would not be noticed.",))
    causes = [CORRECTIONS["table"].cause] * any("sources" in scenario.to_dict() for scenario in subject.scenarios)
    causes += ["knew a scenario by solved or fitted numbers, whose last digits may have changed"] * computed
    other = f" Or it cannot be recognised, being from a version which {', and which '.join(causes)}. If you have "
    other += f"changed nothing, put an empty file called {word.name} in the folder to open it."
    raise checkpoint.refusal(_OTHER_SCENARIO, _ELSEWHERE + other * bool(causes))


def _made_again(tally: Tally, job: Job) -> int:
    """How many of the first runs were made again, if all came out as they are saved, and else 0."""
    if not (names := [name for name in ("paths", "outcomes") if name in tally.nodes and name in job.reducers]):
        return 0
    saved = tally.state(names[0])
    most = int(np.clip(_WITNESS_SECONDS / max(job.engine.cost, 1e-9), 2, _WITNESSES))
    runs = min(most, *map(len, saved.values()))
    for run in range(runs):
        again = job.reducers[names[0]].reduce(job.engine.run(job.seed, run, 1), 0)
        if not all(np.array_equal(again[key][0], rows[run]) for key, rows in saved.items()):
            return 0
    return runs


def _with_reducers(
    found: Resumed, checkpoint: Checkpoint, saved: Mapping[str, Any], wanted: Mapping[str, Any]
) -> Resumed:
    """With the states of just the job's reducers. An optional one that the saved runs lack starts after them."""
    keys, tally = saved["statistics"], found.tally
    own = wanted["statistics"]
    lacking = [name for name, reducer in tally.reducers.items() if not _has(saved, name, reducer, own[name])]
    unwanted = not found.fault and keys.keys() - tally.reducers.keys()
    if unwanted or not all(tally.reducers[name].optional for name in lacking):
        threshold = saved_threshold(checkpoint, tally.reducers[_MAJOR]) if _MAJOR in lacking else None
        remedy = _ELSEWHERE if threshold is None else f"Write threshold={threshold}, or give another folder."
        raise checkpoint.refusal(f"it was made with other options ({_OPTIONS}).", remedy)
    return replace(found, tally=tally.lacking(lacking))


def _has(saved: Mapping[str, Any], name: str, reducer: Reducer, key: str) -> bool:
    """Whether the saved runs have a state of this reducer, whose key is given."""
    if (known := saved["statistics"].get(name)) is None:
        return False
    return format_1.has_key(name, reducer, known) if saved["format"] == 1 else reducer.same_keys(known, key)


def _retested(found: Resumed, checkpoint: Checkpoint) -> Resumed:
    """Refuses a statistic that no longer gives its saved values on the paths that were kept."""
    tally = found.tally
    if not (tally.runs and isinstance(statistics := tally.reducers.get("statistics"), Statistics)):
        return found
    if not len(paths := tally.state("paths").get("counts", ())):
        unsure = "The checkpoint holds no path to test your statistics on. If they read anything that has changed"
        return replace(found, doubts=(*found.doubts, f"{unsure}, their saved values are out of date."))
    if changed := statistics.changed(np.asarray(paths), tally.state("statistics")):
        rule = f"the statistic {changed!r} no longer gives its saved values, so something that it reads has changed."
        raise checkpoint.refusal(rule, "Undo that change, or give another folder.")
    return found
