"""Monte Carlo studies. Each is one call, and gives a tidy `table` with standard errors, figures and a report.

For instance:

    scenario = sakino.load("gamma-sir")
    print(sakino.study.sweep(scenario, {"cv": [0, 0.5, 1, 2]}, runs=200, seed=1))
"""

from .comparison.study.contrast import contrast
from .comparison.study.contrast_result import Contrast
from .comparison.study.size import size
from .comparison.study.size_result import SizeStudy
from .comparison.study.step import step
from .comparison.study.step_result import StepStudy
from .comparison.study.sweep import sweep
from .comparison.study.sweep_result import Sweep

__all__ = ["Contrast", "SizeStudy", "StepStudy", "Sweep", "contrast", "size", "step", "sweep"]
