"""Adding an object that was missed, grown from a click."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import cv2
import numpy as np

from napari_emseg.errors import EmsegError
from napari_emseg.proofreading.boxes import Box, Point, box_at, corners, padded, read
from napari_emseg.proofreading.confidence import Confidence
from napari_emseg.proofreading.edits import Edit, Patch, trimmed
from napari_emseg.proofreading.objects import Objects
from napari_emseg.proofreading.tools.shaping import dilated, disc, filled
from napari_emseg.volume import Array, Volume

_Likeness: TypeAlias = Callable[[Box], Array]
"""Gives, for a box in one section, a value that is higher where the object is."""

_REACHES = 64, 192, 512  # px around the click, tried in turn
_FAINTEST = 0.04  # a lower probability at the click says nothing about the outline
_LEAK = 2.5  # times the area in the section before


def add(
    objects: Objects,
    point: Point,
    whole: bool,
    image: Volume | None = None,
    confidence: Confidence | None = None,
) -> Edit:
    """Outline what is at a voxel of the background, from the probabilities or else the image.

    In 3D it is followed from section to section. If it continues an object, it becomes part of it.
    """
    if not objects.holds(point) or objects.survey().label_at(point):
        raise EmsegError("Click inside something that has no label yet.")
    start = None
    if confidence is not None:
        likeness = _blurred(confidence.within, 1.0)
        here = float(_near(likeness, objects, point).mean())
        if here >= _FAINTEST:
            level = min(0.6 * here, 0.8 * confidence.level)
            start = _outlined(objects, point, likeness, lambda values: np.array([level]))
    if start is None and image is not None:
        grey = _blurred(lambda box: read(image.data, box), 2.5)
        usual = float(np.median(_near(grey, objects, point)))

        def likeness(box: Box) -> Array:
            return np.asarray(-np.abs(grey(box) - usual))

        def levels(values: Array) -> Array:
            return np.asarray(np.geomspace(0.05, 0.9, 14) * np.percentile(values[::3, ::3], 2))

        start = _outlined(objects, point, likeness, levels)
    if start is None:
        raise EmsegError(
            "No outline closes around this place. Click nearer its middle, or paint it."
        )
    profiles = [start[0]]
    for step in (-1, 1) if whole else ():
        profiles += _followed(objects, start[0], step, likeness, start[1])
    label = _continued(objects, profiles) or objects.new_label()
    return [Patch(profile.box, profile.mask, label) for profile in profiles]


def _blurred(source: _Likeness, sigma: float) -> _Likeness:
    def values(box: Box) -> Array:
        section = np.nan_to_num(source(box)[0].astype(np.float32), posinf=0, neginf=0)
        return np.asarray(cv2.GaussianBlur(section, (0, 0), sigma))

    return values


def _near(likeness: _Likeness, objects: Objects, point: Point) -> Array:
    box = padded(box_at(point), (0, 8, 8), objects.shape)
    _, y, x = point - corners(box)[0]
    return likeness(box)[max(y - 3, 0) : y + 4, max(x - 3, 0) : x + 4]


def _pieces(values: Array, level: float, free: Array) -> Array:
    """Number what is above a level, without the thin leaks through gaps in a membrane."""
    above = ((values >= level) & free).view(np.uint8)
    opened = cv2.morphologyEx(above, cv2.MORPH_OPEN, disc(2))
    return np.asarray(cv2.connectedComponents(opened, connectivity=4)[1])


def _leaks(mask: Array, box: Box, shape: Point) -> bool:
    """Return whether a mask reaches a side of its box, other than the edge of the picture."""
    starts, stops = corners(box)
    is_open = *(starts[1:] > 0), *(stops[1:] < shape[1:])
    sides = mask[0], mask[:, 0], mask[-1], mask[:, -1]
    reached = [bool(side.any()) for side in sides]
    return sum(reached) > 2 or any(np.logical_and(reached, is_open))


def _outlined(
    objects: Objects, point: Point, likeness: _Likeness, levels: Callable[[Array], Array]
) -> tuple[Patch, float] | None:
    """Return the profile around a voxel with the sharpest outline, and the level that gives it."""
    best, sharpest = None, 0.0
    for reach in _REACHES:
        box = padded(box_at(point), (0, reach, reach), objects.shape)
        values, free = likeness(box), read(objects.data, box)[0] == 0
        _, y, x = point - corners(box)[0]
        tried = levels(values)
        for level in tried.tolist():
            pieces = _pieces(values, level, free)
            near = pieces[max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3]
            if not near.any():
                continue
            mask = pieces == (pieces[y, x] or near.max())
            if _leaks(mask, box, objects.shape):
                break
            mask = filled(mask) & free
            rim = dilated(mask[None], 3)[0] & ~mask
            inner = dilated(rim[None], 3)[0] & mask
            sharpness = float(values[inner].mean() - values[rim].mean()) if rim.any() else 0.0
            if sharpness > sharpest or len(tried) == 1:
                best, sharpest = (trimmed(box, mask[None], 0)[0], level), sharpness
        else:
            break
        # A leak from a small profile is real. One from a large profile may be the box's fault.
        if best and max(best[0].mask.shape) < reach / 2:
            break
    return best


def _followed(
    objects: Objects, profile: Patch, step: int, likeness: _Likeness, level: float
) -> list[Patch]:
    found, largest = [], np.count_nonzero(profile.mask)
    while 0 <= (z := profile.box[0].start + step) < objects.shape[0]:
        before = Patch((slice(z, z + 1), *profile.box[1:]), profile.mask, 0)
        margin = max(before.mask.shape) // 3 + 12
        box = padded(before.box, (0, margin, margin), objects.shape)
        free, shadow = read(objects.data, box)[0] == 0, before.on(box)[0]
        pieces = _pieces(likeness(box), level, free)
        inside = np.bincount(pieces[shadow], minlength=pieces.max() + 1)
        continues = inside * _LEAK >= np.bincount(pieces.ravel())
        continues[0] = False
        mask = continues[pieces]
        area = np.count_nonzero(mask)
        if area < 0.05 * largest or _leaks(mask, box, objects.shape):
            break
        (profile,) = trimmed(box, (filled(mask) & free)[None], 0)
        found.append(profile)
        largest = max(largest, area)
    return found


def _continued(objects: Objects, profiles: list[Patch]) -> int:
    """Return the label that lies on most of an end of the profiles, or on much of their outline."""
    ends = [
        (min(profiles, key=lambda profile: profile.box[0].start), -1),
        (max(profiles, key=lambda profile: profile.box[0].start), 1),
    ]
    box = padded(profiles[0].box, (0, 2, 2), objects.shape)
    clicked = profiles[0].on(box)
    contacts = [(read(objects.data, box)[dilated(clicked, 2) & ~clicked], 0.25)]
    for end, step in ends:
        if 0 <= (z := end.box[0].start + step) < objects.shape[0]:
            contacts.append((read(objects.data, (slice(z, z + 1), *end.box[1:]))[end.mask], 0.5))
    for touched, share in contacts:
        labels, counts = np.unique(touched[touched != 0], return_counts=True)
        if len(labels) and counts.max() >= share * len(touched):
            return int(labels[counts.argmax()])
    return 0
