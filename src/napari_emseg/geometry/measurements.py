"""The size, shape, place and brightness of objects."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from napari_emseg.errors import EmsegError
from napari_emseg.progress import Progress, silent
from napari_emseg.volume import Array, Triple, Volume

if TYPE_CHECKING:
    from napari_emseg.geometry.contours import Drawing

Box: TypeAlias = tuple[slice, ...]

_SLAB_VOXELS = 1 << 23


class Quantity(NamedTuple):
    """What is measured. `power` is that of its unit of length, and 0 if it has none."""

    title: str
    power: int
    meaning: str


QUANTITIES = {
    "volume": Quantity("Volume", 3, "The number of voxels times the volume of one."),
    "surface": Quantity("Surface", 2, "The area of a smooth surface through the outlines."),
    "sphericity": Quantity("Sphericity", 0, "1 for a ball, and less for any other shape."),
    "area": Quantity("Area", 2, "The number of pixels times the area of one."),
    "perimeter": Quantity("Perimeter", 1, "The length of the outline, holes included."),
    "length": Quantity("Length", 1, "The longest straight distance between two of its points."),
    "contours": Quantity("Contours", 0, "The number of lines."),
    "contour_length": Quantity("Line length", 1, "The length of all its lines together."),
    "mean_intensity": Quantity("Mean grey", 0, "The mean of the image's own values inside it."),
    **{
        f"centroid_{axis}": Quantity(f"Centre {axis}", 1, "From the centre of the first voxel.")
        for axis in "zyx"
    },
    **{
        f"extent_{axis}": Quantity(f"Extent {axis}", 1, "A side of the box around it.")
        for axis in "zyx"
    },
    "voxels": Quantity("Voxels", 0, "The number of voxels."),
    "touches_border": Quantity("At border", 0, "1 if the edge of the stack may have cut it."),
}


@dataclass(frozen=True, eq=False)
class Measurements:
    """One row for each object, in rising order of `labels`.

    Attributes
    ----------
    values
        By the keys of `QUANTITIES`. Lengths are in nm, or in voxels if there is no `voxel_size`.
    boxes
        (n, 2, 3): the first voxel of each bounding box, and the one past its last.
    """

    labels: Array
    values: dict[str, Array]
    boxes: Array
    shape: tuple[int, int, int]
    voxel_size: Triple | None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def volume_fraction(self) -> float | None:
        """The share of the stack that the objects fill. Lines have none."""
        voxels = self.values.get("voxels")
        return None if voxels is None else float(voxels.sum() / math.prod(self.shape))

    def in_unit(self, key: str, nanometres: float) -> Array:
        """Return a column with lengths in a unit of that size. Without a voxel size, in voxels."""
        power = QUANTITIES[key].power
        return (
            self.values[key] / nanometres**power if power and self.voxel_size else self.values[key]
        )

    def rows(self, chosen: Array) -> Measurements:
        """Return some of the rows."""
        values = {key: column[chosen] for key, column in self.values.items()}
        return replace(self, labels=self.labels[chosen], values=values, boxes=self.boxes[chosen])


def measure(
    labels: Volume, image: Volume | None = None, progress: Progress = silent
) -> Measurements:
    """Measure every label but 0, with a few sections in memory at a time."""
    if image is not None and image.shape != labels.shape:
        raise EmsegError(
            f"The labels have the shape {labels.shape} and the image {image.shape}. "
            "Choose the image that they were made on."
        )
    return _measure_box(labels, image, np.array([(0, 0, 0), labels.shape]), progress)


def remeasure(
    before: Measurements,
    labels: Volume,
    edited: Sequence[Box],
    image: Volume | None = None,
    progress: Progress = silent,
) -> Measurements:
    """Bring measurements up to date, reading only around the objects that meet the edited boxes."""
    spans = [[part.indices(n)[:2] for part, n in zip(b, labels.shape, strict=True)] for b in edited]
    edits = np.array(spans, int).reshape(-1, 3, 2).transpose(0, 2, 1)
    edits = edits[(edits[:, 0] < edits[:, 1]).all(1)]
    if not len(edits):
        return before
    start, stop = edit = _around(edits)
    inside = (labels.data[(z, *map(slice, start[1:], stop[1:]))] for z in range(start[0], stop[0]))
    now_there = np.concatenate([np.unique(np.asarray(section)) for section in inside])
    stale = ((before.boxes[:, 0] < stop) & (before.boxes[:, 1] > start)).all(1)
    stale |= np.isin(before.labels, now_there)
    kept = before.rows(~stale)
    fresh = _measure_box(labels, image, _around(np.array([edit, *before.boxes[stale]])), progress)
    fresh = fresh.rows(~np.isin(fresh.labels, kept.labels))
    both = replace(
        fresh,
        labels=np.concatenate([kept.labels, fresh.labels]),
        values={key: np.concatenate([kept.values[key], fresh.values[key]]) for key in fresh.values},
        boxes=np.concatenate([kept.boxes, fresh.boxes]),
    )
    return both.rows(np.argsort(both.labels, kind="stable"))


def _around(boxes: Array) -> Array:
    return np.array([boxes[:, 0].min(0), boxes[:, 1].max(0)])


def _measure_box(
    labels: Volume, image: Volume | None, box: Array, progress: Progress
) -> Measurements:
    from napari_emseg.geometry import tally

    start, stop = box.tolist()
    shape = depth, rows, columns = tuple(box[1] - box[0])
    spacing = labels.voxel_size or (1.0, 1.0, 1.0)
    totals = tally.Tally(start, shape, spacing)
    deep = int(np.max((getattr(labels.data, "chunks", None) or [1])[0]))  # unpack a chunk once
    section = rows * columns
    step = max(_SLAB_VOXELS // section, min(deep, 16 * _SLAB_VOXELS // section), 1)
    for z in range(start[0], stop[0], step):
        key = slice(z, min(z + step, stop[0])), *map(slice, start[1:], stop[1:])
        grey = None if image is None else np.asarray(image.data[key])
        for at, section in enumerate(np.asarray(labels.data[key])):
            progress((z + at - start[0]) / depth)
            totals.add(section, None if grey is None else grey[at])
    distances = totals.finish()[1:]
    sums = totals.sums[1 : len(totals.rows)].T
    boxes = totals.boxes[1 : len(totals.rows)] + np.array([[0], [1]])
    voxels, surface = sums[tally.VOXELS], sums[tally.SURFACE]
    volume = voxels * math.prod(spacing)
    sphericity = np.minimum(np.cbrt(36 * math.pi * volume**2) / surface, 1)
    values = {"volume": volume, "surface": surface, "sphericity": sphericity}
    is_flat = labels.shape[0] == 1
    if is_flat:
        values |= {"area": volume / spacing[0], "perimeter": sums[tally.OUTLINE]}
    extents = (boxes[:, 1] - boxes[:, 0]) * spacing
    values["length"] = np.maximum(distances, extents[:, is_flat:].max(1))
    if image is not None:
        lit = sums[tally.LIT]
        values["mean_intensity"] = sums[tally.BRIGHTNESS] / np.where(lit, lit, np.nan)
    centroids = sums[tally.SUM_Z : tally.SUM_X + 1].T / voxels[:, None] * spacing
    values |= _by_axis("centroid", centroids) | _by_axis("extent", extents)
    at_border = (boxes[:, 0] == 0) | (boxes[:, 1] == labels.shape)
    values["voxels"] = voxels.astype(np.int64)
    values["touches_border"] = at_border[:, is_flat:].any(1).astype(np.uint8)
    numbers = np.array(list(totals.rows)[1:], np.uint64 if labels.data.dtype == "u8" else np.int64)
    return Measurements(numbers, values, boxes, labels.shape, labels.voxel_size).rows(
        np.argsort(numbers)
    )


def _by_axis(name: str, triples: Array) -> dict[str, Array]:
    return {f"{name}_{axis}": column for axis, column in zip("zyx", triples.T, strict=True)}


def measure_lines(drawing: Drawing) -> Measurements:
    """Measure each group of contours. Its surface is that of ribbons one section high."""
    spacing = np.array(drawing.voxel_size or (1.0, 1.0, 1.0))
    groups = defaultdict(list)
    for contour in drawing.contours:
        if len(contour.points):
            groups[contour.group].append(contour)
    labels = np.array(sorted(groups), np.int64)
    lengths, centroids = np.zeros(len(labels)), np.zeros((len(labels), 3))
    boxes = np.zeros((len(labels), 2, 3), np.int64)
    for row, label in enumerate(labels):
        lines = groups[label]
        lengths[row] = sum(replace(c, points=c.points * spacing[1:]).length for c in lines)
        sections = np.repeat([c.z for c in lines], [len(c.points) for c in lines])
        points = np.column_stack([sections, np.concatenate([c.points for c in lines])])
        centroids[row] = points.mean(0) * spacing
        boxes[row] = np.clip(np.rint([points.min(0), points.max(0) + 1]), 0, drawing.shape)
    values = {
        "surface": lengths * spacing[0],
        "contours": np.array([len(groups[label]) for label in labels], np.int64),
        "contour_length": lengths,
        **_by_axis("centroid", centroids),
        **_by_axis("extent", (boxes[:, 1] - boxes[:, 0]) * spacing),
    }
    return Measurements(labels, values, boxes, drawing.shape, drawing.voxel_size)


def point_inside(measured: Measurements, row: int, labels: Volume) -> Array:
    """Return a voxel of an object near its centroid, which itself may lie outside, as in a ring."""
    centre = np.array([measured.values[f"centroid_{axis}"][row] for axis in "zyx"])
    centre /= measured.voxel_size or 1.0
    start, stop = measured.boxes[row].tolist()
    for z in sorted(range(start[0], stop[0]), key=lambda z: abs(z - centre[0])):
        section = np.asarray(labels.data[(z, *map(slice, start[1:], stop[1:]))])
        found = np.argwhere(section == measured.labels[row]) + start[1:]
        if len(found):
            return np.array([z, *found[np.square(found - centre[1:]).sum(1).argmin()]])
    return np.asarray(np.rint(centre), int)
