"""Keeping glibc from handing a network's large arrays back to the system at every step."""

from __future__ import annotations

import ctypes
import functools
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from malloc.h
_MEGABYTE = 1 << 20


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def keep_freed_memory(megabytes: int = 64) -> None:
    """Reuse so much freed memory, which saves faulting it in again page by page.

    The default is the limit that glibc itself grows towards as large arrays are freed.
    """
    if libc := _glibc():
        libc.mallopt(_MMAP_THRESHOLD, 32 * _MEGABYTE)
        libc.mallopt(_TRIM_THRESHOLD, megabytes * _MEGABYTE)


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Keep all that a training frees while inside, and hand it back afterwards."""
    keep_freed_memory(1024)
    try:
        yield
    finally:
        keep_freed_memory()
        if libc := _glibc():
            libc.malloc_trim(0)
