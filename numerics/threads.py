"""Keeping BLAS to one thread while sakino works on small matrices, where more threads only wait on each other."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_inside: list[ThreadpoolController] = []
_process_limit = ExitStack()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limits BLAS to one thread. Blocks may nest, and may overlap in any order in several threads.

    Some libraries have one limit for the process: the first block to enter sets it, and the last to leave restores
    it. Others have a limit for each thread, which every block sets and restores for itself.
    """
    blas = ThreadpoolController().select(user_api="blas")
    try:
        with _lock:
            _inside.append(blas)
            if len(_inside) == 1:
                _in_new_thread(lambda: _process_limit.callback(blas.limit(limits=1).restore_original_limits))
        with blas.limit(limits=1):
            yield
    finally:
        with _lock:
            _inside.remove(blas)
            if not _inside:
                _in_new_thread(_process_limit.close)


def _in_new_thread(change: Callable[[], object]) -> None:
    """Makes a change from a thread that then ends, so that only its effect on the whole process lasts."""
    thread = threading.Thread(target=change)
    thread.start()
    thread.join()
