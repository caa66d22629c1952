"""Making one object of several."""

from __future__ import annotations

import numpy as np

from napari_emseg.errors import EmsegError
from napari_emseg.proofreading.boxes import (
    Point,
    around,
    box_at,
    corners,
    padded,
    read,
    shape_of,
)
from napari_emseg.proofreading.edits import Edit, Patch, trimmed
from napari_emseg.proofreading.objects import Objects
from napari_emseg.proofreading.tools.shaping import dilated
from napari_emseg.proofreading.tools.strokes import line_through

_BRIDGE = 2  # px to each side


def merge(objects: Objects, points: list[Point], whole: bool) -> Edit:
    """Give the objects at some voxels, clicked or along a stroke, the label of the first.

    In a mask, the voxels are joined by a thin bridge instead.
    """
    found = objects.along(points, whole)
    if len(found) < 2:
        raise EmsegError("Merging takes two objects. Click one and then another, or draw across.")
    label = found[0].label
    if not objects.is_mask:
        return [Patch(other.box, other.mask, label) for other in found if other.label != label]
    hits = [index for index, point in enumerate(points) if objects.label_at(point)]
    line = [point for point in line_through(points[hits[0] : hits[-1] + 1]) if objects.holds(point)]
    box = padded(around(map(box_at, line)), (0, _BRIDGE, _BRIDGE), objects.shape)
    bridge = np.zeros(shape_of(box), bool)
    bridge[*(line - corners(box)[0]).T] = True
    return trimmed(
        box, dilated(bridge, _BRIDGE, _BRIDGE + 1) & (read(objects.data, box) == 0), label
    )
