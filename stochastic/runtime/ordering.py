"""Ways to put the queue's entries in order of (time, item): a binary heap, and a sort for one bucket of time.

Between uses as a heap, the heap's array also holds loose entries that are yet to be sorted or filed.
"""

from __future__ import annotations

import math

from ...numerics.compiling import inline, routine
from .structs import Ref

_SAMPLES = 15


@inline
def put(entry: Ref, time: float, item: int) -> None:
    entry.time, entry.item = time, item


@inline
def before(entry: Ref, time: float, item: int) -> bool:
    return (entry.time < time) | ((entry.time == time) & (entry.item < item))


@routine
def push_heap(queue: Ref, item: int, time: float) -> None:
    heap, place = queue.heap, queue.heap_size
    queue.heap_size += 1
    while place:
        parent = heap[(place - 1) >> 1]
        if before(parent, time, item):
            break
        put(heap[place], parent.time, parent.item)
        place = (place - 1) >> 1
    put(heap[place], time, item)


@routine
def pop_heap(queue: Ref) -> None:
    queue.heap_size -= 1
    heap, size = queue.heap, queue.heap_size
    time, item = heap[size].time, heap[size].item
    heap[size].time = math.inf
    place, child = 0, 1
    while child < size:
        child += before(heap[child + 1], heap[child].time, heap[child].item)
        if not before(heap[child], time, item):
            break
        put(heap[place], heap[child].time, heap[child].item)
        place, child = child, 2 * child + 1
    if size:
        put(heap[place], time, item)


@inline
def sort_bucket(queue: Ref, size: int) -> bool:
    """Sort the loose entries into `ready`, by counting and then insertion. Gives up if they are bunched."""
    loose, ready, tallies, slots = queue.heap, queue.ready, queue.tallies, 2 * size
    origin, per_width, start = queue.origin, queue.per_width, float(queue.open)
    for slot in range(slots + 1):
        tallies[slot] = 0
    total, pairs = 0, 0
    for place in range(size):
        slot = int(((loose[place].time - origin) * per_width - start) * slots)
        pairs += tallies[slot]
        tallies[slot] += 1
    if pairs > 32 * size:
        return False
    for slot in range(slots + 1):
        total += tallies[slot]
        tallies[slot] = total
    for place in range(size):
        slot = int(((loose[place].time - origin) * per_width - start) * slots)
        tallies[slot] -= 1
        put(ready[tallies[slot]], loose[place].time, loose[place].item)
    for place in range(1, size):
        time, item = ready[place].time, ready[place].item
        if time <= ready[place - 1].time:
            while place and not before(ready[place - 1], time, item):
                put(ready[place], ready[place - 1].time, ready[place - 1].item)
                place -= 1
            put(ready[place], time, item)
    return True


@inline
def median_time(queue: Ref) -> float:
    """Of a sample of the loose entries' times."""
    step, median = queue.size // _SAMPLES, math.inf
    for one in range(_SAMPLES):
        time, rank = queue.heap[one * step].time, 0
        for other in range(_SAMPLES):
            rank += queue.heap[other * step].time <= time
        if 2 * rank > _SAMPLES:
            median = min(median, time)
    return median
