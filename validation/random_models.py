"""All simulators follow the mean field on random models of the whole flow language."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import sakino
from support.agreement import disagreements
from support.rough_models import rough_model

from ._check import Check

MODELS = 60


def checks() -> Iterator[Check]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sakino.SakinoWarning)
        found = [disagreements(rough_model(seed, people=20_000), runs=60) for seed in range(MODELS)]
    for method in found[0]:
        worst, seed = max((ratios[method], seed) for seed, ratios in enumerate(found))
        yield Check(f"{method}, {MODELS} models", f"largest gap {worst:.2f} of that allowed (model {seed})", worst < 1)
