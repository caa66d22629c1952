"""From labels to closed outlines, and back, without loss.

An outline passes through the middle of each edge between a pixel of the object and another
pixel, as in marching squares. So no pixel centre ever lies on a line.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_emseg.geometry.contours import Contour
from napari_emseg.kernels import kernel
from napari_emseg.volume import Array

# Clockwise: along a pixel's top, right, bottom and left edge. Outwards is the entry before.
_ROW_STEP = (0, 1, 0, -1)
_COLUMN_STEP = (1, 0, -1, 0)
_NESTED = 0.9  # a hole that was traced by hand may poke out a little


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
    nothing = np.zeros(labels.shape[1], labels.dtype)
    for y in range(labels.shape[0]):
        row = labels[y]
        above = labels[y - 1].copy() if y else nothing
        for x in range(len(row)):
            if row[x] != above[x] and row[x] and not seen[y, x]:
                _follow(labels, seen, y, x, doubled)
                ends.append(len(doubled) // 2)
                pixels.append(y * labels.shape[1] + x)
    points = (np.array(doubled) / 2).astype(np.float32).reshape(-1, 2)
    return points, np.array(ends), np.array(pixels)


class Traced(NamedTuple):
    """The outlines of a section, end to end. Number i is `points[ends[i] : ends[i + 1]]`."""

    points: Array
    ends: Array
    labels: Array


def trace(labels: Array) -> Traced:
    """Outline every object of a section, and its holes."""
    labels = np.ascontiguousarray(labels.view(np.uint8) if labels.dtype == bool else labels)
    points, ends, pixels = _trace(labels)
    return Traced(points, ends, labels.ravel()[pixels])


def outlines(labels: Array, z: int = 0) -> list[Contour]:
    """Return `trace` as contours. A contour's group is its label."""
    points, ends, groups = trace(labels)
    return [
        Contour(points[start:stop], z, True, int(group))
        for (start, stop), group in zip(pairwise(ends.tolist()), groups.tolist(), strict=True)
    ]


@kernel
def area(points: Array) -> float:
    """Return the area inside a polygon."""
    twice = 0.0
    for index in range(len(points)):
        twice += points[index - 1, 0] * points[index, 1] - points[index, 0] * points[index - 1, 1]
    return abs(twice) / 2


@kernel
def _inside(points: Array, rows: int, columns: int) -> Array:
    """Return the pixels whose centres are inside a polygon."""
    inside = np.zeros((rows, columns), np.bool_)
    for index in range(len(points)):
        (y0, x0), (y1, x1) = points[index - 1], points[index]
        if y0 > y1:
            y0, x0, y1, x1 = y1, x1, y0, x0
        for y in range(int(np.ceil(max(y0, 0))), int(np.ceil(min(y1, rows)))):
            x = np.ceil(max(x0 + (y - y0) * (x1 - x0) / (y1 - y0), 0))
            if x < columns:
                inside[y, int(x)] ^= True
    for y in range(rows):
        for column in range(1, columns):
            inside[y, column] ^= inside[y, column - 1]
    return inside


@kernel
def _add_or_cut(mask: Array, points: Array) -> None:
    """Cut a polygon out of a mask if it lies in it, or nearly so, and else add it."""
    top, left = max(int(points[:, 0].min()), 0), max(int(points[:, 1].min()), 0)
    bottom, right = max(int(points[:, 0].max()) + 1, 0), max(int(points[:, 1].max()) + 1, 0)
    window = mask[top:bottom, left:right]
    inside = _inside(points - np.array([top, left]), window.shape[0], window.shape[1])
    is_hole = (inside & window).sum() > _NESTED * inside.sum()
    for y in range(window.shape[0]):
        for x in range(window.shape[1]):
            if inside[y, x]:
                window[y, x] = not is_hole


def fill(polygons: Iterable[Array], shape: tuple[int, int]) -> Array:
    """Return the pixels inside closed polygons.

    As in IMOD, nesting alternates solid and hole, and polygons that only overlap are joined.
    """
    mask = np.zeros(shape, bool)
    arrays = (np.array(points, np.float64, order="C") for points in polygons if len(points) > 2)
    for points in sorted(arrays, key=area, reverse=True):
        _add_or_cut(mask, points)
    return mask
