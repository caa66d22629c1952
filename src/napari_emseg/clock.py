"""How long work takes, in words."""

from __future__ import annotations

import time
from collections.abc import Callable

_FIRST_GUESS = 2.0  # seconds


def as_duration(seconds: float) -> str:
    """Word a time span."""
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{max(rest, 1)} s"


class Clock:
    """Estimates the time left from the rate since the work first moved, so without its start-up."""

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self._now = now
        self._marks: list[tuple[float, float]] = []

    def left(self, share: float) -> str:
        """Return the estimate, or nothing while it is too early for one."""
        now = self._now()
        if share > 0 and (not self._marks or share > self._marks[-1][1]):
            self._marks[1:] = [(now, share)]
        if len(self._marks) < 2:
            return ""
        (began, first), (moved, last) = self._marks
        if moved - began < _FIRST_GUESS or last >= 1:
            return ""
        left = (1 - last) * (moved - began) / (last - first) - (now - moved)
        return f"about {as_duration(max(left, 0))} left"
