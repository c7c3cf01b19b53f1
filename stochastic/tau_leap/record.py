"""Writing down a run. Ages within a merged block are drawn from a stream of their own, and change nothing."""

from __future__ import annotations

from ...numerics.compiling import compact, inline
from ..runtime.structs import Ref
from .blocks import unfold
from .draws import copy, count_up_to, onward, some_of, total_of
from .layout import END, TIE


@compact
def record(world: Ref) -> None:
    """The next output row."""
    row = world.run * world.n_outputs + world.output
    first = row * world.groups * world.columns
    for group in range(world.groups):
        for column in range(world.columns):
            heads = world.tally[column * world.groups + group]
            if world.averaged:
                world.means[first + group * world.columns + column] = max(heads, 0.0)
            else:
                world.counts[first + group * world.columns + column] = int(heads)
    for place in range(world.n_histograms):
        histogram = world.histograms[place]
        block = histogram.family.newest.next
        while block.level != END:
            _count_tree(world, histogram, block, bins_of(world, histogram))
            block = block.next
    world.work += world.groups * world.columns


@inline
def bins_of(world: Ref, histogram: Ref) -> Ref:
    return onward(world.ages, (world.run * world.n_outputs + world.output) * world.n_bins + histogram.offset)


@inline
def bin_of(histogram: Ref, age: int) -> int:
    """From −1, below the first edge, to the number of bins, from the last."""
    return count_up_to(histogram.edges, histogram.bins + 1, age + TIE) - 1


@inline
def _count_tree(world: Ref, histogram: Ref, block: Ref, bins: Ref) -> None:
    family, waiting = histogram.family, 1
    copy(block.counts, block.shown, family.width)
    while waiting:
        heads = total_of(block.shown, histogram.member * world.groups, world.groups)
        first, last = bin_of(histogram, world.now - block.end), bin_of(histogram, world.now - block.start)
        if heads > 0.0 and first < last and block.size > 1:
            block, waiting = unfold(world, family, block, world.side_generator), waiting + 1
            world.work += 4 * family.width
            continue
        if heads > 0.0 and first < last:
            for group in range(world.groups):
                _count_evenly(world, histogram, block, group, bins)
        elif heads > 0.0 and 0 <= first < histogram.bins:
            bins[first] += int(heads)
        block, waiting = block.link, waiting - 1


@inline
def _count_evenly(world: Ref, histogram: Ref, block: Ref, group: int, bins: Ref) -> None:
    heads, young = block.shown[histogram.member * world.groups + group], world.now - block.end
    old = min(world.now - block.start, histogram.family.members[histogram.member].ends[group])
    place = bin_of(histogram, young)
    while heads > 0.0 and place < histogram.bins:
        edge = histogram.edges[place + 1]
        share = 1.0 if edge >= old - TIE else (edge - young) / (old - young)
        some = some_of(world, world.side_generator, heads, share)
        if place >= 0:
            bins[place] += int(some)
        heads, young, place = heads - some, edge, place + 1
