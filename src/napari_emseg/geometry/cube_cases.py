"""The triangles of marching cubes, derived so that neighbouring cubes always agree.

Corner (z, y, x) of a cube is bit 4z + 2y + x of its case. Corners of an object that touch only
across a diagonal stay apart, as they do in its outlines.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from napari_emseg.volume import Array

_CORNERS = list(itertools.product((0, 1), repeat=3))

EDGES = np.array([(axis, *at) for axis in range(3) for at in _CORNERS if not at[axis]])
"""Each of the twelve as its axis, and the z, y, x of its start."""

_MIDDLES = [tuple(middle) for middle in (EDGES[:, 1:] + np.eye(3)[EDGES[:, 0]] / 2).tolist()]


@functools.cache
def triangles_by_case() -> Array:
    """Return a row for each case: the edges that its triangles' corners lie on, and then -1."""
    table = np.full((256, 30), -1, np.int8)
    for case in range(256):
        corners = [edge for loop in _loops(case) for edge in _cover(loop)[1]]
        table[case, : len(corners)] = corners
    return table


@functools.cache
def _sides() -> list[list[tuple[int, int]]]:
    """Return the corners of each side, anticlockwise from outside, each with the edge to it."""
    sides = []
    for axis, level in itertools.product(range(3), (0, 1)):
        square = [(0, 0), (1, 0), (1, 1), (0, 1)][:: 1 if level else -1]
        ring = np.roll([(level, *corner) for corner in square], axis, axis=1)
        edges = [_MIDDLES.index(tuple(middle)) for middle in (ring + np.roll(ring, 1, axis=0)) / 2]
        sides.append(list(zip((ring @ (4, 2, 1)).tolist(), edges, strict=True)))
    return sides


def _loops(case: int) -> Iterator[tuple[int, ...]]:
    """Yield the rings of edges in which the surface cuts the sides of a cube."""
    following = {}
    for side in _sides():
        inside = [case >> corner & 1 for corner, _ in side]
        for start in range(4):
            if inside[start] and not inside[start - 1]:
                stop = next(at % 4 for at in range(start, start + 4) if not inside[at % 4])
                following[side[start][1]] = side[stop][1]
    while following:
        loop = [min(following)]
        while (edge := following.pop(loop[-1])) != loop[0]:
            loop.append(edge)
        yield tuple(loop)


@functools.cache
def _cover(loop: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
    """Return the cost and corners of the triangles that span a ring with the shortest cuts."""
    if len(loop) < 3:
        return 0.0, ()
    start, stop = _MIDDLES[loop[0]], _MIDDLES[loop[-1]]
    # A cut along a side of the cube could be made by the neighbouring cube too.
    along_side = any(a == b != 0.5 for a, b in zip(start, stop, strict=True))
    choices = []
    for at in range(1, len(loop) - 1):
        (cost, corners), (more, others) = _cover(loop[: at + 1]), _cover(loop[at:])
        choices.append((cost + more, (*corners, *others, loop[0], loop[at], loop[-1])))
    cost, corners = min(choices)
    return cost + math.dist(start, stop) + 100 * along_side, corners
