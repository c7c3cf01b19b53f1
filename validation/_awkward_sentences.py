"""Every sentence of a comparison's summary, held to the paths of its own runs or to fresh runs."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

import numpy as np

import sakino

from ._awkward_models import Drawn

_NUMBER = r"(-?[\d,]+(?:\.\d+)?(?:e[-+]\d+)?)"
_FORMS = {
    "NUMBER": _NUMBER,
    "ERROR": rf"(?: ± {_NUMBER})?",
    "SHARE": r"([Ee]very run|(?:[\d.e-]+%|[Aa]ll but [\d,]+) of the runs)(?: \([^)]*\))?",
    "TIME": r"time [\d,.]+",
}
Check = Callable[..., bool | None]
_RULES: dict[str, Check] = {}


def _rule(pattern: str) -> Callable[[Check], Check]:
    for name, form in _FORMS.items():
        pattern = pattern.replace(name, form)
    return lambda check: _RULES.setdefault(pattern, check)


def _value(words: str) -> float:
    return float(words.replace(",", ""))


def _rounds_to(value: float, words: str) -> bool:
    """Whether the value would be written so. Zeros at the end of a whole number may stand for no digit."""
    mantissa, _, power = words.replace(",", "").partition("e")
    places = len(mantissa.partition(".")[2]) or len(mantissa.rstrip("0")) - len(mantissa)
    return bool(abs(value - _value(words)) <= 0.51 * 10.0 ** (int(power or 0) - places))


class Reader:
    """Each rule says whether its sentence is true. One that holds only with some confidence goes into `claims`."""

    def __init__(self, drawn: Drawn, result: sakino.Comparison, fresh: sakino.Ensemble) -> None:
        self.drawn, self.result, self.fresh = drawn, result, fresh
        paths, runs = result.ensemble.paths, result.runs
        self.infected = paths[drawn.infected].sum(axis=1).to_numpy().reshape(runs, -1)
        self.infections = paths[drawn.infections].sum(axis=1).to_numpy().reshape(runs, -1)
        imports = result.ensemble.outcomes.get("imports", 0)
        self.never = np.broadcast_to((imports == 0) & (drawn.cases == 0), runs)
        self.sizes, self.ended = self.infections[:, -1], self.infected[:, -1] == 0
        self.major, self.large = self.sizes > result.threshold, drawn.people ** (2 / 3)
        self.field = result.solution.counts
        self.claims: dict[str, bool] = {}
        """Whether each claim that is made with a stated confidence was borne out."""

    def false_sentences(self) -> Iterator[str]:
        for sentence in re.split(r"(?<=\.) (?=[A-Z\d])", self.result.summary):
            found = [(check, match) for pattern, check in _RULES.items() if (match := re.match(pattern, sentence))]
            if not found:
                yield f"no rule reads: {sentence}"
            elif any(check(self, *match.groups()) is False for check, match in found):
                yield sentence

    def is_share(self, words: str, runs: np.ndarray) -> bool:
        if "very run" in words:
            return bool(runs.all())
        if "ll but" in words:
            return bool((~runs).sum() == _value(words.split()[2]))
        return _rounds_to(100 * runs.mean(), words.partition("%")[0])

    def is_mean(self, mean: str, error: str | None, sizes: np.ndarray) -> bool:
        standard_error = sizes.std(ddof=1) / np.sqrt(len(sizes)) if len(sizes) > 1 else 0.0
        return _rounds_to(sizes.mean(), mean) and bool(
            abs(_value(error or "0") - standard_error) <= 0.06 * standard_error
        )

    def majors_took_off(self) -> bool:
        """A major outbreak is large for its population or like the mean field's, and its infection could grow."""
        size = self.field[self.drawn.infections].iloc[-1].sum()
        steady = not {"lockdown", "pulse"} & set(self.drawn.themes)
        subcritical = steady and self.drawn.known.get("r0", 1) < 1
        return not subcritical and bool(self.sizes[self.major].mean() >= 0.9 * min(self.large, size / 4))


@_rule(r"Against the mean of .* (over|under)states (\S+) by (?:up to )?NUMBERERROR at time ([\d,.]+),")
def _gap(reader: Reader, way: str, column: str, size: str, error: str | None, time: str) -> bool:
    row = int(np.abs(reader.field.index - _value(time)).argmin())
    sign, field = -1 if way == "over" else 1, reader.field[column].iloc[row]
    fresh, fresh_error = (table[column].iloc[row] for table in (reader.fresh.mean, reader.fresh.standard_error))
    reader.claims["a significant gap is real"] = bool(sign * (fresh - field) > fresh_error)
    own = sign * (reader.result.ensemble.mean[column].iloc[row] - field)
    return _rounds_to(own, size) and reader.result.solution.converged


@_rule(r"The bias of (\S+) is below NUMBER")
def _bound(reader: Reader, column: str, bound: str) -> None:
    least = (reader.fresh.mean[column] - reader.field[column]).abs() - reader.fresh.standard_error[column]
    reader.claims["a bound on the bias holds"] = bool(least.max() <= 1.05 * _value(bound))


@_rule(r"By TIME, a run has NUMBERERROR infections on average and the mean field NUMBER")
def _infections(reader: Reader, mean: str, error: str | None, field: str) -> bool:
    solved = reader.field[reader.drawn.infections].iloc[-1].sum()
    return reader.is_mean(mean, error, reader.sizes) and _rounds_to(solved, field)


@_rule(r"R0 is NUMBER, so the infection does not take off")
def _subcritical(reader: Reader, r0: str) -> bool:
    known, cases = reader.drawn.known.get("r0"), reader.drawn.cases + reader.result.ensemble.outcomes.get("imports", 0)
    chains = np.mean(cases) / max(1 - _value(r0), 1e-3) + 5 * reader.sizes.std() / np.sqrt(len(reader.sizes))
    return (known is None or _rounds_to(known, r0)) and bool(reader.sizes.mean() <= chains)


@_rule(r"SHARE never had a case\.")
def _never(reader: Reader, share: str) -> bool:
    return reader.is_share(share, reader.never)


@_rule(r"No run had a case")
def _no_case(reader: Reader) -> bool:
    return bool(reader.never.all())


@_rule(r"SHARE died out by TIME")
@_rule(r"The infection was over by TIME in SHARE")
def _over(reader: Reader, share: str) -> bool:
    return reader.is_share(share, reader.ended & ~reader.never)


@_rule(r"SHARE (died out early|ended), with at most NUMBER")
def _early(reader: Reader, share: str, how: str, threshold: str) -> bool:
    runs = reader.ended & ~reader.never & (reader.sizes <= _value(threshold))
    early = how == "ended" or np.median(reader.sizes[runs]) <= 1.05 * reader.large
    return reader.is_share(share, runs) and bool(early)


@_rule(r"The infection is still going at TIME(?:, with at most NUMBER infections? so far,)? in SHARE")
def _going(reader: Reader, threshold: str | None, share: str) -> bool:
    return reader.is_share(share, ~reader.ended & (reader.sizes <= _value(threshold or "inf")))


@_rule(r"No run died out early")
def _all_major(reader: Reader) -> bool:
    return bool(reader.major.all()) and reader.majors_took_off()


@_rule(r"There was no major outbreak")
def _no_major(reader: Reader) -> bool:
    return bool(reader.sizes.max() <= min(reader.result.threshold, 1.05 * reader.large) or not reader.major.any())


@_rule(r"By TIME, a major outbreak has NUMBERERROR infections")
def _major_size(reader: Reader, mean: str, error: str | None) -> bool:
    infected = reader.infected[reader.major].mean(axis=0)
    finished = infected[-1] <= 0.02 * infected.max()
    return reader.is_mean(mean, error, reader.sizes[reader.major]) and reader.majors_took_off() and bool(finished)


@_rule(r"The (?:epidemic is unfinished|mean field.s infection persists) .* in (?:all|NUMBER of the) NUMBER runs")
def _unfinished(reader: Reader, going: str | None, major: str) -> bool:
    return bool(_value(major) == reader.major.sum() and _value(going or major) == (reader.major & ~reader.ended).sum())


@_rule(r"So far the runs over the threshold have had NUMBERERROR infections")
def _so_far(reader: Reader, mean: str, error: str | None) -> bool:
    return reader.is_mean(mean, error, reader.sizes[reader.major])


@_rule(r"In SHARE the infection faded out( later)?.*mean field has NUMBER infected at time ([\d,.]+)\.$")
def _faded(reader: Reader, share: str, later: str | None, left: str, time: str) -> bool:
    """At most so many runs were without infection by then, and at least those that had half the mean field's size."""
    row = int(np.abs(reader.field.index - _value(time)).argmin())
    lost = (reader.infected == 0) & (reader.infections > (reader.result.threshold if later else -1))
    lost = lost[:, : row + 1].any(axis=1)
    small = lost & (reader.sizes < reader.field[reader.drawn.infections].iloc[-1].sum() / 2)
    solved = reader.field[reader.drawn.infected].iloc[row].sum()
    return (reader.is_share(share, lost) or reader.is_share(share, small)) and _rounds_to(solved, left)


@_rule(r"Of the gap in \S+, (.*)")
def _causes(reader: Reader, parts: str) -> bool:
    shares = [_value(share) for share in re.findall(rf"{_NUMBER}%", parts)]
    died = (reader.ended & ~reader.never & ~reader.major).sum() >= 0.9 * (~reader.major).sum() > 0
    return abs(sum(shares) - 100) <= 2 and bool(died or "early extinction" not in parts)


@_rule(r"Theory gives a chance of NUMBER% that a run takes off")
def _unseen(reader: Reader, chance: str) -> bool:
    return bool(reader.sizes.max() <= 1.05 * reader.large)


@_rule(r"The \S+ prediction of the bias and the sd agrees")
def _agrees(reader: Reader) -> bool:
    """It lies within six of these runs' standard errors, a quarter of its own largest bias, and a person."""
    prediction, ensemble = reader.result.prediction, reader.result.ensemble
    unseen = 6 / ensemble.runs * (reader.field - reader.field.iloc[0]).abs().max()
    room = 6 * ensemble.standard_error.max() + 0.25 * prediction.bias.abs().max() + unseen + 1
    return not prediction.warnings and not ((prediction.mean - ensemble.mean).abs() > room).any(axis=None)


@_rule(r"It expects a bias of NUMBER in (\S+) at time ([\d,.]+)\.$")
def _expects(reader: Reader, bias: str, column: str, time: str) -> bool:
    row = int(np.abs(reader.field.index - _value(time)).argmin())
    fresh = (reader.fresh.mean[column] - reader.field[column]).iloc[row]
    unseen = 6 / reader.fresh.runs * (reader.field[column] - reader.field[column].iloc[0]).abs().max()
    return bool(
        abs(_value(bias) - fresh) <= 5 * reader.fresh.standard_error[column].iloc[row] + 0.25 * abs(fresh) + unseen
    )


@_rule(r"The \S+ prediction does not agree")
def _disagrees(reader: Reader) -> None:
    reader.claims["a prediction within its range agrees"] = False


_NO_CLAIM = (
    "The mean of .* shows no significant gap",
    "All .* are the same",
    "The gap is significant",
    "Where the runs vary more",
    r"The bias of \S+ could still be large",
    "There is no clear split",
    "A negative share",
    "More runs are needed",
    "None of these did",
    "It expects next to no bias",
    r"The \S+ prediction is outside the range",
    "The mean field has not converged",
)
"""Sentences that claim nothing, or nothing beyond the one before them."""
_rule("|".join(_NO_CLAIM))(lambda reader: None)
