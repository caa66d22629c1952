"""Regions: from outlines on a few sections, or from one label."""

from __future__ import annotations

from itertools import pairwise

import cv2
import numpy as np

from napari_emseg.errors import EmsegError
from napari_emseg.geometry.interpolation import between
from napari_emseg.progress import Progress, silent
from napari_emseg.volume import Array, Volume


def through_sections(sketch: Volume, progress: Progress = silent) -> Array:
    """Fill what is drawn, and the sections between. A single drawing holds for all sections."""
    from scipy import ndimage

    region = np.zeros(sketch.shape, np.uint8)
    drawn = []
    for z in range(len(region)):
        progress(z / len(region) / 2)
        if (section := sketch.sections(z, z + 1)[0]).any():
            region[z] = ndimage.binary_fill_holes(section)
            drawn.append(z)
    if not drawn:
        raise EmsegError("Nothing is drawn yet. Click round the organelle, then double-click.")
    if len(drawn) == 1:
        region[:] = region[drawn[0]].copy()
    for done, (first, last) in enumerate(pairwise(drawn)):
        progress(0.5 + done / len(drawn) / 2)
        if last > first + 1:
            region[first + 1 : last] = between(region[first], region[last], last - first - 1)
    return region


def around_label(labels: Volume, label: int, margin: int, progress: Progress = silent) -> Array:
    """Return one label, or all for 0, grown by `margin` pixels within each section."""
    region, found = np.zeros(labels.shape, np.uint8), False
    for z in range(len(region)):
        progress(z / len(region))
        section = labels.sections(z, z + 1)[0]
        outside = section != label if label else section == 0
        if not outside.all():
            region[z] = cv2.distanceTransform(outside.view(np.uint8), cv2.DIST_L2, 0) <= margin
            found = True
    if not found:
        what = f"no label {label}" if label else "no labels"
        raise EmsegError(f"This layer has {what}. Point at an object to see its number.")
    return region
