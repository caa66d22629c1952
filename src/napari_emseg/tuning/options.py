"""What a user asks of the tuner."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

from napari_emseg.errors import EmsegError


@dataclass(frozen=True)
class Options:
    """See `tuner.tune`. With `until`, only the stages up to that one are scored and changed."""

    metric: str = "f1"
    seconds: float = 30
    trials: int | None = None
    seed: int = 0
    locked: Collection[str] = ()
    chains: int = 1
    until: str | None = None

    def __post_init__(self) -> None:
        if not 0 < self.seconds < math.inf:
            raise EmsegError(f"The time for tuning is a number above 0, not {self.seconds:g}.")
        if self.seed < 0 or (self.trials or 0) < 0:
            raise EmsegError("Neither the seed nor the number of trials can be negative.")
        if self.chains not in (1, 3, 5, 7, 9):
            raise EmsegError(f"A vote needs 3, 5, 7 or 9 chains, not {self.chains}.")
