"""Files as text, however they were saved."""

from __future__ import annotations

import codecs
import os
import warnings
from pathlib import Path

from . import limits
from .errors import SakinoWarning, ScenarioError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    if os.path.exists(path) and not os.path.isfile(path):
        raise ScenarioError(f"{path} is not a file. Give the path of the file itself.")
    try:
        with path.open("rb") as file:
            content = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or "not a valid path"
        raise ScenarioError(f"{str(path)!r} cannot be read: {reason}. Check the path.") from None
    if len(content) > limits.FILE_BYTES:
        raise ScenarioError(f"{path} is over the limit of {limits.FILE_BYTES // 2**20} MB. Use a coarser table.")
    return content


def decoded(content: bytes, name: str, encoding: str | None = None, *, warn: bool = False) -> str:
    """Return the text, with \\n for every line end. With `warn`, say so if a code page had to be assumed."""
    try:
        text = content.decode(encoding or _marked_encoding(content))
    except LookupError:
        raise ScenarioError(f'{name}: there is no encoding {encoding!r}. Use one such as "cp1252".') from None
    except UnicodeError:
        if encoding or _marked_encoding(content) != "utf-8":
            raise ScenarioError(f"{name} is damaged, or in another encoding. Save it again as UTF-8.") from None
        text = content.decode("cp1252", errors="replace")
        if warn:
            message = f"{name} is not UTF-8, so it was read as Windows-1252. If names look wrong, save it as UTF-8."
            warnings.warn(message, SakinoWarning, stacklevel=2)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ScenarioError(f"{name} is not a text file. Save it as plain text, in UTF-8.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
