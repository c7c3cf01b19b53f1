"""A priority queue of numbered items, whose cost hardly grows with its size.

Each item has one due time, which the owner keeps as the first field of its own records: inf for none.
Items come out in order of (time, number), so nothing else about the queue can change a run.

It is a two-level calendar. An entry is appended to one of about 2√n buckets of time, and a bucket is sorted,
by counting, only when its turn comes. So memory is walked in order. Latecomers to the open bucket wait in a
binary heap, as do all of a small queue. An entry that no longer matches its item's due time is skipped when
it comes up. The calendar is laid out afresh when it is used up or outgrown. Between uses as a heap, the heap's array
also holds loose entries that are yet to be sorted or filed.
"""

from __future__ import annotations

import math

import numpy as np

from ...numerics.arrays import Array
from ...numerics.compiling import inline, routine
from .structs import FLOAT, INT, SHORTS, Memory, Ref, Struct, prefetch

_CHUNK = 32
_SMALL = 24
_SORTED = 1 << 16
_AHEAD = 20
_INBOX = 128

_ENTRY = Struct("Entry", time=FLOAT, item=INT)
_DUE = Struct("Due", time=FLOAT)
QUEUE = Struct(
    "Queue",
    now=FLOAT,  # the due time of the item last taken
    soonest=FLOAT,  # nothing needs doing before this time
    removed=FLOAT,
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
    inbox=_ENTRY,  # entries for later buckets. Filed together, their cache misses overlap
    inbox_size=INT,
    chunks=_ENTRY,  # a bucket is a chain of chunks, newest first
    links=SHORTS,
    spare=INT,  # a chain of chunks to be used again
    unused=INT,
    ends=SHORTS,  # by bucket, the place after its last entry, or 0
    tallies=SHORTS,
)

BYTES_AN_ITEM = 36
MOST_ITEMS = 1_500_000_000
_SAMPLES = 15


def fit_queue(memory: Memory, queue: Array, records: Array, horizon: float) -> None:
    """Give a QUEUE room for all of `records`, whose first field is the due time. What it holds is kept.

    A record's size is a multiple of 8 bytes. Call this again whenever `records` has moved or grown.
    """
    room = len(records) + len(records) // 8 + 4 * _SMALL
    buckets = _bucket_count(room)
    chunks, sorted_ = room // _CHUNK + buckets + 3, min(room, _SORTED)
    memory.fill(queue, heap=np.empty(0), chunks=np.empty(0))  # let go of the old ones first
    entries = {"heap": room + 1, "ready": sorted_ + _AHEAD + 1, "inbox": _INBOX, "chunks": chunks * _CHUNK}
    for name, length in entries.items():
        memory.fill(queue, **{name: np.zeros(length, _ENTRY.dtype)})
    for name, length in {"links": chunks, "ends": buckets + 1, "tallies": 2 * sorted_ + 2}.items():
        memory.fill(queue, **{name: np.zeros(length, np.int32)})
    memory.fill(queue, records=records, stride=records.itemsize // 8, horizon=horizon, room=room)
    memory.fill(queue, size=room, limit=-1, soonest=-math.inf)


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
        if queue.size > queue.limit:
            queue.soonest = -math.inf
        if queue.size <= queue.room:
            _push(queue, item, time)


@inline
def cancel(queue: Ref, item: int) -> None:
    queue.records[item * queue.stride].time = math.inf


@inline
def take(queue: Ref, until: float) -> int:
    """Remove the first item if it is due by `until`, and set `queue.now` to its time. Return it, or else −1."""
    while until >= queue.soonest:
        first = queue.ready[queue.position]
        time, item = first.time, first.item
        if time < queue.heap.time and time <= until and queue.size <= queue.limit:
            _fetch(queue, first[_AHEAD].item)
            queue.position += 1
            queue.soonest = min(first[1].time, queue.heap.time) if first[1].time < math.inf else time
        else:
            item = _take_slowly(queue, until)
            if item < 0:
                break
            time = queue.removed
        queue.size -= 1
        if queue.records[item * queue.stride].time == time:
            cancel(queue, item)
            queue.now = time
            return item
    return -1


@routine
def _take_slowly(queue: Ref, until: float) -> int:
    """Remove the first entry if it is due, wherever it is, and leave its time in `removed`."""
    while queue.size:
        first = queue.ready[queue.position]
        from_heap = before(queue.heap, first.time, first.item)
        first = queue.heap if from_heap else first
        time, item = first.time, first.item
        if queue.size > queue.limit:
            _lay_out(queue)
        elif time == math.inf and _place(queue, until) >= queue.open + 1:
            _open_bucket(queue)
        elif time > until:
            _note_soonest(queue)
            return -1
        else:
            if from_heap:
                pop_heap(queue)
            else:
                queue.position += 1
            _note_soonest(queue)
            queue.removed = time
            return item
    _start_calendar(queue)
    return -1


@inline
def _note_soonest(queue: Ref) -> None:
    queue.soonest = min(queue.heap.time, queue.ready[queue.position].time)
    if queue.soonest == math.inf and queue.buckets:
        queue.soonest = (queue.origin + (queue.open + 1) / queue.per_width) * (1 - 1e-14)


@inline
def _fetch(queue: Ref, item: int) -> None:
    prefetch(queue.records[item * queue.stride])


@inline
def _place(queue: Ref, time: float) -> float:
    return (time - queue.origin) * queue.per_width


@inline
def _bucket(queue: Ref, time: float) -> int:
    return int(min(_place(queue, time), queue.buckets))


@inline
def _bucket_count(size: int) -> int:
    return min(int(2.0 * math.sqrt(size)), size // 4)


@inline
def _push(queue: Ref, item: int, time: float) -> None:
    if _place(queue, time) < queue.open + 1:
        queue.limit -= 1  # so that a calendar which leaves much to the heap does not last
        queue.soonest = min(queue.soonest, time)
        push_heap(queue, item, time)
    else:
        put(queue.inbox[queue.inbox_size], time, item)
        queue.inbox_size += 1
        if queue.inbox_size == _INBOX:
            _file_inbox(queue)


@routine
def _file_inbox(queue: Ref) -> None:
    for place in range(queue.inbox_size):
        prefetch(queue.chunks[queue.ends[_bucket(queue, queue.inbox[place].time)]])
    for place in range(queue.inbox_size):
        _file(queue, queue.inbox[place].item, queue.inbox[place].time)
    queue.inbox_size = 0


@inline
def _file(queue: Ref, item: int, time: float) -> None:
    bucket = _bucket(queue, time)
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
    put(queue.chunks[end], time, item)
    queue.ends[bucket] = end + 1


@routine
def _unload(queue: Ref, bucket: int, size: int) -> int:
    """Move a bucket's entries to the heap's array, unordered, after the first `size`. Return the new size."""
    end, loose = np.int64(queue.ends[bucket]), queue.heap
    while end:
        chunk = (end - 1) // _CHUNK
        for place in range(queue.links[chunk] - _CHUNK, queue.links[chunk], 4):
            prefetch(queue.chunks[place])
        for place in range(chunk * _CHUNK, end):
            put(loose[size], queue.chunks[place].time, queue.chunks[place].item)
            size += 1
        end = np.int64(queue.links[chunk])
        queue.links[chunk] = queue.spare
        queue.spare = chunk
    queue.ends[bucket] = 0
    return size


@routine
def _open_bucket(queue: Ref) -> None:
    """Sort the next bucket into `ready`. The heap and the open bucket must be empty."""
    if queue.open + 1 >= queue.buckets:
        queue.now = max(queue.now, queue.origin + queue.buckets / queue.per_width)
        queue.limit = -1
        return
    _file_inbox(queue)
    queue.open += 1
    size = _unload(queue, queue.open, 0)
    queue.position = 0
    if size <= _SORTED and sort_bucket(queue, size):
        queue.ready[size].time = queue.heap[0].time = math.inf
        for place in range(min(size, _AHEAD)):
            _fetch(queue, queue.ready[place].item)
    else:
        queue.ready[0].time = math.inf
        for place in range(size):
            push_heap(queue, queue.heap[place].item, queue.heap[place].time)


@inline
def _start_calendar(queue: Ref) -> None:
    queue.heap_size = queue.position = queue.open = queue.spare = queue.buckets = queue.inbox_size = 0
    queue.origin, queue.per_width, queue.unused = queue.now, 0.0, 1
    queue.limit = min(4 * queue.size + 4 * _SMALL, queue.room)
    queue.ready[0].time = math.inf
    if queue.size == 0:
        queue.heap[0].time = queue.soonest = math.inf


@routine
def _lay_out(queue: Ref) -> None:
    """Start a calendar that spans several times the median wait, so that most entries are filed only once."""
    size = queue.size = _gather(queue)
    _start_calendar(queue)
    span = 8.0 * (median_time(queue) - queue.now) if size > _SMALL else 0.0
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
            put(loose[size], queue.records[item * queue.stride].time, item)
            size += loose[size].time <= queue.horizon
        return size
    _file_inbox(queue)
    size, first = queue.heap_size, queue.ready[queue.position]
    while first.time < math.inf:
        put(loose[size], first.time, first.item)
        size, first = size + 1, first[1]
    for bucket in range(queue.open + 1, queue.buckets + 1):
        size = _unload(queue, bucket, size)
    return size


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
    """Sort the loose entries into `ready`, by counting and then insertion. Return False if they are too bunched."""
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
    """Return the median of a sample of the loose entries' times."""
    step, median = queue.size // _SAMPLES, math.inf
    for one in range(_SAMPLES):
        time, rank = queue.heap[one * step].time, 0
        for other in range(_SAMPLES):
            rank += queue.heap[other * step].time <= time
        if 2 * rank > _SAMPLES:
            median = min(median, time)
    return median
