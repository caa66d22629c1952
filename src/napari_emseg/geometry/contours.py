"""Contours, and a stack's worth of them."""

from __future__ import annotations

import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import cv2
import numpy as np

from napari_emseg.volume import Array, Volume, label_dtype

UNSORTED = "unsorted"
"""The name of the object that holds contours until they are assigned."""


@dataclass(frozen=True, eq=False, slots=True)
class Contour:
    """An ordered list of points on one section.

    `points` is (n, 2) as row and column, with pixel centres at whole numbers. A closed contour
    does not repeat its first point. `group` is the object that it belongs to, counted from 1.
    """

    points: Array
    z: int = 0
    closed: bool = True
    group: int = 1

    @property
    def length(self) -> float:
        """In pixels, with the closing step of a closed contour."""
        return float(cv2.arcLength(np.ascontiguousarray(self.points, np.float32), self.closed))

    @property
    def area(self) -> float:
        """What it encloses, in square pixels."""
        return float(cv2.contourArea(np.ascontiguousarray(self.points, np.float32)))


@dataclass(frozen=True)
class Filter:
    """A choice of contours by length and closedness."""

    shortest: float = 0
    keep: Literal["all", "closed", "open"] = "all"

    def passes(self, contour: Contour) -> bool:
        """Return whether a contour is chosen."""
        if self.keep != "all" and contour.closed != (self.keep == "closed"):
            return False
        return not self.shortest or contour.length >= self.shortest


@dataclass(frozen=True, eq=False)
class Drawing(Volume):
    """Contours on a stack. Its `data` shows them as lines, each with its group as the value."""

    contours: Sequence[Contour] = ()
    names: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def on(
        cls, image: Volume, contours: Sequence[Contour], names: Mapping[int, str] | None = None
    ) -> Drawing:
        """Place contours on an image. The lines are drawn only for the sections that are read."""
        import dask.array as da

        by_section = defaultdict(list)
        for contour in contours:
            by_section[contour.z].append(contour)
        depth, rows, columns = image.shape
        dtype = label_dtype(max((contour.group for contour in contours), default=1))

        def drawn(block_id: tuple[int, ...]) -> Array:
            return draw_lines(by_section.get(block_id[0], []), (rows, columns)).astype(dtype)[None]

        chunks = ((1,) * depth, (rows,), (columns,))
        meta = np.empty((0, 0, 0), dtype)
        # Without a name of its own, Dask would hash every contour.
        data = da.map_blocks(drawn, chunks=chunks, meta=meta, name=f"lines-{uuid.uuid4().hex}")
        return cls(data, image.voxel_size, image.origin, image.tilt, contours, names or {})

    def with_data(self, data: object) -> Volume:
        """Return other values in the same place, without the contours."""
        return Volume(data, self.voxel_size, self.origin, self.tilt)


def draw_line(section: Array, contour: Contour, value: int, width: int = 1) -> None:
    """Draw one contour into a section."""
    path = np.rint(contour.points[:, ::-1]).astype(np.int32)
    cv2.polylines(
        section, [path if len(path) > 1 else path.repeat(2, 0)], contour.closed, value, width
    )


def draw_lines(contours: Sequence[Contour], shape: tuple[int, int]) -> Array:
    """Draw contours one pixel wide, each with its group as the value."""
    section = np.zeros(shape, np.int32)
    for contour in contours:
        draw_line(section, contour, contour.group)
    return section
