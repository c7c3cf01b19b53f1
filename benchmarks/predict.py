"""The time of a prediction, against the exact runs that would tell the variance as closely as it must."""

from __future__ import annotations

from collections.abc import Iterator

import sakino

from ._harness import Row, best_times, require_same_work

_TIMED_RUNS = 200
_EQUAL_RUNS = 80_000  # The standard error of a variance is then 0.5%.
# The variance and bias of I(10), from the equivalent staged equations.
_GAMMA = {"variance": 32352.114, "bias": -12.14971}
_MARKOV = {"variance": 20892.390, "bias": -5.99409}


def rows() -> Iterator[Row]:
    yield linear_noise("gamma-sir", _GAMMA)
    yield linear_noise("markov-sir", _MARKOV)


def linear_noise(name: str, known: dict[str, float]) -> Row:
    scenario = sakino.load(name)
    prediction = sakino.predict(scenario, "linear-noise")
    for what, value in known.items():
        require_same_work(f"the {what} of I(10)", getattr(prediction, what).at[10, "I"], value, 0.005)
    ours, some_runs = best_times(
        lambda: sakino.predict(sakino.load(name), "linear-noise"),
        lambda: sakino.simulate(scenario, runs=_TIMED_RUNS, seed=1, n_jobs=1, progress=False),
    )
    runs = some_runs * _EQUAL_RUNS / _TIMED_RUNS
    peer, note = f"{_EQUAL_RUNS:,} exact runs, {runs:.0f} s", f"mean field included; scaled from {_TIMED_RUNS} runs"
    return Row(
        f"Predicted variance and bias, {name}", f"{ours:.2f} s", peer, f"{runs / ours:.0f}×", "2 s", ours < 2, note
    )
