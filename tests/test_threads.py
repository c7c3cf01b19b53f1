"""BLAS has one thread while sakino asks for that, and the user's number afterwards."""

import subprocess
import sys

# In a process of its own, since threadpoolctl may let only the first thread that set a limit change it.
PROGRAM = """
import threading
from concurrent.futures import ThreadPoolExecutor
import numpy
from threadpoolctl import threadpool_info, threadpool_limits
from sakino.numerics.threads import one_blas_thread

def threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

setter = threading.Thread(target=threadpool_limits, args=(3,))
setter.start(), setter.join()
before, one = threads(), {1} if threads() else set()

for leaving in [(0, 1), (1, 0)]:
    pools, blocks = [ThreadPoolExecutor(1) for _ in leaving], [one_blas_thread() for _ in leaving]
    for pool, block in zip(pools, blocks):
        pool.submit(block.__enter__).result()
    for index in leaving:
        assert pools[index].submit(threads).result() == one
        pools[index].submit(blocks[index].__exit__, None, None, None).result()
    assert threads() == pools[0].submit(threads).result() == pools[1].submit(threads).result() == before

try:
    with one_blas_thread():
        with one_blas_thread():
            pass
        assert threads() == one
        raise KeyError
except KeyError:
    assert threads() == before

with threadpool_limits(2):
    outer = threads()
    with one_blas_thread():
        assert threads() == one
    assert threads() == outer
assert threads() == before
"""


def test_blocks_that_nest_overlap_or_fail_leave_blas_as_it_was():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
