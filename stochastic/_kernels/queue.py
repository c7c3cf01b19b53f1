"""A priority queue of numbered items, whose cost hardly grows with its size.

Each item has one due time, which the owner keeps as the first field of its own records: inf for none.
Items come out in order of (time, number), so nothing else about the queue can change a run.

It is a two-level calendar. An entry is appended to one of about 4√n buckets of time, and a bucket is sorted,
by counting, only when its turn comes. So memory is walked in order. Latecomers to the open bucket wait in a
binary heap, as do all of a small queue. An entry that no longer matches its item's due time is skipped when
it comes up. The calendar is laid out afresh when it is used up or outgrown.
"""

from __future__ import annotations

import math

import numpy as np

from ...model._arrays import Array
from .structs import FLOAT, INT, SHORTS, Memory, Ref, Struct, inline, prefetch, routine

_CHUNK = 32
_SMALL = 24
_SORTED = 1 << 14
_SAMPLES = 15
_AHEAD = 8

_ENTRY = Struct("Entry", time=FLOAT, item=INT)
_DUE = Struct("Due", time=FLOAT)
QUEUE = Struct(
    "Queue",
    now=FLOAT,  # the due time of the item last taken
    records=_DUE,
    stride=INT,  # words from one record to the next
    items=INT,  # those in use are numbered below this
    horizon=FLOAT,  # later times are left out
    size=INT,  # entries, stale ones too
    limit=INT,  # the size at which the calendar is laid out afresh
    room=INT,
    heap=_ENTRY,
    heap_size=INT,
    ready=_ENTRY,  # the open bucket, sorted, and ended by a time of inf
    position=INT,
    origin=FLOAT,
    per_width=FLOAT,
    buckets=INT,  # one more holds all that is later
    open=INT,
    chunks=_ENTRY,  # a bucket is a chain of chunks, newest first
    links=SHORTS,
    spare=INT,  # a chain of chunks to be used again
    unused=INT,
    ends=SHORTS,  # by bucket, the place after its last entry, or 0
    tallies=SHORTS,
)
queue_at = QUEUE.caster()

BYTES_AN_ITEM = 36
MOST_ITEMS = 1_500_000_000


def fit_queue(memory: Memory, queue: Array, records: Array, horizon: float) -> None:
    """Give a QUEUE room for all of `records`, whose first field is the due time. What it holds is kept.

    A record's size is a multiple of 8 bytes. Call this again whenever `records` has moved or grown.
    """
    room = len(records) + len(records) // 8 + 4 * _SMALL
    buckets = _bucket_count.py_func(room)  # type: ignore[attr-defined]
    chunks, sorted_ = room // _CHUNK + buckets + 3, min(room, _SORTED)
    memory.fill(queue, heap=np.empty(0), chunks=np.empty(0))  # let go of the old ones first
    for name, length in {"heap": room + 1, "ready": sorted_ + _AHEAD + 1, "chunks": chunks * _CHUNK}.items():
        memory.fill(queue, **{name: np.zeros(length, _ENTRY.dtype)})
    for name, length in {"links": chunks, "ends": buckets + 1, "tallies": 2 * sorted_ + 2}.items():
        memory.fill(queue, **{name: np.zeros(length, np.int32)})
    memory.fill(queue, records=records, stride=records.itemsize // 8, horizon=horizon, room=room, size=room, limit=-1)


@inline
def clear(queue: Ref) -> None:
    """Empty the queue and go back to time 0. Items must then come into use in order, from 0."""
    queue.items = queue.size = 0
    queue.now = 0.0
    _start_calendar(queue)


@inline
def schedule(queue: Ref, item: int, time: float) -> None:
    """Set or change an item's due time. inf cancels it."""
    queue.records[item * queue.stride].time = time
    queue.items = max(queue.items, item + 1)
    if time <= queue.horizon:
        queue.size += 1
        if queue.size <= queue.room:
            _push(queue, item, time)


@inline
def cancel(queue: Ref, item: int) -> None:
    queue.records[item * queue.stride].time = math.inf


@inline
def take(queue: Ref, until: float) -> int:
    """Remove the first item if it is due by `until`, and set `queue.now` to its time. Otherwise give −1."""
    while queue.size:
        first = queue.ready[queue.position]
        from_heap = _before(queue.heap, first.time, first.item)
        if from_heap:
            first = queue.heap
        time, item = first.time, first.item
        if queue.size > queue.limit:
            _lay_out(queue)
        elif time == math.inf and _place(queue, until) >= queue.open + 1:
            _open_bucket(queue)
        elif time > until:
            break
        else:
            _remove_first(queue, from_heap)
            if queue.records[item * queue.stride].time == time:
                cancel(queue, item)
                queue.now = time
                return item
    return -1


@inline
def _remove_first(queue: Ref, from_heap: bool) -> None:
    queue.size -= 1
    if from_heap:
        _pop_heap(queue)
    else:
        _fetch(queue, queue.ready[queue.position + _AHEAD].item)
        queue.position += 1


@inline
def _fetch(queue: Ref, item: int) -> None:
    prefetch(queue.records[item * queue.stride])
    prefetch(queue.records[(item + 1) * queue.stride - 1])


@inline
def _put(entry: Ref, time: float, item: int) -> None:
    entry.time, entry.item = time, item


@inline
def _before(entry: Ref, time: float, item: int) -> bool:
    return (entry.time < time) | ((entry.time == time) & (entry.item < item))


@inline
def _place(queue: Ref, time: float) -> float:
    return (time - queue.origin) * queue.per_width


@inline
def _bucket_count(size: int) -> int:
    return min(int(4.0 * math.sqrt(size)), size // 4)


@inline
def _push(queue: Ref, item: int, time: float) -> None:
    place = _place(queue, time)
    if place < queue.open + 1:
        queue.limit -= 1  # so that a calendar which leaves much to the heap does not last
        _push_heap(queue, item, time)
        return
    bucket = int(min(place, queue.buckets))
    end = np.int64(queue.ends[bucket])
    if end & (_CHUNK - 1) == 0:
        chunk = queue.spare
        if chunk:
            queue.spare = queue.links[chunk]
        else:
            chunk = queue.unused
            queue.unused += 1
        queue.links[chunk] = end
        end = chunk * _CHUNK
    _put(queue.chunks[end], time, item)
    queue.ends[bucket] = end + 1


@routine
def _push_heap(queue: Ref, item: int, time: float) -> None:
    heap, place = queue.heap, queue.heap_size
    queue.heap_size += 1
    while place:
        parent = heap[(place - 1) >> 1]
        if _before(parent, time, item):
            break
        _put(heap[place], parent.time, parent.item)
        place = (place - 1) >> 1
    _put(heap[place], time, item)


@routine
def _pop_heap(queue: Ref) -> None:
    queue.heap_size -= 1
    heap, size = queue.heap, queue.heap_size
    time, item = heap[size].time, heap[size].item
    heap[size].time = math.inf
    place, child = 0, 1
    while child < size:
        child += _before(heap[child + 1], heap[child].time, heap[child].item)
        if not _before(heap[child], time, item):
            break
        _put(heap[place], heap[child].time, heap[child].item)
        place, child = child, 2 * child + 1
    if size:
        _put(heap[place], time, item)


@routine
def _unload(queue: Ref, bucket: int, size: int) -> int:
    """Move a bucket's entries to the heap's array, unordered, after the first `size`. Gives the new size."""
    end, loose = np.int64(queue.ends[bucket]), queue.heap
    while end:
        chunk = (end - 1) // _CHUNK
        for place in range(chunk * _CHUNK, end):
            _put(loose[size], queue.chunks[place].time, queue.chunks[place].item)
            size += 1
        end = np.int64(queue.links[chunk])
        queue.links[chunk] = queue.spare
        queue.spare = chunk
    queue.ends[bucket] = 0
    return size


@routine
def _open_bucket(queue: Ref) -> None:
    """Called when the heap and the open bucket are empty."""
    if queue.open + 1 >= queue.buckets:
        queue.now = max(queue.now, queue.origin + queue.buckets / queue.per_width)
        queue.limit = -1
        return
    queue.open += 1
    size = _unload(queue, queue.open, np.int64(0))
    queue.position = 0
    if size <= _SORTED and _sort(queue, size):
        queue.ready[size].time = queue.heap[0].time = math.inf
        for place in range(min(size, _AHEAD)):
            _fetch(queue, queue.ready[place].item)
    else:
        queue.ready[0].time = math.inf
        for place in range(size):
            _push_heap(queue, queue.heap[place].item, queue.heap[place].time)


@inline
def _sort(queue: Ref, size: int) -> bool:
    """Sort the loose entries into `ready`, by counting and then insertion. Gives up if they are bunched."""
    loose, ready, tallies, slots = queue.heap, queue.ready, queue.tallies, 2 * size
    for slot in range(slots + 1):
        tallies[slot] = 0
    for place in range(size):
        tallies[int((_place(queue, loose[place].time) - queue.open) * slots)] += 1
    total, pairs = 0, 0
    for slot in range(slots + 1):
        pairs += np.int64(tallies[slot]) * tallies[slot]
        total += tallies[slot]
        tallies[slot] = total
    if pairs > 64 * size:
        return False
    for place in range(size):
        slot = int((_place(queue, loose[place].time) - queue.open) * slots)
        tallies[slot] -= 1
        _put(ready[tallies[slot]], loose[place].time, loose[place].item)
    for place in range(1, size):
        time, item = ready[place].time, ready[place].item
        while place and not _before(ready[place - 1], time, item):
            _put(ready[place], ready[place - 1].time, ready[place - 1].item)
            place -= 1
        _put(ready[place], time, item)
    return True


@inline
def _start_calendar(queue: Ref) -> None:
    queue.heap_size = queue.position = queue.open = queue.spare = queue.buckets = 0
    queue.origin, queue.per_width, queue.unused = queue.now, 0.0, 1
    queue.limit = min(4 * queue.size + 4 * _SMALL, queue.room)
    queue.ready[0].time = math.inf
    if queue.size == 0:
        queue.heap[0].time = math.inf


@routine
def _lay_out(queue: Ref) -> None:
    """Start a calendar that spans about four times the median wait, so that most of it is used before the next."""
    size = queue.size = _gather(queue)
    _start_calendar(queue)
    span = 4.0 * (_median(queue) - queue.now) if size > _SMALL else 0.0
    if span > 1e-9 * queue.now + 1e-290:
        queue.buckets = _bucket_count(size)
        queue.per_width = queue.buckets / span
        for bucket in range(queue.buckets + 1):
            queue.ends[bucket] = 0
    limit = queue.limit
    for place in range(size):
        _push(queue, queue.heap[place].item, queue.heap[place].time)
    queue.limit = limit
    if queue.heap_size == 0:
        queue.heap[0].time = math.inf


@inline
def _gather(queue: Ref) -> int:
    """Put all entries in the heap's array: from the due times, which drops the stale, unless few items have one."""
    loose, size = queue.heap, 0
    if 8 * queue.size >= queue.items:
        for item in range(queue.items):
            _put(loose[size], queue.records[item * queue.stride].time, item)
            size += loose[size].time <= queue.horizon
        return size
    size, first = queue.heap_size, queue.ready[queue.position]
    while first.time < math.inf:
        _put(loose[size], first.time, first.item)
        size, first = size + 1, first[1]
    for bucket in range(queue.open + 1, queue.buckets + 1):
        size = _unload(queue, bucket, size)
    return size


@inline
def _median(queue: Ref) -> float:
    """Of a sample of the loose entries' times."""
    step, median = queue.size // _SAMPLES, math.inf
    for one in range(_SAMPLES):
        time, rank = queue.heap[one * step].time, 0
        for other in range(_SAMPLES):
            rank += queue.heap[other * step].time <= time
        if 2 * rank > _SAMPLES:
            median = min(median, time)
    return median
