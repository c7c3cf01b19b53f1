"""Initial cases whose chains of infection never meet, as with two strains or two isolated towns.

Each such lineage is a branching process with a growth rate and a limit W of its own.
"""

from __future__ import annotations

from copy import copy

import numpy as np

from ...model.structure import reachable
from ..thresholds.generations import NextGeneration
from .outset import Outset


def lineages(outset: Outset) -> list[Outset]:
    """The outset of each lineage, without the strains and groups that its cases cannot reach."""
    operator, pace = outset.operator, outset.grid.pace
    if not operator.moves.size:
        return [outset]
    links = [(int(source), int(target)) for target, source in np.argwhere(operator.kernel(pace))]
    lives, found = operator.moves.resolvent(pace), list[tuple[set[int], list[int]]]()
    for place, (_, share) in enumerate(outset.cases):
        drives = reachable(np.flatnonzero(operator.making @ lives.solve(share[operator.members])).tolist(), links)
        met = [one for one in found if one[0] & drives]
        joined = drives.union(*(one[0] for one in met)), [place, *(case for one in met for case in one[1])]
        found = [*(one for one in found if one not in met), joined]
    return [_restricted(outset, drives, cases) for drives, cases in found if drives] or [outset]


def _restricted(outset: Outset, drives: set[int], cases: list[int]) -> Outset:
    own, grid = copy(outset), outset.grid
    own.cases = [outset.cases[place] for place in sorted(cases)]
    kept = np.isin(np.arange(grid.coupling.n_drives), outset.operator.drives[sorted(drives)])
    seeds = np.sum([share for _, share in own.cases], axis=0)
    own.operator = NextGeneration(grid, outset.background, grid.carrying, kept, seeds)
    return own
