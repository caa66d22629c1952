"""The pixels that make a split or a merge, after Jain et al. (2010).

Cells are 4-connected, membranes 8-connected, and beyond the section's edge lies membrane.
"""

from __future__ import annotations

import cv2
import numpy as np

from napari_emseg.kernels import kernel
from napari_emseg.metrics.overlaps import segments
from napari_emseg.volume import Array


def critical_pixels(found_cells: Array, true_cells: Array) -> int:
    """Warp the truth towards the result, and count the differences that split or merge cells."""
    target, warped = (np.pad(cells, 1) for cells in (found_cells, true_cells))
    width = warped.shape[1]
    # Clockwise from the right, so that the even places share a side with the centre.
    ring = np.array([1, width + 1, width, width - 1, -1, -width - 1, -width, 1 - width])
    _warp(warped.ravel(), target.ravel(), ring)
    membranes = cv2.connectedComponents((~warped).view(np.uint8), connectivity=8)[1]
    left = np.flatnonzero(warped != target)
    return _count_critical(left, segments(warped).ravel(), membranes.ravel(), ring)


@kernel
def _ends_arm(cells: Array, pixel: int, ring: Array, side: int) -> bool:
    """Whether a cell touches this side, and does not go on round the corner to the next side."""
    joined = cells[pixel + ring[side + 1]] != 0 and cells[pixel + ring[(side + 2) % 8]] != 0
    return bool(cells[pixel + ring[side]] != 0 and not joined)


@kernel
def _warp(cells: Array, target: Array, ring: Array) -> None:
    """Flip simple pixels, those with exactly one arm of cell around them, until none is left."""
    waiting = cells != target
    size = waiting.sum()
    queue, head, length = np.flatnonzero(waiting), 0, size
    while length:
        pixel = queue[head]
        head, length, waiting[pixel] = (head + 1) % size, length - 1, False
        arms = 0
        for side in range(0, 8, 2):
            arms += _ends_arm(cells, pixel, ring, side)
        if arms == 1:
            cells[pixel] = target[pixel]
            for step in ring:
                other = pixel + step
                if cells[other] != target[other] and not waiting[other]:
                    queue[(head + length) % size], waiting[other] = other, True
                    length += 1


@kernel
def _count_critical(pixels: Array, cells: Array, membranes: Array, ring: Array) -> int:
    """A new cell pixel merges if its arms are different cells.

    A new membrane pixel splits if it closes a loop: two gaps between its arms are one membrane.
    """
    critical, seen = 0, np.empty(4, np.int64)
    for pixel in pixels:
        arms = 0
        for side in range(0, 8, 2):
            if _ends_arm(cells, pixel, ring, side):
                gap = membranes[pixel + ring[side + 1]] or membranes[pixel + ring[(side + 2) % 8]]
                seen[arms] = gap if cells[pixel] else cells[pixel + ring[side]]
                arms += 1
        same = different = False
        for one in range(arms):
            for other in range(one):
                same |= seen[one] == seen[other]
                different |= seen[one] != seen[other]
        critical += same if cells[pixel] else different
    return critical
