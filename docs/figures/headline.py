"""The README's figure: from one case, the runs are far from the mean field."""

from pathlib import Path

import sakino

comparison = sakino.compare(sakino.load("covid").scaled(0.1), runs=2000, seed=1)
comparison.plot("paths").savefig(Path(__file__).with_suffix(".png"), dpi=100)
print(comparison.summary)
