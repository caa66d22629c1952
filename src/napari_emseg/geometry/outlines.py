"""From labels to closed outlines, and back, without loss.

An outline passes through the middle of each edge between a pixel of the object and another
pixel, as in marching squares. So no pixel centre ever lies on a line.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from napari_emseg.geometry.contours import Contour
from napari_emseg.kernels import kernel
from napari_emseg.volume import Array

# Clockwise: along a pixel's top, right, bottom and left edge. Outwards is the entry before.
_ROW_STEP = (0, 1, 0, -1)
_COLUMN_STEP = (1, 0, -1, 0)


@kernel
def _holds(labels: Array, y: int, x: int, label: int) -> bool:
    return 0 <= y < labels.shape[0] and 0 <= x < labels.shape[1] and labels[y, x] == label


@kernel
def _follow(labels: Array, seen: Array, row: int, column: int, doubled: list[int]) -> None:
    """Walk round from a pixel's top edge, and append twice the coordinates of each bend."""
    label, y, x, side = labels[row, column], row, column, 0
    here_y, here_x, came_y, came_x = 2 * y - 1, 2 * x, 0, 0
    while True:
        if side == 0:
            seen[y, x] = True
        ahead_y, ahead_x = y + _ROW_STEP[side], x + _COLUMN_STEP[side]
        out_y, out_x = ahead_y + _ROW_STEP[side - 1], ahead_x + _COLUMN_STEP[side - 1]
        if not _holds(labels, ahead_y, ahead_x, label):
            side = (side + 1) % 4
        elif _holds(labels, out_y, out_x, label):
            y, x, side = out_y, out_x, (side + 3) % 4
        else:
            y, x = ahead_y, ahead_x
        next_y, next_x = 2 * y + _ROW_STEP[side - 1], 2 * x + _COLUMN_STEP[side - 1]
        if next_y - here_y != came_y or next_x - here_x != came_x:
            doubled.append(here_y)
            doubled.append(here_x)
        here_y, here_x, came_y, came_x = next_y, next_x, next_y - here_y, next_x - here_x
        if side == 0 and y == row and x == column:
            return


@kernel
def _trace(labels: Array) -> tuple[Array, Array, Array]:
    """Return all points, where each outline's points end, and a pixel of each outline's object."""
    seen = np.zeros(labels.shape, np.bool_)
    doubled, ends, pixels = [0][:0], [0], [0][:0]
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            if labels[y, x] and (y == 0 or labels[y - 1, x] != labels[y, x]) and not seen[y, x]:
                _follow(labels, seen, y, x, doubled)
                ends.append(len(doubled) // 2)
                pixels.append(y * labels.shape[1] + x)
    points = (np.array(doubled) / 2).astype(np.float32).reshape(-1, 2)
    return points, np.array(ends), np.array(pixels)


def outlines(labels: Array, z: int = 0) -> list[Contour]:
    """Outline every object of a section, and its holes. A contour's group is its label."""
    labels = np.ascontiguousarray(labels.view(np.uint8) if labels.dtype == bool else labels)
    points, ends, pixels = _trace(labels)
    groups = labels.ravel()[pixels].tolist()
    return [
        Contour(points[start:stop], z, True, int(group))
        for (start, stop), group in zip(pairwise(ends.tolist()), groups, strict=True)
    ]


@kernel
def _mark_crossings(points: Array, crossings: Array) -> None:
    rows, columns = crossings.shape
    for index in range(len(points)):
        (y0, x0), (y1, x1) = points[index - 1], points[index]
        if y0 > y1:
            y0, x0, y1, x1 = y1, x1, y0, x0
        for y in range(int(np.ceil(max(y0, 0))), int(np.ceil(min(y1, rows)))):
            x = np.ceil(max(x0 + (y - y0) * (x1 - x0) / (y1 - y0), 0))
            if x < columns:
                crossings[y, int(x)] ^= True


def fill(polygons: Iterable[Array], shape: tuple[int, int]) -> Array:
    """Return the pixels inside closed polygons. Nesting alternates solid and hole, as in IMOD."""
    crossings = np.zeros(shape, bool)
    for points in polygons:
        _mark_crossings(np.asarray(points, np.float64), crossings)
    inside: Array = np.logical_xor.accumulate(crossings, axis=1)
    return inside
