"""Lines that the user draws."""

from __future__ import annotations

import itertools

import numpy as np

from napari_emseg.proofreading.boxes import Point


def line_through(points: list[Point]) -> list[Point]:
    """Return every voxel on the straight lines from each point to the next."""
    line = points[:1]
    for start, end in itertools.pairwise(points):
        steps = np.linspace(start, end, int(np.abs(np.subtract(end, start)).max()) + 1)
        line += [(z, y, x) for z, y, x in np.rint(steps[1:]).astype(int).tolist()]
    return line
