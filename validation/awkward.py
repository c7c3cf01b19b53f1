"""On awkward but legal scenarios, no figure or sentence is wrong without a warning.

Each figure of `solve`, `analyze` and `predict`, and each sentence of `compare`, is held to exact runs. Only R0, the
growth rate and the generation time are held to quadrature instead, which knows them to many more digits.
`python -m validation.awkward FIRST LAST` tries those seeds, and prints a line for each.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import sakino

from ._awkward_models import Drawn, drawn
from ._awkward_sentences import Reader
from ._check import Check

SEEDS = range(8000, 8500)
VERBS = ("solve", "analyze", "predict", "compare")
_RISKS = {"a significant gap is real": 0.01, "a bound on the bias holds": 0.05}
_LARGE_RUNS, _EVENTS = 12, (2e5, 2e6, 2e7, 6e7)
"""The mean field is the limit of large populations, so a miss counts only if it stays in runs of the most events."""
_MISS = 0.003
"""Of a column's peak: what finite size may still cost there."""
_DEEP = 300
"""A large run is not followed past a trough in which the mean field has fewer infected."""
_FOREVER, _LONG = 1e5, 400
_APPROXIMATE, _EXTINCTION = 0.1, 0.03


@dataclass
class Trial:
    seed: int
    themes: tuple[str, ...]
    status: dict[str, str] = field(default_factory=dict)
    """By verb: "silent", "warned", "refused" or "crashed"."""
    wrong: list[str] = field(default_factory=list)
    claims: dict[str, bool] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    def call(self, verb: str, *arguments: Any, **keys: Any) -> Any:
        """The verb's result, or None if it was refused."""
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sakino.SakinoWarning)
            try:
                result = getattr(sakino, verb)(*arguments, **keys)
            except sakino.ScenarioError:
                result = None
        warned = any(issubclass(each.category, sakino.SakinoWarning) for each in caught)
        self.status[verb] = "refused" if result is None else "warned" if warned else "silent"
        self.seconds[verb] = round(time.process_time() - start, 1)
        return result


def _runs(scenario: sakino.Scenario, runs: int, seed: int = 7) -> sakino.Ensemble:
    return sakino.simulate(scenario, runs=runs, seed=seed, n_jobs=1)


def _in_the_limit(scenario: sakino.Scenario, events: float, miss: Callable[[sakino.Ensemble, float], str]) -> str:
    """What `miss` still finds in the largest runs. It is given the runs, and the factor by which they are scaled.

    Weakly coupled groups reach their limit only in more people than exact runs can hold, so the hybrid is tried last.
    """
    found = ""
    for budget in _EVENTS:
        scale = float(np.ceil(budget / events))
        if not (found := miss(_runs(scenario.scaled(scale), _LARGE_RUNS), scale)):
            return ""
    larger = sakino.simulate(scenario.scaled(1000 * scale), runs=_LARGE_RUNS, seed=7, method="hybrid", n_jobs=1)
    return found if miss(larger, 1000 * scale) else ""


def _worst(difference: pd.DataFrame, room: pd.DataFrame | pd.Series) -> str:
    excess = (difference.abs() / room).stack()
    if not (excess > 1).any():
        return ""
    time, column = excess.idxmax()
    return (
        f"{column} at {time:g} is off by {difference.loc[time, column]:.4g}, {excess.max():.2g} times what is allowed"
    )


def _events(case: Drawn, counts: pd.DataFrame) -> float:
    return float(case.people + counts.iloc[-1, len(case.scenario.states) :].sum())


def _before_a_trough(case: Drawn, infected: pd.Series) -> float:
    """The last time to which large runs follow the mean field, whose infected these are at their size."""
    low = infected.cummax().ge(_DEEP) & infected.lt(_DEEP) & infected[::-1].cummax()[::-1].gt(2 * infected)
    return float(low.idxmax()) if low.any() and "imports" not in case.themes else np.inf


def _solve(case: Drawn, solution: sakino.Solution, infected: pd.Series) -> Iterator[str]:
    def miss(runs: sakino.Ensemble, scale: float) -> str:
        room = 6 * runs.standard_error + scale * (_MISS * solution.counts.max() + solution.error) + 3
        return _worst((scale * solution.counts - runs.mean).loc[: _before_a_trough(case, scale * infected)], room)

    yield _in_the_limit(case.scenario, _events(case, solution.counts), miss)


def _final_size(case: Drawn, scenario: sakino.Scenario, size: float, slack: float, infected: pd.Series) -> str:
    def miss(runs: sakino.Ensemble, scale: float) -> str:
        sizes = runs.outcomes[case.infections].sum(axis=1) / scale
        right = abs(sizes.mean() - size) <= 6 * sizes.sem() + _MISS * size + slack
        return (
            "" if right or _before_a_trough(case, scale * infected) < np.inf else f"{size:.6g} for {sizes.mean():.6g}"
        )

    return _in_the_limit(
        scenario.replace(times=[0, _LONG * 10 if case.recurrent else _FOREVER]),
        (1 + 60 * case.recurrent) * case.people + 2 * size,
        miss,
    )


def _attack_rate(case: Drawn, rate: float, infected: pd.Series) -> str:
    """With a share s of initial cases the attack rate is higher, by √(2s) at the most when R0 is 1."""
    if case.recurrent or set(case.themes) & {"pulse", "lockdown", "campaign", "imports"}:
        return ""
    people, cases, description = 200_000, 50, case.scenario.to_dict()
    if "strains" in case.themes:  # The fitter takes over as the cases become few, but far too slowly to simulate.
        initial = description["initial"]
        initial |= {"I": (np.add(initial["I"], initial["J"])).tolist(), "J": 0}
    few = sakino.load(description).scaled(cases / case.cases)
    few = few.scaled(people * case.cases / (cases * case.people), seeds="fixed")
    slack = (0.002 if rate > 0.3 else 0.025) * people
    return _final_size(replace(case, people=people), few, rate * people, slack, infected * np.inf)


def _equilibrium(case: Drawn, place: int, counts: pd.Series) -> str:
    """Large runs that start there stay there, under the forcing's last values."""
    description = case.scenario.to_dict() | {"start": {"equilibrium": place}}
    for flow in (*description["infection"], *description["transition"]):
        if "forcing" in flow:
            flow["forcing"] = flow["forcing"]["values"][-1]

    def pooled(table: pd.DataFrame) -> pd.DataFrame:
        """Like strains can share the infected in any way."""
        return table.drop(columns=case.infected).assign(infected=table[case.infected].sum(axis=1))

    def miss(runs: sakino.Ensemble, scale: float) -> str:
        room = 6 * runs.standard_error[counts.index] + scale * _MISS * counts + 3
        return _worst(pooled(scale * counts - runs.mean[counts.index]), pooled(room))

    return _in_the_limit(sakino.load(description).replace(times=[10, 20]), 10 * case.people, miss)


def _extinction(case: Drawn, chance: float, fresh: sakino.Ensemble) -> str:
    """The share of runs that stay under N^(2/3) infections. If the fresh runs leave that open, longer ones are made."""
    longer = case.scenario.replace(times=[0, _LONG if case.recurrent else _FOREVER])
    for runs in (None, fresh.runs // 2, 5000):
        last = (fresh if runs is None else _runs(longer, runs, seed=runs)).outcomes
        minor = last[case.infections].sum(axis=1) < case.people ** (2 / 3)
        unfinished = minor & ((last[case.infected].sum(axis=1) > 0) | ("imports" in case.themes))
        if (runs or unfinished.mean() < 0.005) and abs(minor.mean() - chance) <= _EXTINCTION + 2 * minor.sem():
            return ""
    return f"{chance:.4g} for {minor.mean():.4g}"


def _analyze(case: Drawn, analysis: sakino.Analysis, infected: pd.Series, fresh: sakino.Ensemble) -> Iterator[str]:
    interval = analysis.generation_time
    figures = {"r0": analysis.r0, "growth_rate": analysis.growth_rate}
    figures["generation_time"] = None if interval is None else interval.attrs["mean"]
    for name, known in case.known.items():
        if figures[name] is not None and abs(figures[name] - known) > 1e-4 * known + 1e-7:
            yield f"{name} {figures[name]:.7g} for {known:.7g}"
    checks = {
        "final_size": lambda size: _final_size(case, case.scenario, size, 0.0, infected),
        "attack_rate": lambda rate: _attack_rate(case, rate, infected),
        "extinction_probability": lambda chance: _extinction(case, chance, fresh),
    }
    if case.cases == 1 and case.themes in (("plain",), ("crowding",), ("crowding", "plain")):
        checks["one_case_extinction_probability"] = checks["extinction_probability"]
    for name, check in checks.items():
        if (figure := getattr(analysis, name)) is not None and (miss := check(figure)):
            yield f"{name} {miss}"
    for place, rest in enumerate(analysis.equilibria):
        held = "crowding" in case.themes and not len(rest.roots)  # No run can start from one at a jump.
        some = rest.prevalence > 1e-4 and np.isfinite(rest.counts).all()  # With fewer, a run would start with none.
        if some and not held and (miss := _equilibrium(case, place, rest.counts)):
            yield f"equilibrium {place}: {miss}"


def _predict(case: Drawn, prediction: sakino.Prediction, fresh: sakino.Ensemble) -> Iterator[str]:
    """An approximation may be off by a tenth of a column's largest bias or sd, and the time shift by a few people."""
    sd, people = np.sqrt(prediction.variance), 3 if prediction.method == "time-shift" else 0.05
    if prediction.mean.isna().any(axis=None) or sd.isna().any(axis=None):
        yield "a figure is missing"
    for runs in (fresh, None):
        runs = runs or _runs(case.scenario, 10 * fresh.runs, seed=8)
        measured, (low, high) = runs.sd, runs.interval("sd", level=1 - 1e-5)
        unseen = 3 / runs.runs * (prediction.mean_field - prediction.mean_field.iloc[0]).abs()
        room = (
            4.5 * runs.standard_error
            + prediction.error
            + _APPROXIMATE * np.maximum(prediction.bias.abs().max(), 0.1 * sd.max())
            + unseen
        )
        misses = {"mean": _worst(prediction.mean - runs.mean, room + people)}
        if prediction.method == "time-shift" and (rare := prediction.extinction_probability) < 3 / runs.runs:
            change = prediction.mean_field - prediction.mean_field.iloc[0]
            high = np.sqrt(high**2 + rare * change**2)  # No run need have died out, though that adds to the variance.
        misses["sd"] = _worst(sd - sd.clip(low, high), _APPROXIMATE * measured.max() + max(people, 0.2))
        if not any(misses.values()):
            return
    yield from (f"{prediction.method} {name}: {miss}" for name, miss in misses.items() if miss)


def tried(seed: int) -> Trial:
    case = drawn(seed)
    trial, scenario = Trial(seed, case.themes), case.scenario
    solution, prediction = trial.call("solve", scenario), trial.call("predict", scenario)
    if solution is None:
        trial.status |= {"analyze": "refused", "compare": "refused"}
        return trial
    runs = int(np.clip(2e7 / _events(case, solution.counts), 100, 1000))
    result = trial.call("compare", scenario, runs=runs // 2, seed=seed, n_jobs=1, keep_paths=True)
    analysis = result.analysis  # It is that of `analyze`, which raises the warnings that it holds.
    trial.status["analyze"] = "refused" if analysis is None else "warned" if analysis.warnings else "silent"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sakino.SakinoWarning)
        fine = scenario.replace(times=np.linspace(0, max(scenario.times[-1], 100), 101))
        infected = sakino.solve(fine, tolerance=1e-3).counts[case.infected].sum(axis=1)
        fresh = _runs(scenario, 2 * runs)
        reader = Reader(case, result, fresh)
        checks = {
            "solve": lambda: _solve(case, solution, infected),
            "analyze": lambda: _analyze(case, analysis, infected, fresh),
            "predict": lambda: _predict(case, prediction, fresh),
        }
        found = {verb: check() for verb, check in checks.items() if trial.status[verb] == "silent"}
        for verb, misses in (found | {"compare": reader.false_sentences()}).items():
            start = time.process_time()
            trial.wrong += [f"{verb}: {miss}" for miss in misses if miss]
            trial.seconds[f"checking {verb}"] = round(time.process_time() - start, 1)
    trial.claims = reader.claims
    return trial


def _tried_or_crashed(seed: int) -> Trial:
    try:
        return tried(seed)
    except Exception as error:  # One crash must not cost the other scenarios' results.
        return Trial(seed, (), dict.fromkeys(VERBS, "crashed"), [f"{verb}: {error!r}" for verb in VERBS])


def trials(seeds: range) -> Iterator[Trial]:
    return joblib.Parallel(n_jobs=-1, return_as="generator")(joblib.delayed(_tried_or_crashed)(seed) for seed in seeds)


def verdicts(made: list[Trial]) -> Iterator[Check]:
    for verb in VERBS:
        count = Counter(trial.status[verb] for trial in made)
        wrong = [trial.seed for trial in made if any(miss.startswith(verb) for miss in trial.wrong)]
        shares = ", ".join(f"{count[status] / len(made):.1%} {status}" for status in ("warned", "refused"))
        figure = f"{len(wrong)} wrong without a warning{f' {wrong}' * bool(wrong)}; {shares}"
        yield Check(f"{verb} on {len(made)} scenarios", figure, not wrong)
    for claim, risk in _RISKS.items():
        held = [trial.claims.get(claim, True) for trial in made]
        most = int(stats.binom.isf(0.005, len(held), risk))
        figure = (
            f"not borne out {held.count(False)} times in {len(held)} comparisons (nominally {risk:.0%}; at most {most})"
        )
        yield Check(f"compare: {claim}", figure, held.count(False) <= most)


def checks() -> Iterator[Check]:
    return verdicts(list(trials(SEEDS)))


if __name__ == "__main__":
    made = []
    for trial in trials(range(*map(int, sys.argv[1:3]))):
        made.append(trial)
        print(trial, flush=True)
    print(*verdicts(made), sep="\n")
