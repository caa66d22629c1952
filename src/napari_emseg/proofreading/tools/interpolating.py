"""Filling in the sections between those where an object is drawn."""

from __future__ import annotations

import itertools

import numpy as np

from napari_emseg.errors import EmsegError
from napari_emseg.geometry.interpolation import between
from napari_emseg.proofreading.boxes import Point, around, box_of, corners, padded, read
from napari_emseg.proofreading.edits import Edit, Patch, trimmed
from napari_emseg.proofreading.objects import Objects

LONGEST_GAP = 25
"""How many sections are searched for the next piece of a mask, or for the two ends of a gap."""


def interpolate(objects: Objects, point: Point) -> Edit:
    """Fill every gap of the object at a voxel, or the one gap in which a free voxel lies.

    The two sides of that one gap become one object. In a mask, a piece goes on in the next that
    lies over it.
    """
    if objects.shape[0] == 1:
        raise EmsegError("Interpolating needs a stack, and this is a single section.")
    if not objects.survey().label_at(point):
        return _closed_gap(objects, point)
    found = objects.at(point, whole=True)
    if objects.is_mask:
        gaps = [*_chain(objects, found, -1), *_chain(objects, found, 1)]
    else:
        drawn = (np.flatnonzero(found.mask.any((1, 2))) + found.box[0].start).tolist()
        pairs = [(a, b) for a, b in itertools.pairwise(drawn) if b > a + 1]
        gaps = [(_layer(found, a), _layer(found, b)) for a, b in pairs]
    if not gaps:
        raise EmsegError("This object has no gap. Draw it on a further section, and try again.")
    return [patch for ends in gaps for patch in _bridged(objects, *ends)]


def _layer(found: Patch, z: int) -> Patch:
    mask = found.mask[None, z - found.box[0].start]
    return trimmed((slice(z, z + 1), *found.box[1:]), mask, found.label)[0]


def _bridged(objects: Objects, one: Patch, other: Patch) -> Edit:
    first, last = sorted((one, other), key=lambda end: end.box[0].start)
    box = padded(around([first.box, last.box]), (0, 8, 8), objects.shape)
    ends = [end.on((end.box[0], *box[1:]))[0] for end in (first, last)]
    gap = slice(box[0].start + 1, box[0].stop - 1), *box[1:]
    masks = between(ends[0], ends[1], gap[0].stop - gap[0].start)
    return trimmed(gap, masks & (read(objects.data, gap) == 0), one.label)


def _next_voxel(objects: Objects, end: Patch, step: int) -> Point | None:
    """Return the nearest labelled voxel straight above or below a profile."""
    start = end.box[0].start
    for z in range(start + step, start + step * (LONGEST_GAP + 2), step):
        if not 0 <= z < objects.shape[0]:
            break
        box = slice(z, z + 1), *end.box[1:]
        if len(hits := np.argwhere((read(objects.data, box) != 0) & end.mask)):
            _, y, x = (hits[len(hits) // 2] + corners(box)[0]).tolist()
            return z, y, x
    return None


def _chain(objects: Objects, piece: Patch, step: int) -> list[tuple[Patch, Patch]]:
    """Return the gaps from a piece of a mask onwards, until a piece is more than one section."""
    gaps: list[tuple[Patch, Patch]] = []
    while True:
        end = _layer(piece, piece.box[0].start if step < 0 else piece.box[0].stop - 1)
        if (voxel := _next_voxel(objects, end, step)) is None:
            return gaps
        gaps.append((end, objects.at(voxel, whole=False)))
        piece = objects.at(voxel, whole=True)
        if len(piece.mask) > 1:
            return gaps


def _closed_gap(objects: Objects, point: Point) -> Edit:
    here = Patch(box_of(point, np.add(point, 1)), np.ones((1, 1, 1), bool), 0)
    before, after = (objects.holds(point) and _next_voxel(objects, here, step) for step in (-1, 1))
    if not before or not after:
        raise EmsegError("Click an object, or a gap that has one both before and after it.")
    first, last = objects.at(before, whole=False), objects.at(after, whole=False)
    edit = _bridged(objects, first, last)
    if last.label != first.label:
        rest = objects.at(after, whole=True)
        edit.append(Patch(rest.box, rest.mask, first.label))
    return edit
