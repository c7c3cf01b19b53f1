"""What the ensemble adds to its engine: workers, statistics, memory, and the size of a task on a cluster."""

from __future__ import annotations

import pickle
import subprocess
import sys
import time
from collections.abc import Iterator

import sakino
from sakino.methods.arguments import RunOptions
from sakino.methods.simulate.plan import prepare
from sakino.methods.simulate.simulate import reducers_for
from sakino.stochastic.ensemble.reducers import Tally
from sakino.stochastic.ensemble.runner import LONGEST_TASK_SECONDS, block_size
from sakino.stochastic.ensemble.workers import Job, Stop

from ._harness import Row, best_times, require_same_work

_PEAK_MEMORY = """
import sakino
sakino.simulate(sakino.load("sakino"), runs={runs}, seed=1, outcomes=False, progress=False)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def rows() -> Iterator[Row]:
    reference = sakino.load("gamma-sir")
    yield two_workers("Sakino's example, 1e6 runs", sakino.load("sakino"), 10**6)
    yield two_workers("reference scenario, N = 1e5, 500 runs", reference.scaled(10), 500)
    yield statistics(sakino.load("markov-sir").scaled(0.1))
    yield from memory()
    yield from task_sizes()


def two_workers(name: str, scenario: sakino.Scenario, runs: int) -> Row:
    totals = {}

    def work(n_jobs: int) -> None:
        ensemble = sakino.simulate(scenario, runs=runs, seed=1, n_jobs=n_jobs, progress=False)
        totals[n_jobs] = ensemble.variance.sum(axis=None)

    one, two = best_times(lambda: work(1), lambda: work(2), repeats=2)
    require_same_work("the summed variance", totals[2], totals[1], 0)
    return Row(
        f"Two workers: {name}", f"{two:.2f} s", f"one worker {one:.2f} s", f"{one / two:.2f}×", "1.8×", one / two >= 1.8
    )


def statistics(scenario: sakino.Scenario, runs: int = 10_000) -> Row:
    plan = prepare(scenario, RunOptions(seed=1))
    whole, bare = best_times(
        lambda: sakino.simulate(scenario, runs=runs, seed=1, n_jobs=1, progress=False),
        lambda: [plan.engine.run(1, first, 1000).counts.shape for first in range(0, runs, 1000)],
    )
    note = f"{(whole - bare) / runs / plan.cells * 1e9:.1f} ns for each of a run's {plan.cells:,} counts"
    work, ratio = "All statistics: Markov, N = 1e3, 10,000 runs", whole / bare
    return Row(
        work, f"{whole:.3f} s", f"the engine alone {bare:.3f} s", f"{ratio:.2f}×", "at most 1.5×", ratio <= 1.5, note
    )


def memory() -> Iterator[Row]:
    if sys.platform != "linux":
        return
    few, many, most = (_peak_megabytes(runs) for runs in (10**3, 10**6, 10**7))
    work = "Peak memory: Sakino's example without outcomes"
    yield Row(f"{work}, 1e7 runs", f"{most:.0f} MB", "", "", "under 500 MB", most < 500)
    against, note = f"1e6 runs {many:.0f} MB", f"1e3 runs: {few:.0f} MB"
    yield Row(f"{work}, growth", f"{most:.0f} MB", against, f"{most / many:.2f}×", "flat", most < 1.1 * many, note)


def _peak_megabytes(runs: int) -> float:
    script = _PEAK_MEMORY.format(runs=runs)
    return int(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout) * 1024 / 1e6


def task_sizes() -> Iterator[Row]:
    reference = sakino.load("gamma-sir")
    yield task("Sakino's example", sakino.load("sakino"), 2**17)
    yield task("Sakino's example without outcomes", sakino.load("sakino"), 2**17, outcomes=False)
    yield task("reference scenario", reference, 2048)
    yield task("reference scenario, control variates", reference, 2048, control_variates=True)
    yield task("leap, N = 1e8", reference.scaled(1e4), 2048, method="leap")


def task(name: str, scenario: sakino.Scenario, runs: int, **options: object) -> Row:
    """What a task of many runs costs the driver, which must send it, and read and merge its answer."""
    plan = prepare(scenario, RunOptions(seed=1, **options))
    job = Job(plan.engine, 1, reducers_for(plan), block_size(plan.engine, plan.system))
    job.node(0, 1, Stop())
    first, second = job.node(0, runs, Stop()), job.node(runs, runs, Stop())
    tally, answer = Tally.empty(job.reducers).with_node(runs, first.states), pickle.dumps(second, 5)
    (driver,) = best_times(lambda: (pickle.dumps(job, 5), tally.with_node(runs, pickle.loads(answer).states)))
    started = time.perf_counter()
    job.node(0, runs, Stop())
    a_run = (time.perf_counter() - started) / runs
    by_run = sum(array.nbytes for array in second.states.get("outcomes", {}).values())
    back = f"{(len(answer) - by_run) / 1e6:.1f} MB + {by_run // runs} B a run back"
    note = f"{a_run * 1e6:,.0f} µs a run; {driver * 1e3:.1f} ms of the driver for {runs:,} runs"
    cores = LONGEST_TASK_SECONDS / driver if by_run < len(answer) / 2 else a_run * runs / driver
    ours = f"{len(pickle.dumps(job, 5)) / 1e3:,.0f} kB out; {back}"
    return Row(f"A task: {name}", ours, "", f"the driver can merge for {cores:,.0f} cores", "none", True, note)
