"""The moves of one sex's infected people, each solved exactly while the others stand still.

Row k holds those of infection age k steps, and the last row all who are older. In place of a pair's duration
and the partner's infection age, a pair has one clock that looks ahead: entry x of a row is the number of pairs
now, times their chance of lasting x more steps if only a split or the partner's AIDS could end them. That is all
that the future needs to know of them, so the three clocks of an infected pair take two axes.
`widths` gives the number of entries in use for each row in use. It never rises from one row to the next.
"""

from __future__ import annotations

from typing import NamedTuple

from ...numerics.arrays import Floats, Ints
from ...numerics.compiling import routine


class Infected(NamedTuple):
    single: Floats
    """(rows,)."""
    discordant: Floats
    """(rows, steps ahead): paired with a susceptible."""
    concordant: Floats
    """(rows, steps ahead): paired with someone infected."""
    offspring: Floats
    """(steps ahead,): the partners whom they have just infected, as those will enter `concordant`."""


@routine
def transmit(people: Infected, widths: Ints, caught: Floats, spared: Floats, fresh: Floats) -> float:
    """Infect the share `caught` of each row's susceptible partners, and give their number.

    spared: (rows, steps ahead), these people's chance of staying free of AIDS. fresh: a newly infected partner's.
    """
    _, discordant, concordant, offspring = people
    infections = 0.0
    for row, width in enumerate(widths):
        share = caught[row]
        if share > 0.0:
            infections += share * discordant[row, 0]
            for x in range(width):
                moved = share * discordant[row, x]
                discordant[row, x] -= moved
                concordant[row, x] += moved * fresh[x]
                offspring[x] += moved * spared[row, x]
    return infections


@routine
def pair(people: Infected, widths: Ints, share: float, chance: Floats, spared: Floats, met: Floats) -> float:
    """Pair off a share of the singles, and give the number that they infect in the first act.

    met: (3, steps ahead), for one new pair. Row 0 is the part with a susceptible partner, row 1 the same once
    that partner is infected, and row 2 the part with a partner infected before.
    """
    single, discordant, concordant, offspring = people
    infections = 0.0
    for row, width in enumerate(widths):
        paired = share * single[row]
        infecting = paired * chance[row]
        single[row] -= paired
        infections += infecting * met[0, 0]
        for x in range(width):
            discordant[row, x] += (paired - infecting) * met[0, x]
            concordant[row, x] += infecting * met[1, x] + paired * met[2, x]
            offspring[x] += infecting * met[0, x] * spared[row, x]
    return infections


@routine
def grow_older(
    people: Infected, widths: Ints, surviving: Floats, partner_lives: float, tails: Floats
) -> tuple[float, float]:
    """One step of ageing, removal and the ending of pairs.

    tails: how a discordant and a concordant pair's chance of lasting falls a step, beyond the last entry.
    Gives the susceptible partners who are single again, and this sex's part of the number of splits.
    """
    single, discordant, concordant, _ = people
    freed = splits = 0.0
    for row in range(len(widths) - 1, -1, -1):
        lives, target = surviving[row], min(row + 1, len(single) - 1)
        kept = 1.0 if row == len(single) - 2 else 0.0
        mixed, mixed_on = discordant[row, 0], discordant[row, 1]
        both, both_on = concordant[row, 0], concordant[row, 1]
        freed += partner_lives * (mixed - lives * mixed_on)
        splits += 0.5 * ((mixed - mixed_on) * (lives + partner_lives) + lives * both - partner_lives * both_on)
        alone = single[row] + mixed + both - partner_lives * (mixed_on + both_on)
        single[target] = kept * single[target] + lives * alone
        lasts, last = lives * partner_lives, widths[row] - 1
        mixed_end, both_end = tails[0] * discordant[row, last], tails[1] * concordant[row, last]
        for x in range(last):
            discordant[target, x] = kept * discordant[target, x] + lasts * discordant[row, x + 1]
        for x in range(last):
            concordant[target, x] = kept * concordant[target, x] + lasts * concordant[row, x + 1]
        discordant[target, last] = kept * discordant[target, last] + lasts * mixed_end
        concordant[target, last] = kept * concordant[target, last] + lasts * both_end
    if len(single) > 1:
        single[0] = 0.0
        for x in range(widths[0]):
            discordant[0, x] = concordant[0, x] = 0.0
    return freed, splits
