"""Every snippet of the first release's README and manual still runs. They are kept in first_release.md.

After the topic `manual` in the same command, a page is not run again if the present one has all its blocks, in order.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from ._check import Check
from .manual import PASSED, blocks_of, run_page


def checks() -> Iterator[Check]:
    text = Path(__file__).with_suffix(".md").read_text(encoding="utf-8")
    parts = re.split(r"^## (\S+\.md)$", text, flags=re.MULTILINE)
    for name, page in zip(parts[1::2], parts[2::2], strict=True):
        blocks, passed = blocks_of(page), iter(PASSED.get(name, []))
        if all(block in passed for block in blocks):
            yield Check(name, f"its {len(blocks)} blocks ran in the present manual", True)
        else:
            yield run_page(name, blocks)
