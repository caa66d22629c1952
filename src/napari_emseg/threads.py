"""Sharing the cores between slabs, so that no library starts a thread a core for each of them."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_here = threading.local()
_lock = threading.Lock()
_limits = ExitStack()
_users = 0


def cores() -> int:
    """Return how many cores this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def allowed() -> int:
    """Return how many threads the calling code may use. Size every pool and network by it."""
    return getattr(_here, "threads", None) or cores()


@contextmanager
def limited(threads: int) -> Iterator[None]:
    """Hold the calling thread to a share of the cores.

    OpenCV and BLAS have one setting for the whole process. It returns when the last user leaves.
    """
    global _users
    with _lock:
        if not _users:
            _limit_libraries(threads)
        _users += 1
    before, _here.threads = getattr(_here, "threads", None), threads
    try:
        yield
    finally:
        _here.threads = before
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()


def _limit_libraries(threads: int) -> None:
    import cv2
    from threadpoolctl import threadpool_limits

    if threads < cv2.getNumThreads():
        _limits.callback(cv2.setNumThreads, cv2.getNumThreads())
        cv2.setNumThreads(threads)
    if threads < cores():
        _limits.enter_context(threadpool_limits(threads, "blas"))
        _limits.callback(_release_torch)


def _release_torch() -> None:
    """Torch hands its last setting on to every new thread, such as that of a training."""
    if set_threads := getattr(sys.modules.get("torch"), "set_num_threads", None):
        set_threads(int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0] or cores()))
