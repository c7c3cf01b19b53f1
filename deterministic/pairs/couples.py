"""One step in the life of couples, held by duration, the man's age and the woman's."""

from __future__ import annotations

from ...numerics.arrays import Floats
from ...numerics.compiling import kernel


@kernel
def age_couples(couples: Floats, together: Floats, his: Floats, hers: Floats, sums: Floats, moved: Floats) -> None:
    """Move each couple a step along all three axes, whose last points stand for all beyond.

    together: the chance of not splitting, as `couples` or with one row for all men. his, hers: of not dying.
    The two `sums`, by the two ages, gain the couples before and after the splits. `moved` is room for one row.
    """
    durations, men, women = couples.shape
    before, unsplit = sums[0], sums[1]
    for c in range(durations - 1, -1, -1):
        for a in range(men - 1, -1, -1):
            row, lasts, lives = couples[c, a], together[c, min(a, together.shape[1] - 1)], his[a]
            for b in range(women):
                before[a, b] += row[b]
                moved[b] = row[b] * lasts[b]
                row[b] = 0.0
            for b in range(women):
                unsplit[a, b] += moved[b]
                moved[b] *= lives * hers[b]
            target = couples[min(c + 1, durations - 1), min(a + 1, men - 1)]
            for b in range(women - 1):
                target[b + 1] += moved[b]
            target[women - 1] += moved[women - 1]
