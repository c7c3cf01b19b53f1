"""The one error that bad input raises, and how it is worded."""

from __future__ import annotations

import difflib
import reprlib
from collections.abc import Iterable

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 90


class ScenarioError(ValueError):
    """Bad input, or a request that a method cannot meet. The message gives place, value, rule and remedy."""

    __module__ = "sakino"


class SakinoWarning(UserWarning):
    """A result was given, but it is less sure than was asked for. The message says why."""

    __module__ = "sakino"


def refuse(place: str, value: object, rule: str, remedy: str) -> ScenarioError:
    """Return the error to raise for `value`, found at `place`. `rule` and `remedy` are each a sentence."""
    return ScenarioError(f"{place} = {shown(value)}: {rule} {remedy}".rstrip())


def shown(value: object) -> str:
    """Return a value, short enough for a message and with control characters escaped."""
    if isinstance(value, int) and abs(value) > 10**30:
        return "a number of over 30 digits"
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    return _SHORT.repr(value)


def one_of(word: object, choices: Iterable[str]) -> str:
    """Return the remedy for a word that is not among `choices`."""
    known = list(choices)
    if not known:
        return "There are none to choose from."
    by_case = {choice.lower(): choice for choice in known}
    near = difflib.get_close_matches(str(word)[:100].lower(), by_case, n=1) if isinstance(word, str) else []
    guess = f"Did you mean {by_case[near[0]]!r}? " if near else ""
    more = ", ..." if len(known) > 30 else ""
    return f"{guess}Use one of: {', '.join(known[:30])}{more}."
