"""Numbering objects through a stack that is never in memory as a whole.

A joining stage numbers the pieces of each section. A small survey of every section is all that
it then needs to give each piece its object, so the result cannot depend on the size of a slab.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_emseg.kernels import kernel
from napari_emseg.volume import Array, label_dtype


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


def number_objects(surveys: list[Survey], links: list[Array], min_size: int = 1) -> list[Array]:
    """Give linked pieces one number, in the order of first appearance.

    `links` holds, for each section, rows of (index in the section before, index here). Objects
    of fewer than `min_size` voxels get 0. Returns each section's table from piece to object.
    """
    from scipy.sparse import coo_array, csgraph

    starts = np.cumsum([0, *(len(section.areas) for section in surveys)])
    total = int(starts[-1])
    edges = np.concatenate(
        [np.empty((0, 2), np.int64)]
        + [links[z][:, :2] + starts[z - 1 : z + 1] for z in range(1, len(surveys))]
    )
    graph = coo_array((np.ones(len(edges), bool), tuple(edges.T)), shape=(total, total))
    objects = csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(objects, np.concatenate([section.areas for section in surveys]))
    kept = sizes >= max(min_size, 1)
    numbers = (np.cumsum(kept) * kept).astype(label_dtype(kept.sum()))[objects]
    return [np.insert(part, 0, 0) for part in np.split(numbers, starts[1:-1])]
