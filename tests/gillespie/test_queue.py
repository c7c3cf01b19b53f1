import heapq
import math

import numba
import numpy as np
import pytest

from sakino.stochastic.runtime.queue import QUEUE, clear, fit_queue, schedule, take
from sakino.stochastic.runtime.structs import Memory, address

queue_at = QUEUE.caster()


@numba.njit
def _play(place, waits, victims, items, patience):
    """Each item taken is scheduled again, and so is one other, whose first entry goes stale."""
    queue, order, now = queue_at(place), np.full(len(victims), -1), 0.0
    clear(queue)
    for item in range(items):
        schedule(queue, item, waits[item])
    for turn in range(len(victims)):
        order[turn] = take(queue, now + patience)
        now = now + patience if order[turn] < 0 else queue.now
        if order[turn] >= 0:
            schedule(queue, order[turn], now + waits[2 * turn])
        schedule(queue, victims[turn], now + waits[2 * turn + 1])
    return order


def _plainly(waits, victims, items, patience, horizon):
    due, order, now = list(waits[:items]), [], 0.0
    heap = sorted((time, item) for item, time in enumerate(due))
    for turn, victim in enumerate(victims):
        while heap and due[heap[0][1]] != heap[0][0]:
            heapq.heappop(heap)
        now, item = heapq.heappop(heap) if heap and heap[0][0] <= min(now + patience, horizon) else (now + patience, -1)
        order.append(item)
        for again, wait in ((item, waits[2 * turn]), (victim, waits[2 * turn + 1]))[item < 0 :]:
            due[again] = now + wait
            heapq.heappush(heap, (now + wait, again))
    return order


WAITS = {
    "gamma": lambda random, n: random.gamma(4, size=n),
    "ties": lambda random, n: random.integers(0, 3, n).astype(float),
    "every scale": lambda random, n: np.exp(random.uniform(-40, 10, n)),
    "mostly never": lambda random, n: np.where(random.random(n) < 0.95, math.inf, random.random(n)),
}


@pytest.mark.parametrize("waits", WAITS)
@pytest.mark.parametrize("items", [1, 30, 1500])
@pytest.mark.parametrize("patience", [1e-3, 50.0])
def test_items_come_out_as_from_a_plain_heap(waits, items, patience):
    random, memory = np.random.default_rng(items), Memory()
    drawn, victims = WAITS[waits](random, 10_000), random.integers(items, size=5000)
    queue = memory.new(QUEUE)
    fit_queue(memory, queue, np.zeros(items, [("due", float), ("other", int)]), 1e4)
    order = _play(address(queue), drawn, victims, items, patience)
    assert order.tolist() == _plainly(drawn.tolist(), victims.tolist(), items, patience, 1e4)
