"""Monte Carlo studies. Each is one call, and gives a tidy `table` with standard errors, figures and a report.

For instance:

    scenario = sakino.load("gamma-sir")
    print(sakino.study.sweep(scenario, {"cv": [0, 0.5, 1, 2]}, runs=200, seed=1))
"""

from .comparison.study.contrast import Contrast, contrast
from .comparison.study.size import SizeStudy, size
from .comparison.study.step import StepStudy, step
from .comparison.study.sweep import Sweep, sweep

__all__ = ["Contrast", "SizeStudy", "StepStudy", "Sweep", "contrast", "size", "step", "sweep"]
