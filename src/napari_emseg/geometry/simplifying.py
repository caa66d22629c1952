"""Smoother contours of fewer points, that stay within a tolerance of the exact ones."""

from __future__ import annotations

import numpy as np

from napari_emseg.kernels import kernel
from napari_emseg.volume import Array

_FOR_SMOOTHING = 0.7  # of the tolerance; the rest is for dropping points


@kernel
def simplified(points: Array, closed: bool, tolerance: float, smooth: bool) -> Array:
    """Return (n, 2) points whose line is nowhere further than `tolerance` from the given one.

    Points are dropped as by Douglas and Peucker (1973). An open line keeps its ends, and a closed
    one stays a polygon.
    """
    line = points.astype(np.float64)
    if len(line) < 3:
        return line
    if closed:
        line = np.concatenate((line, line[:1]))
    if smooth:
        line = _smoothed(_in_short_steps(line), closed, _FOR_SMOOTHING * tolerance)
        tolerance *= 1 - _FOR_SMOOTHING
    keep, last = np.zeros(len(line), np.bool_), len(line) - 1
    keep[0] = keep[last] = True
    # The first splits of a closed line are made whatever the tolerance.
    spans = [(0, last, 2 if closed else 0)]
    while spans:
        start, stop, forced = spans.pop()
        if stop - start > 1:
            furthest, distance = _furthest(line, start, stop)
            if forced or distance > tolerance:
                keep[furthest] = True
                spans.append((start, furthest, max(forced - 1, 0)))
                spans.append((furthest, stop, max(forced - 1, 0)))
    keep[last] = not closed
    return line[np.flatnonzero(keep)]


@kernel
def all_simplified(
    points: Array, ends: Array, tolerance: float, smooth: bool
) -> tuple[Array, Array]:
    """Simplify closed outlines that lie end to end, and return them in the same way."""
    lines, new_ends = [], np.zeros_like(ends)
    for index in range(len(ends) - 1):
        lines.append(simplified(points[ends[index] : ends[index + 1]], True, tolerance, smooth))
        new_ends[index + 1] = new_ends[index] + len(lines[-1])
    joined = np.empty((new_ends[-1], 2), points.dtype)
    for index, line in enumerate(lines):
        for at in range(len(line)):
            joined[new_ends[index] + at, 0] = line[at, 0]
            joined[new_ends[index] + at, 1] = line[at, 1]
    return joined, new_ends


@kernel
def _furthest(line: Array, start: int, stop: int) -> tuple[int, float]:
    """Return the point between two others that is furthest from the segment that joins them."""
    dy, dx = line[stop, 0] - line[start, 0], line[stop, 1] - line[start, 1]
    furthest, largest = start + 1, -1.0
    for at in range(start + 1, stop):
        y, x = line[at, 0] - line[start, 0], line[at, 1] - line[start, 1]
        along = min(max((y * dy + x * dx) / max(dy * dy + dx * dx, 1e-30), 0.0), 1.0)
        squared = (y - along * dy) ** 2 + (x - along * dx) ** 2
        if squared > largest:
            furthest, largest = at, squared
    return furthest, largest**0.5


@kernel
def _in_short_steps(line: Array) -> Array:
    """Add points along a line until they are about a pixel apart."""
    numbers = [line[0, 0], line[0, 1]]
    for at in range(1, len(line)):
        dy, dx = line[at, 0] - line[at - 1, 0], line[at, 1] - line[at - 1, 1]
        steps = max(int(np.hypot(dy, dx) + 0.5), 1)
        for left in range(steps - 1, -1, -1):
            numbers.append(line[at, 0] - dy * left / steps)
            numbers.append(line[at, 1] - dx * left / steps)
    return np.array(numbers).reshape(-1, 2)


@kernel
def _smoothed(line: Array, closed: bool, limit: float) -> Array:
    """Blur, and add back the blur of what was lost, which keeps a curve from shrinking."""
    rounds = int(2 * min(1.5 + 2 * limit, len(line) / 12) ** 2)  # twice the variance
    once = _blurred(line, closed, rounds)
    shift = 2 * once - _blurred(once, closed, rounds) - line
    for at in range(len(line)):
        kept = min(limit / max(np.hypot(shift[at, 0], shift[at, 1]), 1e-30), 1.0)
        line[at, 0] += kept * shift[at, 0]
        line[at, 1] += kept * shift[at, 1]
    return line


@kernel
def _blurred(line: Array, closed: bool, rounds: int) -> Array:
    line, last = line.copy(), len(line) - 1
    for axis in range(2):
        for _ in range(rounds):
            before = line[0, axis]
            if closed:
                line[0, axis] = (line[last - 1, axis] + 2 * before + line[1, axis]) / 4
            for at in range(1, last):
                here = line[at, axis]
                line[at, axis] = (before + 2 * here + line[at + 1, axis]) / 4
                before = here
            if closed:
                line[last, axis] = line[0, axis]
    return line
