"""Which of a section's contours lie inside which."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from napari_emseg.geometry.contours import Contour
from napari_emseg.geometry.outlines import fill
from napari_emseg.volume import Array

OUTER, INNER = "outer membrane", "inner membranes"


def enclosures(contours: Sequence[Contour]) -> Array:
    """Return, for each contour, the index of the largest closed one round it, or -1."""
    around = np.full(len(contours), -1)
    if not contours:
        return around
    lows = np.array([contour.points.min(axis=0) for contour in contours])
    highs = np.array([contour.points.max(axis=0) for contour in contours])
    closed = [index for index, contour in enumerate(contours) if contour.closed]
    free = np.ones(len(contours), bool)
    for index in sorted(closed, key=lambda index: -contours[index].area):
        if free[index]:
            free[index] = False
            outline = np.ascontiguousarray(contours[index].points, np.float32)
            boxed = ((lows >= lows[index]) & (highs <= highs[index])).all(axis=1)
            for other in np.flatnonzero(boxed & free).tolist():
                # Contours meet only at their ends, so the middle tells the side.
                points = contours[other].points
                if cv2.pointPolygonTest(outline, points[len(points) // 2].tolist(), False) > 0:
                    around[other], free[other] = index, False
    return around


def roles(contours: Sequence[Contour]) -> dict[Contour, str]:
    """Call what encloses others and is not enclosed `OUTER`, and all within it `INNER`."""
    around = enclosures(contours)
    found = {contours[index]: OUTER for index in np.unique(around[around >= 0])}
    return found | {contours[index]: INNER for index in np.flatnonzero(around >= 0).tolist()}


def filled(contours: Sequence[Contour], shape: tuple[int, int], holes: bool) -> Array:
    """Return the pixels inside the closed contours. With `holes`, one inside another is a hole."""
    closed = [contour for contour in contours if contour.closed]
    if not holes:
        closed = [closed[index] for index in np.flatnonzero(enclosures(closed) < 0)]
    return fill([contour.points for contour in closed], shape)
