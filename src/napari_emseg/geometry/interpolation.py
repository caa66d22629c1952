"""Shapes for the sections between two that were drawn."""

from __future__ import annotations

import cv2
import numpy as np

from napari_emseg.volume import Array

_LONE_REACH = 0.7  # of the gap: where a piece with no partner has shrunk to nothing


def between(first: Array, last: Array, count: int) -> Array:
    """Return `count` masks, evenly spaced between two masks and without them.

    Pieces that overlap change into one another by blending their signed distances while their
    centres move along a line. A piece with no partner closes like the end of an ellipsoid. If
    nothing overlaps at all, the one mask travels to the other.
    """
    from scipy import ndimage

    first, last = np.asarray(first) != 0, np.asarray(last) != 0
    masks = np.zeros((count, *first.shape), bool)
    shares = np.arange(1, count + 1) / (count + 1)
    if first.any() and last.any() and not (first & last).any():
        groups = (first | last).astype(np.int32)
    else:
        groups = cv2.connectedComponents((first | last).view(np.uint8), connectivity=4)[1]
    for number, tight in enumerate(ndimage.find_objects(groups), 1):
        # A rim of background, except at the image's edge, which is no edge of the shape.
        box = tuple(slice(max(side.start - 2, 0), side.stop + 2) for side in tight)
        here = groups[box] == number
        start, end = first[box] & here, last[box] & here
        if start.any() and end.any():
            masks[:, *box] |= _morphed(start, end, shares)
        else:
            masks[:, *box] |= _closed(here, shares if start.any() else 1 - shares)
    return masks


def _depth(mask: Array) -> Array:
    """Return the distance to the outline: positive inside, negative outside."""
    inside, outside = (
        np.minimum(cv2.distanceTransform(part.view(np.uint8), cv2.DIST_L2, 0), sum(mask.shape))
        for part in (mask, ~mask)
    )
    return np.asarray(np.where(mask, inside - 0.5, 0.5 - outside))


def _moved(depth: Array, shift: Array) -> Array:
    matrix = np.array([[1, 0, shift[1]], [0, 1, shift[0]]])
    moved = cv2.warpAffine(depth, matrix, depth.shape[::-1], borderMode=cv2.BORDER_REPLICATE)
    return np.asarray(moved)


def _morphed(start: Array, end: Array, shares: Array) -> Array:
    travel = np.argwhere(end).mean(0) - np.argwhere(start).mean(0)
    near, far = _depth(start), _depth(end)
    masks = np.empty((len(shares), *start.shape), bool)
    for mask, share in zip(masks, shares, strict=True):
        blend = (1 - share) * _moved(near, share * travel)
        blend += share * _moved(far, (share - 1) * travel)
        # The level is set so that the area changes evenly. At 0, thin shapes would break up.
        area = round((1 - share) * start.sum() + share * end.sum())
        mask[:] = blend >= np.partition(blend, -area, axis=None)[-area]
    return masks


def _closed(piece: Array, shares: Array) -> Array:
    depth = _depth(piece)
    radii = np.sqrt(np.maximum(1 - shares / _LONE_REACH, 0))
    return np.asarray(depth > (1 - radii)[:, None, None] * depth.max())
