"""Making several objects of one. The largest part keeps the label; in a mask, a gap is cut."""

from __future__ import annotations

import math
from collections import Counter

import cv2
import numpy as np

from napari_emseg.errors import EmsegError
from napari_emseg.proofreading.boxes import Point, corners, read, within
from napari_emseg.proofreading.edits import Edit, Patch, trimmed
from napari_emseg.proofreading.floods import watershed
from napari_emseg.proofreading.objects import Objects, covers
from napari_emseg.proofreading.tools.shaping import disc
from napari_emseg.proofreading.tools.strokes import line_through
from napari_emseg.volume import Array, Volume

_MOST_PARTS = 254
_LARGE = 100_000  # voxels
_CRUMB = 0.01  # of a profile: a smaller part that a shaky line cuts off is no object


def split_by_line(objects: Objects, stroke: list[Point], whole: bool) -> Edit:
    """Cut the object that a line in one section runs across.

    In 3D the parts spread from there through the other sections, and meet where it is narrow.
    """
    line = line_through(stroke)
    crossed = objects.along(line, whole=False)
    if not crossed:
        raise EmsegError("The line crosses no object. Draw it right across one.")
    crossed.sort(key=lambda profile: -sum(covers(profile, point) for point in line))
    for profile in crossed:
        if (parts := _cut(profile, line)).max() > 1:
            break
    else:
        raise EmsegError("The line does not cut the object in two. Draw it from edge to edge.")
    found = objects.at(next(point for point in line if covers(profile, point)), whole)
    markers = np.zeros(found.mask.shape, np.uint8)
    markers[within(profile.box, found.box)] = parts
    return _parted(objects, found, _flooded(found.mask, markers, None, 1.0))


def split_by_seeds(
    objects: Objects, seeds: list[Point], whole: bool, image: Volume | None = None
) -> Edit:
    """Split an object with a watershed from two voxels in it.

    The parts meet where the object is narrow, and where the image differs from its usual grey.
    """
    found = objects.at(seeds[0], whole)
    if len(set(seeds)) < 2 or not all(covers(found, seed) for seed in seeds):
        where = "" if whole else ", in this section"
        raise EmsegError(f"Click two different places inside one object{where}.")
    apart = math.dist(seeds[0], seeds[1])
    markers = np.zeros(found.mask.shape, np.uint8)
    for number, (z, y, x) in enumerate((seeds - corners(found.box)[0]).tolist(), 1):
        # A disc, so that a seed on a dark speck is not walled in.
        cv2.circle(markers[z], (x, y), min(int(apart / 4), 4), number, -1)
    grey = read(image.data, found.box) if image else None
    return _parted(objects, found, _flooded(found.mask, markers, grey, 64 / apart))


def _flooded(mask: Array, markers: Array, grey: Array | None, toll: float) -> Array:
    """Share an object among markers. A large one is shared roughly first, and then at its seams."""
    if np.count_nonzero(mask) > _LARGE:
        steps = 2 if len(mask) >= 32 else 1, 2, 2  # few sections are thick ones
        every = tuple(slice(None, None, step) for step in steps)
        rough = np.ascontiguousarray(mask[every])
        starts = np.zeros(rough.shape, np.uint8)
        for z in np.flatnonzero(markers.any((1, 2))):
            starts[z // steps[0]] = np.maximum(starts[z // steps[0]], markers[z, ::2, ::2])
        if len(np.unique(starts[rough & (starts > 0)])) == markers.max():
            heights = _heights(rough, None if grey is None else grey[every], 0.75)
            parts = watershed(heights, starts, rough, 2 * toll)
            parts[_seams(parts) | _seams(-parts)] = 0
            parts = _enlarged(parts, mask.shape, steps[0])
            np.copyto(parts, markers, where=markers > 0)
            return watershed(_enlarged(heights, mask.shape, steps[0]), parts, mask, toll)
    return watershed(_heights(mask, grey, 1.5), markers, mask, toll)


def _enlarged(values: Array, shape: tuple[int, ...], step: int) -> Array:
    flat = values.reshape(-1, values.shape[2])
    twice = cv2.resize(flat, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
    sections = twice.reshape(len(values), -1, twice.shape[1])[:, : shape[1], : shape[2]]
    return np.asarray(sections[np.arange(shape[0]) // step])


def _heights(mask: Array, grey: Array | None, blur: float) -> Array:
    heights = _narrowness(mask)
    return heights if grey is None else heights // 2 + _strangeness(grey, mask, blur)


def _cut(profile: Patch, line: list[Point]) -> Array:
    """Number the parts into which a line cuts a profile."""
    rest = profile.mask[0].astype(np.uint8)
    path = (line - corners(profile.box)[0])[:, :0:-1]
    # People stop a little short of the edge, so both ends go on for a few pixels.
    ends = [path[0] + (path[0] - path[:5][-1]), path[-1] + (path[-1] - path[-5:][0])]
    cv2.polylines(rest, [np.vstack([ends[0], path, ends[1]]).astype(np.int32)], False, 0)
    count, parts, measures, _ = cv2.connectedComponentsWithStats(rest, connectivity=4)
    areas = measures[1:, cv2.CC_STAT_AREA]
    kept = np.argsort(-areas)[: min(np.count_nonzero(areas >= _CRUMB * areas.sum()), _MOST_PARTS)]
    numbers = np.zeros(count, np.uint8)
    numbers[kept + 1] = np.arange(1, len(kept) + 1)
    return np.asarray(numbers[parts])


def _narrowness(mask: Array) -> Array:
    """Return 0 where a section's profile is widest in the whole object, and 255 at its edge."""
    depths = np.empty(mask.shape, np.uint8)
    for depth, section in zip(depths, mask.view(np.uint8), strict=True):
        x, y, width, height = cv2.boundingRect(section)
        depth[:] = 0
        if width:
            inside = np.pad(section[y : y + height, x : x + width], 1)
            distances = cv2.distanceTransform(inside, cv2.DIST_L2, 3)[1:-1, 1:-1]
            depth[y : y + height, x : x + width] = cv2.convertScaleAbs(distances)
    flat = depths.reshape(len(mask), -1)
    heights = cv2.convertScaleAbs(flat, alpha=-255 / int(flat.max()), beta=255)
    return np.asarray(heights).reshape(mask.shape)


def _strangeness(grey: Array, mask: Array, blur: float) -> Array:
    """Return how far the smoothed image is from the object's usual grey, from 0 to 127."""
    step = max(round((np.count_nonzero(mask) / 20_000) ** (1 / 3)), 1)
    every = (slice(None, None, step),) * 3
    values = grey[every][mask[every]].astype(np.float64)
    values = values[np.isfinite(values)]
    heights = np.zeros(mask.shape, np.uint8)
    if not values.size:
        return heights
    usual = float(np.median(values))
    spread = float(np.percentile(np.abs(values - usual), 99)) or float(np.ptp(values)) or 1.0
    for height, section, inside in zip(heights, grey, mask.view(np.uint8), strict=True):
        x, y, width, rows = cv2.boundingRect(inside)
        if width:
            part = np.s_[y : y + rows, x : x + width]
            offsets = np.nan_to_num(section[part].astype(np.float32) - usual, posinf=0, neginf=0)
            blurred = cv2.GaussianBlur(offsets, (7, 7), blur)
            height[part] = cv2.convertScaleAbs(blurred, alpha=255 / spread) >> 1
    return heights


def _parted(objects: Objects, found: Patch, parts: Array) -> Edit:
    if objects.is_mask:
        return trimmed(found.box, _seams(parts), 0)
    masks = {number: parts == number for number in range(1, int(parts.max()) + 1)}
    sizes = Counter({number: np.count_nonzero(mask) for number, mask in masks.items()})
    edit = []
    for label, (number, _) in enumerate(sizes.most_common()[1:], objects.new_label()):
        edit += trimmed(found.box, masks[number], label)
    return edit


def _seams(parts: Array) -> Array:
    """Return the voxels to remove so that no two parts touch, not even at a corner in a section."""
    highest = np.stack([cv2.dilate(section, disc(1.5)) for section in parts])
    np.maximum(highest[1:], parts[:-1], out=highest[1:])
    np.maximum(highest[:-1], parts[1:], out=highest[:-1])
    return np.asarray((highest > parts) & (parts > 0))
