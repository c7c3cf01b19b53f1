"""How a part of the analysis says that it has no answer."""

from __future__ import annotations


class Undefined(Exception):
    """The quantity does not exist for this model, or could not be found. The message is a sentence saying why."""
