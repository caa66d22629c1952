"""Closed surfaces of labels, a slab at a time.

This is marching cubes (Lorensen and Cline 1987) with two changes that scikit-image's lacks. The
pieces of neighbouring slabs share their vertices, so a stack of any depth gives one watertight
mesh. And between two sections a vertex lies where the distances to their two outlines put it, so
that thick sections give slopes in place of stairs.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

from napari_emseg.geometry.cube_cases import EDGES, triangles_by_case
from napari_emseg.geometry.figures import Mesh
from napari_emseg.geometry.meshes import smoothed
from napari_emseg.geometry.outlines import trace
from napari_emseg.kernels import kernel
from napari_emseg.volume import Array

_MARGIN = 2
_SLACK, _SLACK_WHERE_THIN = 0.6, 0.1  # voxels; smoothing must not wipe out a sheet or a gap
_CAP_WIDTH = 3  # section thicknesses, over which the end of an object rises to half a section


class Slab(NamedTuple):
    """The cubes from section `first` on. `sections` has one more than they touch at each end."""

    first: int
    sections: Sequence[Array]


class Piece(NamedTuple):
    """Part of a surface. A vertex is z, y, x and its slack.

    An index in `faces` that is beyond the vertices goes on into those of the next piece.
    """

    vertices: Array
    faces: Array
    voxels: int

    def packed(self) -> Array:
        """Return it as words of four bytes."""
        head = np.array([len(self.vertices), len(self.faces), self.voxels], np.int64)
        return np.concatenate([part.ravel().view(np.uint32) for part in (head, *self[:2])])


def slabs(sections: Iterable[Array], depth: int) -> Iterator[Slab]:
    """Cut a stack, with empty sections round it, into slabs of `depth` layers of cubes."""
    stream = iter(sections)
    start = next(stream)
    empty = [np.zeros_like(start)] * 2
    stream = itertools.chain([start], stream, empty)
    first, window = -1, [*empty, next(stream)]
    while more := list(itertools.islice(stream, depth)):
        window = [*window[-3:], *more]
        yield Slab(first, window)
        first += depth


def pieces(slab: Slab, z_scale: float) -> list[tuple[np.generic, Piece]]:
    """Return each label of a slab, with its piece of surface."""
    found = []
    for label, (top, left, front), (bottom, right, back) in _boxes(slab.sections[1:-1]):
        # Counted in `slab.sections`: the cubes reach one section further, and slack two.
        front, back = max(front - 1, 0), min(back + 3, len(slab.sections))
        size = back - front, bottom - top + 2 * _MARGIN, right - left + 2 * _MARGIN
        mask = np.zeros(size, np.uint8)
        for target, section in zip(mask, slab.sections[front:back], strict=True):
            target[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] = section[top:bottom, left:right] == label
        vertices, faces = _march(mask, _heights(mask, z_scale), EDGES, triangles_by_case())
        vertices[:, :3] += slab.first - 1 + front, top - _MARGIN, left - _MARGIN
        found.append((label, Piece(vertices, faces, int(np.count_nonzero(mask[1:-2])))))
    return found


def joined(blocks: Iterable[bytes]) -> Mesh:
    """Join the packed pieces of one label, in order, into a smooth mesh of its voxels' volume."""
    vertices, faces, voxels, count = [], [], 0, 0
    for block in blocks:
        words = np.frombuffer(block, np.int32)
        while len(words):
            own, triangles, more = words[:6].copy().view(np.int64).tolist()
            middle, end = 6 + 4 * own, 6 + 4 * own + 3 * triangles
            vertices.append(words[6:middle].view(np.float32).reshape(-1, 4))
            faces.append(words[middle:end].reshape(-1, 3) + np.int32(count))
            words, voxels, count = words[end:], voxels + more, count + own
    rough = np.concatenate(vertices)
    return smoothed(Mesh(rough[:, :3], np.concatenate(faces)), rough[:, 3], voxels)


def _boxes(sections: Sequence[Array]) -> Iterator[tuple[np.generic, list[int], list[int]]]:
    """Yield each label, with the first row, column and section that it has, and the ends."""
    labels: list[Array] = []
    lows: list[Array] = []
    highs: list[Array] = []
    for z, section in enumerate(sections):
        points, ends, found = trace(section)
        if len(found):
            labels.append(found)
            for corners, extreme, step in (lows, np.minimum, 0), (highs, np.maximum, 1):
                rims = extreme.reduceat(points, ends[:-1]) + 0.5
                corners.append(np.column_stack([rims, np.full(len(found), z + step)]).astype(int))
    if labels:
        order = np.argsort(every := np.concatenate(labels))
        unique, firsts = np.unique(every[order], return_index=True)
        starts = np.minimum.reduceat(np.concatenate(lows)[order], firsts).tolist()
        stops = np.maximum.reduceat(np.concatenate(highs)[order], firsts).tolist()
        yield from zip(unique, starts, stops, strict=True)


def _heights(mask: Array, z_scale: float) -> Array:
    """Return how far above each voxel the surface passes, where the next section differs."""
    heights = np.empty(mask.shape, np.float32)
    distance = functools.partial(cv2.distanceTransform, distanceType=cv2.DIST_L2, maskSize=5)

    def survey(section: Array) -> tuple[Array, int, Array]:
        count, parts = cv2.connectedComponents(section, connectivity=4)
        return parts, count, distance(section) + distance(1 - section) - np.float32(0.5)

    for z, (below, above) in enumerate(itertools.pairwise(map(survey, mask[1:-1])), 1):
        _reach(*below, above[0], above[2], _CAP_WIDTH * float(z_scale), True, heights[z])
        _reach(*above, below[0], below[2], _CAP_WIDTH * float(z_scale), False, heights[z])
    return heights


@kernel
def _reach(
    parts: Array,
    count: int,
    depth: Array,
    next_parts: Array,
    next_depth: Array,
    cap_width: float,
    upwards: bool,
    heights: Array,
) -> None:
    """Set how far a section's pixels reach towards the next, where they are not continued."""
    peak, continued = np.zeros(count, np.float32), np.zeros(count, np.bool_)
    rows, columns = parts.shape
    for y in range(rows):
        for x in range(columns):
            part = parts[y, x]
            if part:
                peak[part] = max(peak[part], depth[y, x])
                continued[part] = continued[part] or next_parts[y, x] != 0
    for y in range(rows):
        for x in range(columns):
            part = parts[y, x]
            if part and not next_parts[y, x]:
                if continued[part]:
                    reach = min(max(depth[y, x] / (depth[y, x] + next_depth[y, x]), 0.02), 0.98)
                else:
                    share = min(depth[y, x] / min(peak[part], cap_width), 1.0)
                    reach = 0.5 * share * (2 - share)
                heights[y, x] = reach if upwards else 1 - reach


@kernel
def _slack(before: int, first: int, second: int, after: int) -> float:
    return _SLACK if before == first and second == after else _SLACK_WHERE_THIN


@kernel
def _march(mask: Array, heights: Array, edges: Array, cases: Array) -> tuple[Array, Array]:
    """Number the vertices section by section, so that any slab numbers a shared section alike."""
    depth, rows, columns = mask.shape
    numbers = np.empty((2, 3, rows, columns), np.int32)  # by section, axis, and an edge's start
    vertices, faces, own = [np.float32(0)][:0], [np.int32(0)][:0], 0
    for z in range(1, depth - 1):
        here, at, own = mask[z], numbers[z % 2], len(vertices) // 4
        for y in range(1, rows - 2):
            for x in range(1, columns - 2):
                if here[y, x] != here[y + 1, x]:
                    at[1, y, x] = len(vertices) // 4
                    slack = _slack(here[y - 1, x], here[y, x], here[y + 1, x], here[y + 2, x])
                    _append(vertices, z, y + 0.5, x, slack)
                if here[y, x] != here[y, x + 1]:
                    at[2, y, x] = len(vertices) // 4
                    slack = _slack(here[y, x - 1], here[y, x], here[y, x + 1], here[y, x + 2])
                    _append(vertices, z, y, x + 0.5, slack)
        if z > 1:
            _join_layer(mask[z - 1], here, numbers, z - 1, edges, cases, faces)
        if z < depth - 2:
            above = mask[z + 1]
            for y in range(1, rows - 2):
                for x in range(1, columns - 2):
                    if here[y, x] != above[y, x]:
                        at[0, y, x] = len(vertices) // 4
                        slack = _slack(
                            mask[z - 1, y, x], here[y, x], above[y, x], mask[z + 2, y, x]
                        )
                        _append(vertices, z + heights[z, y, x], y, x, slack)
    return np.array(vertices).reshape(-1, 4)[:own], np.array(faces).reshape(-1, 3)


@kernel
def _append(vertices: list[np.float32], z: float, y: float, x: float, slack: float) -> None:
    vertices.append(np.float32(z))
    vertices.append(np.float32(y))
    vertices.append(np.float32(x))
    vertices.append(np.float32(slack))


@kernel
def _join_layer(
    below: Array, above: Array, numbers: Array, z: int, edges: Array, cases: Array, faces: list[Any]
) -> None:
    for y in range(1, below.shape[0] - 2):
        left = np.int64(0)
        for x in range(2, below.shape[1] - 1):
            bits = below[y, x] | below[y + 1, x] << 2 | above[y, x] << 4 | above[y + 1, x] << 6
            case, left = left | np.int64(bits) << 1, np.int64(bits)
            if 0 < case < 255:
                for corner in range(cases.shape[1]):
                    edge = cases[case, corner]
                    if edge < 0:
                        break
                    dz, dy, dx = edges[edge, 1], edges[edge, 2], edges[edge, 3]
                    faces.append(numbers[(z + dz) % 2, edges[edge, 0], y + dy, x - 1 + dx])
