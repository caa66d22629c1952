"""The shapes of a section's regions, as scikit-image's `regionprops` defines them."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from napari_emseg.kernels import kernel
from napari_emseg.volume import Array


@dataclass(frozen=True, eq=False)
class Shapes:
    """The numbered `regions` of a mask, and the measures of region 1, 2 and so on."""

    regions: Array
    area: Array
    euler: Array
    solidity: Array
    eccentricity: Array


def shapes_of(mask: Array, *, corners: bool) -> Shapes:
    """Number and measure a mask's regions, which may hold together by their pixels' `corners`."""
    _, regions, stats, _ = cv2.connectedComponentsWithStats(
        mask.view(np.uint8), connectivity=8 if corners else 4
    )
    left, top, _, height, area = stats[1:].T.astype(np.int64)
    first_rows = np.concatenate([[0], np.cumsum(height)])
    sums, euler, ends = _survey(regions, left, top, first_rows, corners)
    y, x, yy, xx, xy = sums.T / area
    yy, xx, xy = yy - y * y, xx - x * x, xy - x * y
    difference = np.hypot(yy - xx, 2 * xy)
    eccentricity = np.sqrt(np.minimum(2 * difference / np.maximum(yy + xx + difference, 1e-12), 1))
    return Shapes(regions, area, euler, area / _hull_areas(ends, first_rows), eccentricity)


@kernel
def _survey(
    regions: Array, left: Array, top: Array, first_rows: Array, corners: bool
) -> tuple[Array, Array, Array]:
    """Return each region's moments and Euler number, and the ends of its rows.

    The ends are the first column and minus the last, so that one routine finds both sides of a
    hull. The Euler number is the count of runs less that of contacts with runs in the row above.
    """
    sums, euler = np.zeros((len(top), 5)), np.zeros(len(top), np.int64)
    ends = np.ones((2, first_rows[-1]), np.int64) * regions.shape[1]
    columns, slack = regions.shape[1], int(corners)
    for row in range(regions.shape[0]):
        stop = 0
        while stop < columns:
            start, label = stop, regions[row, stop]
            while stop < columns and regions[row, stop] == label:
                stop += 1
            if label == 0:
                continue
            k, length = label - 1, stop - start
            y, x = float(row - top[k]), (start + stop - 1) / 2 - left[k]
            for index, mean in enumerate((y, x, y * y, x * x + (length**2 - 1) / 12, x * y)):
                sums[k, index] += length * mean
            place = first_rows[k] + row - top[k]
            ends[0, place], ends[1, place] = min(ends[0, place], start), 1 - stop
            euler[k] += 1
            touching = False
            for column in range(max(start - slack, 0), min(stop + slack, columns) if row else 0):
                above = regions[row - 1, column] == label
                euler[k] -= above and not touching
                touching = above
    return sums, euler, ends


@kernel
def _hull_areas(ends: Array, first_rows: Array) -> Array:
    """Count the pixels in each region's convex hull, which passes through its pixels' sides."""
    areas = np.diff(first_rows)
    # In half pixels, so that all is exact.
    ys = np.empty(2 * (areas.max() if len(areas) else 0) + 1, np.int64)
    xs = np.empty_like(ys)
    for k in range(len(areas)):
        for side in range(2):
            edge = ends[side, first_rows[k] : first_rows[k + 1]]
            count = 0
            for y in range(-1, 2 * len(edge)):
                x = 2 * min(edge[max(y // 2, 0)], edge[min((y + 1) // 2, len(edge) - 1)])
                x -= y % 2 == 0
                while count > 1 and (xs[count - 1] - xs[count - 2]) * (y - ys[count - 2]) >= (
                    x - xs[count - 2]
                ) * (ys[count - 1] - ys[count - 2]):
                    count -= 1
                ys[count], xs[count] = y, x
                count += 1
            for corner in range(count - 1):
                rise, run = ys[corner + 1] - ys[corner], xs[corner + 1] - xs[corner]
                for y in range(ys[corner] + ys[corner] % 2, ys[corner + 1], 2):
                    areas[k] += -(xs[corner] * rise + run * (y - ys[corner])) // (2 * rise)
    return areas
