"""Recent results, up to a number of bytes."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

_SMALL_ITEM = 1024


def _size(value: Any) -> int:
    if isinstance(value, list):
        return _SMALL_ITEM + sum(_size(item) for item in value)
    return int(getattr(value, "nbytes", _SMALL_ITEM))


class Keeper(Protocol):
    """Something that may keep a value, and may give it back."""

    def get(self, key: Any) -> Any:
        """Return what is kept under a key, or None."""

    def put(self, key: Any, value: Any) -> None:
        """Offer a value."""


class Cache:
    """Drops what was used longest ago. Safe to share between threads."""

    def __init__(self, capacity: int = 768 << 20) -> None:
        self._capacity, self._used = capacity, 0
        self._items: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        """Return what is stored under a key, or None."""
        with self._lock:
            if key not in self._items:
                return None
            self._items.move_to_end(key)
            return self._items[key][0]

    def put(self, key: Hashable, value: Any) -> None:
        """Store a value."""
        size = _size(value)
        with self._lock:
            self._used += size - self._items.pop(key, (None, 0))[1]
            self._items[key] = value, size
            while self._used > self._capacity:
                self._used -= self._items.popitem(last=False)[1][1]

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the stored value, computing it first if need be."""
        boxed = self.get(key)
        if boxed is None:
            boxed = [compute()]
            self.put(key, boxed)
        value: T = boxed[0]
        return value
