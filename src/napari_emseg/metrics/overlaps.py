"""The table of how two labellings overlap."""

from __future__ import annotations

import cv2
import numpy as np

from napari_emseg.volume import Array


def segments(mask: Array) -> Array:
    """Number the 4-connected pieces of a boolean section from 1."""
    pixels = np.ascontiguousarray(mask).view(np.uint8)
    pieces: Array = cv2.connectedComponents(pixels, connectivity=4)[1]
    return pieces


def overlaps(first: Array, second: Array) -> Array:
    """Return a row (first label, second label, pixels) for each pair that occurs, 0 included."""
    first, second = first.ravel(), second.ravel()
    starts = _run_starts(first, second)
    runs = first[starts], second[starts], np.diff(starts, append=first.size)
    return summed(np.stack(runs, axis=1, dtype=np.int64, casting="unsafe"))


def summed(table: Array) -> Array:
    """Add up the rows of such a table that are about the same pair."""
    if not len(table):
        return table
    table = table[np.lexsort((table[:, 1], table[:, 0]))]
    starts = _run_starts(table[:, 0], table[:, 1])
    return np.column_stack([table[starts, :2], np.add.reduceat(table[:, 2], starts)])


def _run_starts(first: Array, second: Array) -> Array:
    changes = np.ones(first.size, bool)
    changes[1:] = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
    return np.flatnonzero(changes)
