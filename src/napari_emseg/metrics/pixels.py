"""Scores that count pixels, with the structure as the positive class."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_emseg.volume import Array

NAMES = ("precision", "recall", "f1", "iou", "overall_iou")

_SURELY_OPPOSED = -0.2  # Matthews correlation


@dataclass(frozen=True)
class Counts:
    """True and false positives and negatives. Add those of sections to pool them.

    A ratio of nothing to nothing is 1 where the result is right, and 0 where it is not.
    """

    tp: int = 0
    fp: int = 0
    fn: int = 0
    tn: int = 0

    def __add__(self, other: Counts) -> Counts:
        return Counts(
            self.tp + other.tp, self.fp + other.fp, self.fn + other.fn, self.tn + other.tn
        )

    @property
    def total(self) -> int:
        """How many pixels were counted."""
        return self.tp + self.fp + self.fn + self.tn

    @property
    def precision(self) -> float:
        """The share of what was found that is right."""
        return self._share(self.tp, self.tp + self.fp)

    @property
    def recall(self) -> float:
        """The share of the structure that was found."""
        return self._share(self.tp, self.tp + self.fn)

    @property
    def f1(self) -> float:
        """The harmonic mean of precision and recall, also known as Dice."""
        return self._share(2 * self.tp, 2 * self.tp + self.fp + self.fn)

    @property
    def iou(self) -> float:
        """The foreground's intersection over union."""
        return self._share(self.tp, self.tp + self.fp + self.fn)

    @property
    def overall_iou(self) -> float:
        """The mean of the foreground's and the background's IoU."""
        return (self.iou + self.background.iou) / 2

    @property
    def background(self) -> Counts:
        """The same pixels, with the background as the positive class."""
        return Counts(self.tn, self.fn, self.fp, self.tp)

    @property
    def looks_inverted(self) -> bool:
        """Whether the result agrees clearly better with the opposite of the truth."""
        tp, fp, fn, tn = self.tp, self.fp, self.fn, self.tn
        spread = math.sqrt((tp + fp) * (tp + fn) * (tn + fp) * (tn + fn))
        return tp * tn - fp * fn < _SURELY_OPPOSED * spread

    def scores(self) -> dict[str, float]:
        """Return every score by its name."""
        return {name: getattr(self, name) for name in NAMES}

    def _share(self, part: int, whole: int) -> float:
        return part / whole if whole else float(self.fp + self.fn == 0)


def count(found: Array, structure: Array, known: Array | None = None) -> Counts:
    """Compare two boolean masks of any one shape, where `known` is true."""
    total = found.size
    if known is not None:
        found, structure, total = found & known, structure & known, int(np.count_nonzero(known))
    tp, chosen, wanted = (int(np.count_nonzero(m)) for m in (found & structure, found, structure))
    return Counts(tp, chosen - tp, wanted - tp, total - chosen - wanted + tp)
