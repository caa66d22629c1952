"""Numbering objects through a stack that is never in memory as a whole.

A joining stage numbers the pieces of each section. A small survey of every section is all that
it then needs to give each piece its object, so the result cannot depend on the size of a slab.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from napari_emseg.errors import EmsegError
from napari_emseg.kernels import kernel
from napari_emseg.volume import Array, label_dtype

_LARGEST = 2**32 - 1


@dataclass(frozen=True, eq=False)
class Survey:
    """The pieces of one section. Piece n is at index n - 1.

    `overlaps` has a row (index in the section before, index here, shared pixels) for each pair.
    """

    areas: Array
    centres: Array
    overlaps: Array


@kernel
def _moments(pieces: Array, count: int) -> Array:
    sums = np.zeros((count + 1, 3), np.int64)
    for y in range(pieces.shape[0]):
        for x in range(pieces.shape[1]):
            piece = pieces[y, x]
            if piece:
                sums[piece, 0] += 1
                sums[piece, 1] += y
                sums[piece, 2] += x
    return sums[1:]


@kernel
def _shared_runs(before: Array, here: Array, count: int) -> tuple[Array, Array]:
    """Return the pair and the length of each run of pixels that two pieces share."""
    pairs, lengths = np.empty(here.size, np.int64), np.empty(here.size, np.int64)
    runs = 0
    for index in range(here.size):
        if before[index] and here[index]:
            pair = (np.int64(before[index]) - 1) * count + np.int64(here[index]) - 1
            if runs == 0 or pairs[runs - 1] != pair:
                pairs[runs], lengths[runs] = pair, 0
                runs += 1
            lengths[runs - 1] += 1
    return pairs[:runs], lengths[:runs]


def survey(pieces: Array, before: Array | None = None) -> Survey:
    """Survey a section's pieces, and their overlaps with those of the section before."""
    pieces = np.ascontiguousarray(pieces, np.int32)
    count = int(pieces.max())
    sums = _moments(pieces, count)
    overlaps = np.empty((0, 3), np.int32)
    if before is not None and count:
        runs, lengths = _shared_runs(np.asarray(before, np.int32).ravel(), pieces.ravel(), count)
        pairs, which = np.unique(runs, return_inverse=True)
        columns = [*np.divmod(pairs, count), np.bincount(which, lengths, len(pairs))]
        overlaps = np.column_stack(columns).astype(np.int32)
    centres = (sums[:, 1:] / np.maximum(sums[:, :1], 1)).astype(np.float32)
    return Survey(sums[:, 0].astype(np.int32), centres, overlaps)


@kernel
def _root(parents: Array, start: int) -> int:
    while parents[start] != start:
        parents[start] = parents[parents[start]]
        start = parents[start]
    return start


@kernel
def _attach(
    parents: Array, sizes: Array, count: int, before: Array, links: Array, areas: Array
) -> tuple[Array, int]:
    """Give each piece the start of an object: that of a linked piece, or a new one.

    Starts that meet become one tree, whose root is the earliest. Entry 0 is the background.
    """
    here = np.zeros(len(areas) + 1, np.uint32)
    for link in range(len(links)):
        root, piece = _root(parents, np.int64(before[links[link, 0] + 1])), links[link, 1] + 1
        other = _root(parents, np.int64(here[piece])) if here[piece] else root
        here[piece] = parents[max(root, other)] = min(root, other)
    for piece in range(1, len(here)):
        if not here[piece] and areas[piece - 1]:
            here[piece] = parents[count] = count
            count += 1
        sizes[here[piece]] = min(np.int64(sizes[here[piece]]) + areas[piece - 1], _LARGEST)
    return here, count


@kernel
def _number_roots(parents: Array, sizes: Array, min_size: int) -> int:
    """Replace each start's parent by its object's number. Return the number of objects."""
    for start in range(len(parents) - 1, 0, -1):
        if parents[start] != start:
            sizes[parents[start]] = min(np.int64(sizes[parents[start]]) + sizes[start], _LARGEST)
    objects = 0
    for start in range(1, len(parents)):
        if parents[start] != start:
            parents[start] = parents[parents[start]]
        elif sizes[start] >= min_size:
            objects += 1
            parents[start] = objects
        else:
            parents[start] = 0
    return objects


def number_objects(
    surveys: Iterable[Survey], links: Iterable[Array], min_size: int = 1
) -> list[Array]:
    """Give linked pieces one number, in the order of first appearance.

    `links` holds, for each section, rows of (index in the section before, index here). Objects
    of fewer than `min_size` voxels get 0. Returns each section's table from piece to object.

    Both are read once, in step. Only 4 bytes a piece and 8 for each that starts an object are kept.
    """
    parents, sizes, count = np.zeros(1, np.uint32), np.zeros(1, np.uint32), 1
    tables: list[Array] = []
    for section, linked in zip(surveys, links, strict=True):
        areas = np.ascontiguousarray(section.areas, np.int64)
        if (needed := count + len(areas)) > _LARGEST:
            raise EmsegError("There are over 4 billion objects. Remove small pieces first.")
        if needed > len(parents):
            parents.resize(needed + needed // 8, refcheck=False)
            sizes.resize(len(parents), refcheck=False)
        before = tables[-1] if tables else parents[:0].copy()
        pairs = np.array(linked[:, :2] if tables else np.empty((0, 2)), np.int64, order="C")
        if len(pairs):  # the kernel checks no bounds
            assert 0 <= pairs.min() <= pairs[:, 0].max() < len(before) - 1
            pairs = pairs[(before[pairs[:, 0] + 1] > 0) & (areas[pairs[:, 1]] > 0)]
        here, count = _attach(parents, sizes, count, before, pairs, areas)
        tables.append(here)
    dtype = label_dtype(_number_roots(parents[:count], sizes[:count], int(min_size)))
    for z, starts in enumerate(tables):
        tables[z] = parents[starts].astype(dtype)
    return tables
