"""From edge pixels to ordered lists of points.

Two pixels are linked if they share a side, or a corner that no third edge pixel connects them
round. So a staircase is a plain line, and not a row of junctions.
"""

from __future__ import annotations

from itertools import pairwise

import cv2
import numpy as np

from napari_emseg.geometry.contours import Contour
from napari_emseg.kernels import kernel
from napari_emseg.volume import Array


@kernel
def _steps(width: int) -> Array:
    """Return the offsets of the eight neighbours, clockwise. The odd ones are corners."""
    return np.array([1, width + 1, width, width - 1, -1, -width - 1, -width, -width + 1])


@kernel
def _links(edges: Array, pixels: Array, steps: Array) -> tuple[Array, Array]:
    """Return a bit for each direction in which a pixel is linked, and the number of its links."""
    links, degrees = np.zeros(edges.size, np.uint8), np.zeros(edges.size, np.uint8)
    for at in pixels:
        for way in range(8):
            detour = way % 2 == 1 and (edges[at + steps[way - 1]] or edges[at + steps[way - 7]])
            if edges[at + steps[way]] and not detour:
                links[at] |= 1 << way
                degrees[at] += 1
    return links, degrees


@kernel
def _walk(start: int, links: Array, degrees: Array, steps: Array, path: list[int]) -> bool:
    """Use up links as far as an end or a junction. Return whether that is the start again."""
    at = start
    while True:
        path.append(at)
        way = 0
        while not links[at] >> way & 1:
            way += 1
        links[at] ^= 1 << way
        at += steps[way]
        links[at] ^= 1 << (way + 4) % 8
        if at == start:
            return True
        if degrees[at] != 2:
            path.append(at)
            return False


@kernel
def _trace(edges: Array, width: int) -> tuple[Array, Array, Array, Array]:
    """Return all lists' pixels, where each list stops, which are closed, and each pixel's links."""
    steps = _steps(width)
    pixels: Array = np.flatnonzero(edges)
    links, degrees = _links(edges, pixels, steps)
    path, stops, closed = [0][:0], [0], [False][:0]
    for rings in (False, True):  # only rings are left once ends and junctions have been tried
        for at in pixels:
            if degrees[at] == 0 and not rings:
                path.append(at)
                closed.append(False)
                stops.append(len(path))
            while links[at] and (rings or degrees[at] != 2):
                closed.append(_walk(at, links, degrees, steps, path))
                stops.append(len(path))
    found = np.array(path)
    return found, np.array(stops), np.array(closed), degrees[found]


def _traced(edges: Array) -> tuple[Array, Array, Array, Array]:
    width = edges.shape[1] + 2
    path, stops, closed, degrees = _trace(np.pad(edges != 0, 1).ravel(), width)
    return np.column_stack(np.divmod(path, width)) - 1, stops, closed, degrees


def edge_lists(edges: Array) -> list[Contour]:
    """Link every edge pixel into a list that is closed, or ends at free ends and junctions.

    A junction belongs to all the lists that meet there.
    """
    points, stops, closed, _ = _traced(edges)
    points = points.astype(np.float32)
    return [
        Contour(points[start:stop], 0, ring)
        for (start, stop), ring in zip(pairwise(stops.tolist()), closed.tolist(), strict=True)
    ]


def without_spurs(edges: Array, longest: int) -> Array:
    """Remove the branches of at most `longest` pixels that lead from a junction to a free end."""
    points, stops, _, degrees = _traced(edges)
    ends, sizes = np.sort([degrees[stops[:-1]], degrees[stops[1:] - 1]], axis=0), np.diff(stops)
    spurs = (ends[0] == 1) & (ends[1] > 2) & (sizes - 1 <= longest)
    kept: Array = edges != 0
    kept[*points[np.repeat(spurs, sizes) & (degrees <= 2)].T] = False
    return kept


def bridged(edges: Array, widest: int) -> Array:
    """Draw a line between free ends with at most `widest` pixels between them, nearest first."""
    from scipy.spatial import KDTree

    points, stops, _, degrees = _traced(edges)
    at = np.flatnonzero(degrees == 1)
    ends, owners = points[at], np.searchsorted(stops, at, side="right") - 1
    pairs = KDTree(ends).query_pairs(widest + 1.5, output_type="ndarray")
    # The two ends of a short stroke are near each other without any gap.
    stroke = np.diff(stops)[owners[pairs[:, 0]]] <= 2 * (widest + 2)
    pairs = pairs[~(stroke & (owners[pairs[:, 0]] == owners[pairs[:, 1]]))]
    gaps = np.square(ends[pairs[:, 0]] - ends[pairs[:, 1]]).sum(axis=1)
    joined, used = (edges != 0).view(np.uint8), set[int]()
    for pair in pairs[np.lexsort((*pairs.T, gaps))].tolist():
        if used.isdisjoint(pair):
            used.update(pair)
            cv2.line(joined, *ends[pair, ::-1].tolist(), 1)
    return np.asarray(joined.view(bool))
