"""Print the benchmarks as a Markdown table. Run it on an otherwise idle machine."""

from __future__ import annotations

import importlib
import pkgutil
import sys
from pathlib import Path


def main() -> None:
    known = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.name[0] != "_"]
    if unknown := set(sys.argv[1:]) - set(known):
        raise SystemExit(f"No such topic: {', '.join(sorted(unknown))}. Choose from {', '.join(known)}.")
    print("| work | sakino | against | ratio | target | met | note |\n|---|---|---|---|---|---|---|")
    for topic in sys.argv[1:] or known:
        for row in importlib.import_module(f"benchmarks.{topic}").rows():
            cells = (row.work, row.ours, row.peer, row.ratio, row.target, "yes" if row.met else "**no**", row.note)
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
