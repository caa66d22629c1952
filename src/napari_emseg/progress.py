"""Progress and cancelling, as one plain callback."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

Progress: TypeAlias = Callable[[float], None]
"""Called now and then with the share done, from any thread. It cancels by raising `Cancelled`."""


def silent(share: float) -> None:
    """Ignore progress."""


def portion(progress: Progress, start: float, stop: float) -> Progress:
    """Return the callback for a part of the work."""
    return lambda share: progress(start + share * (stop - start))
