"""Print each check with its figure, and exit 1 if any fails."""

from __future__ import annotations

import importlib
import pkgutil
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent


def main() -> None:
    sys.path.append(str(HERE.parent / "tests"))  # for `support`, the tests' scenarios and statistics
    known = [module.name for module in pkgutil.iter_modules([str(HERE)]) if module.name[0] != "_"]
    if unknown := set(sys.argv[1:]) - set(known):
        raise SystemExit(f"No such topic: {', '.join(sorted(unknown))}. Choose from {', '.join(known)}.")
    verdicts = []
    for topic in sys.argv[1:] or known:
        start = time.perf_counter()
        for check in importlib.import_module(f"validation.{topic}").checks():
            verdicts.append(bool(check.passed))
            print(f"{'ok  ' if check.passed else 'FAIL'} {topic}: {check.what}: {check.figure}", flush=True)
        print(f"     {topic} took {time.perf_counter() - start:.0f} s", flush=True)
    print(f"{sum(verdicts)} passed, {len(verdicts) - sum(verdicts)} failed")
    raise SystemExit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
