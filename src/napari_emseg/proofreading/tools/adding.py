"""Adding an object that was missed, grown from a click."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from napari_emseg.errors import EmsegError
from napari_emseg.proofreading.boxes import Box, Point, box_at, corners, padded, read
from napari_emseg.proofreading.confidence import Confidence
from napari_emseg.proofreading.edits import Edit, Patch, trimmed
from napari_emseg.proofreading.objects import Objects
from napari_emseg.proofreading.tools.shaping import dilated, filled
from napari_emseg.volume import Array, Volume

_REACHES = 80, 200, 512  # px around the click, tried in turn
_FAINTEST = 0.04  # a lower probability at the click says nothing about the outline
_LEAK = 2.5  # times the area in the section before
_TEXTURE = 150  # px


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
    guides = [
        *([_by_probability(objects, point, confidence)] if confidence else []),
        *([_by_grey(objects, point, image)] if image else []),
    ]
    start = None
    for guide in filter(None, guides):
        if start := _outlined(objects, point, guide):
            break
    if start is None:
        raise EmsegError(
            "No outline closes around this place. Click nearer its middle, or paint it."
        )
    profiles = [start[0]]
    for step in (-1, 1) if whole else ():
        profiles += _followed(objects, *start, step, guide)
    label = _continued(objects, profiles) or objects.new_label()
    return [Patch(profile.box, profile.mask, label) for profile in profiles]


@dataclass(frozen=True)
class _Guide:
    """`values` gives, for a box in one section, numbers that are higher where the object is.

    `levels` are the thresholds to try, falling. What hangs on by less than `neck` of the object's
    width is cut off: in an image, that is a membrane that touches it.
    """

    values: Callable[[Box], Array]
    levels: list[float]
    neck: float


def _by_probability(objects: Objects, point: Point, confidence: Confidence) -> _Guide | None:
    def values(box: Box) -> Array:
        return _blurred(confidence.within(box), 1.0)

    here = float(values(padded(box_at(point), (0, 3, 3), objects.shape)).mean())
    return (
        _Guide(values, [min(0.6 * here, 0.8 * confidence.level)], 0) if here >= _FAINTEST else None
    )


def _by_grey(objects: Objects, point: Point, image: Volume) -> _Guide:
    near, wide = (
        _blurred(read(image.data, padded(box_at(point), (0, reach, reach), objects.shape)), 2.0)
        for reach in (4, 128)
    )
    sign = 1 if near.mean() > np.median(wide[::2, ::2]) else -1
    here, far = sign * float(near.mean()), float(np.percentile(sign * wide[::2, ::2], 10))
    return _Guide(
        lambda box: sign * _blurred(read(image.data, box), 2.0),
        (here + np.linspace(0.1, 0.8, 8) * (far - here)).tolist(),
        0.6,
    )


def _blurred(values: Array, sigma: float) -> Array:
    section = values[0].astype(np.float32)
    if not np.isfinite(section).all():
        section = np.nan_to_num(section, posinf=0, neginf=0)
    return np.asarray(cv2.GaussianBlur(section, (0, 0), sigma))


def _distances(mask: Array) -> Array:
    distances = cv2.distanceTransform(mask.view(np.uint8), cv2.DIST_L2, 5)
    return np.asarray(np.minimum(distances, len(mask)))


def _solid(above: Array) -> Array:
    """Fill the small holes that an object's inner texture leaves."""
    _, holes, measures, _ = cv2.connectedComponentsWithStats(
        (~above).view(np.uint8), connectivity=8
    )
    is_small = measures[:, cv2.CC_STAT_AREA] <= _TEXTURE
    return np.asarray(above | is_small[holes])


def _body(mask: Array, depths: Array, neck: float, keeps: Callable[[Array], Array]) -> Array:
    """Return the chosen parts of a mask that are thicker than a neck.

    `keeps` is given the numbered cores, and says for each number whether it stays.
    """
    cores = cv2.connectedComponents((depths > max(neck, 1.5)).view(np.uint8), connectivity=8)[1]
    kept = keeps(cores)
    kept[0] = False
    if not kept.any():
        return np.zeros(mask.shape, bool)
    return np.asarray(mask & (_distances(~kept[cores]) <= max(neck, 1.5) + 1))


def _leaks(mask: Array, box: Box, shape: Point) -> bool:
    """Return whether a mask reaches a side of its box, other than the edge of the picture."""
    starts, stops = corners(box)
    is_open = *(starts[1:] > 0), *(stops[1:] < shape[1:])
    sides = mask[0], mask[:, 0], mask[-1], mask[:, -1]
    reached = [bool(side.any()) for side in sides]
    return sum(reached) > 2 or any(np.logical_and(reached, is_open))


def _profile(above: Array, y: int, x: int, neck: float) -> Array:
    """Return the body around a pixel."""
    depths = _distances(above)
    rows, columns = np.ogrid[: len(above), : above.shape[1]]
    # The largest circle inside that holds the pixel gives the object's width.
    holding = np.where((rows - y) ** 2 + (columns - x) ** 2 <= (depths + 2) ** 2, depths, 0)
    widest = np.unravel_index(holding.argmax(), above.shape)
    return _body(
        above,
        depths,
        neck * float(holding[widest]),
        lambda cores: (np.arange(cores.max() + 1) == cores[widest]) & (holding[widest] > 0),
    )


def _outlined(objects: Objects, point: Point, guide: _Guide) -> tuple[Patch, float] | None:
    """Return the profile around a voxel with the best outline, and the level that gives it."""
    # In an image, an outline with no contrast is none.
    best, best_merit = None, 0.0 if guide.neck else -np.inf
    levels = list(guide.levels)
    for reach in _REACHES:
        box = padded(box_at(point), (0, reach, reach), objects.shape)
        values, free = guide.values(box), read(objects.data, box)[0] == 0
        _, y, x = (point - corners(box)[0]).tolist()
        while levels:
            mask = _profile(_solid(values >= levels[0]) & free, y, x, guide.neck)
            if _leaks(mask, box, objects.shape):
                break
            level, mask = levels.pop(0), filled(mask) & free
            if mask.any() and (merit := _merit(mask, values)) > best_merit:
                best, best_merit = (trimmed(box, mask[None], 0)[0], level), merit
        # A leak from a small profile is real. One from a large profile may be the box's fault.
        if not levels or (best and reach > _REACHES[0] and max(best[0].mask.shape) < reach / 2):
            break
    return best


def _merit(mask: Array, values: Array) -> float:
    """Return how sharp an outline is, less so if it is ragged."""
    rim = dilated(mask[None], 3)[0] & ~mask
    inner = dilated(rim[None], 3)[0] & mask
    hull = cv2.contourArea(cv2.convexHull(cv2.findNonZero(mask.view(np.uint8))))
    solidity = min(np.count_nonzero(mask) / max(hull, 1), 1)
    return float(values[inner].mean() - values[rim].mean()) * solidity**2 if rim.any() else 0.0


def _followed(objects: Objects, profile: Patch, level: float, step: int, guide: _Guide) -> Edit:
    found, largest, widest = [], np.count_nonzero(profile.mask), 0.0
    while 0 <= (z := profile.box[0].start + step) < objects.shape[0]:
        before = Patch((slice(z, z + 1), *profile.box[1:]), profile.mask, 0)
        margin = max(before.mask.shape) // 6 + 12
        box = padded(before.box, (0, margin, margin), objects.shape)
        free, shadow = read(objects.data, box)[0] == 0, before.on(box)[0]
        above = (guide.values(box) >= level) & free

        def continuing(cores: Array, shadow: Array = shadow) -> Array:
            inside = np.bincount(cores[shadow], minlength=cores.max() + 1)
            sizes = [n and k and np.count_nonzero(cores == k) for k, n in enumerate(inside)]
            return np.asarray((inside > 0) & (inside * _LEAK >= np.array(sizes)))

        if guide.neck:
            above = _solid(above) & free
            depths = _distances(above)
            # As the object tapers, it must not go on as the membranes around it.
            widest = max(widest, width := float(depths[shadow].max()))
            mask = _body(above, depths, guide.neck * max(width, 0.6 * widest), continuing)
        else:
            pieces = cv2.connectedComponents(above.view(np.uint8), connectivity=4)[1]
            mask = np.zeros(above.shape, bool)
            for number in np.flatnonzero(continuing(pieces)[1:]) + 1:
                mask |= pieces == number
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
