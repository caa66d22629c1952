"""Flooding in 3D. The work follows the voxels that are reached, not the box around them."""

from __future__ import annotations

import numpy as np

from napari_emseg.kernels import kernel
from napari_emseg.volume import Array

_LEVELS = 512


@kernel
def connected(mask: Array, z: int, y: int, x: int) -> Array:
    """Return the part of a mask that is connected to one of its voxels through faces."""
    depth, rows, columns = mask.shape
    reached = np.zeros(mask.shape, np.bool_)
    waiting = [(z, y, x)]
    while waiting:
        z, y, first = waiting.pop()
        if reached[z, y, first] or not mask[z, y, first]:
            continue
        stop = first + 1
        while first > 0 and mask[z, y, first - 1]:
            first -= 1
        while stop < columns and mask[z, y, stop]:
            stop += 1
        reached[z, y, first:stop] = True
        for k, j in (z - 1, y), (z + 1, y), (z, y - 1), (z, y + 1):
            if 0 <= k < depth and 0 <= j < rows:
                in_run = False
                for i in range(first, stop):
                    is_new = mask[k, j, i] and not reached[k, j, i]
                    if is_new and not in_run:
                        waiting.append((k, j, i))
                    in_run = is_new
    return reached


def watershed(heights: Array, markers: Array, mask: Array, toll: float) -> Array:
    """Spread markers over a mask, the lowest voxels first. All three arrays are of single bytes.

    Each step from a marker adds `toll` to the height, so that level ground is shared fairly.
    Voxels that no marker reaches are 0.
    """
    # 255 is a wall. One around everything saves the kernel all tests of bounds.
    owners = np.full(np.add(mask.shape, 2), 255, np.uint8)
    inner = owners[1:-1, 1:-1, 1:-1]
    np.copyto(inner, markers, where=mask)
    strides = np.array([sign * stride for stride in owners.strides for sign in (1, -1)])
    _spread(np.pad(heights, 1).ravel(), owners.ravel(), strides, int(np.count_nonzero(mask)), toll)
    return np.asarray(inner * mask)


@kernel
def _spread(heights: Array, owners: Array, strides: Array, count: int, toll: float) -> None:
    # A queue for each level, as linked lists. Entry 0 is the end of a list.
    voxels, steps = np.empty(count + 1, np.int64), np.zeros(count + 1, np.int32)
    after = np.zeros(count + 1, np.int64)
    heads, tails = np.zeros(_LEVELS, np.int64), np.zeros(_LEVELS, np.int64)
    used, is_queued = 0, np.zeros(len(owners), np.bool_)
    for voxel in range(len(owners)):  # only markers at the edge of the unclaimed have work to do
        if owners[voxel] == 0:
            for stride in strides:
                if 0 < owners[voxel + stride] < 255 and not is_queued[voxel + stride]:
                    used += 1
                    voxels[used], after[used], heads[0] = voxel + stride, heads[0], used
                    tails[0], is_queued[voxel + stride] = 1, True
    level = 0
    while level < _LEVELS:
        entry = heads[level]
        if entry == 0:
            level += 1
            continue
        heads[level] = after[entry]
        for stride in strides:
            voxel = voxels[entry] + stride
            if owners[voxel] == 0:
                used += 1
                owners[voxel] = owners[voxels[entry]]
                voxels[used], steps[used] = voxel, steps[entry] + 1
                queue = min(heights[voxel] + int(steps[used] * toll), _LEVELS - 1)
                if heads[queue] == 0:
                    heads[queue] = used
                else:
                    after[tails[queue]] = used
                tails[queue], level = used, min(level, queue)
