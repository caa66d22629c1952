"""Brightness, edges, lines and texture at several scales: the features of a plain forest."""

from __future__ import annotations

import cv2
import numpy as np

from napari_emseg.volume import Array

_SIGMAS = (1, 2, 4, 8)
_PER_SCALE = 7
COUNT = 1 + _PER_SCALE * len(_SIGMAS)


def filter_maps(section: Array, out: Array) -> None:
    """Write the `COUNT` maps of a float32 section to `out`. They reach 60 pixels far."""
    out[0], fine = section, None
    for sigma, maps in zip(_SIGMAS, np.split(out[1:], len(_SIGMAS)), strict=True):
        smooth = _blurred(section, sigma)
        y, x, yy, xx, xy = (
            cv2.Sobel(smooth, -1, dx, dy, borderType=cv2.BORDER_REFLECT)
            for dy, dx in ((1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
        )
        slope, trace, spread = np.sqrt(y * y + x * x), yy + xx, np.sqrt((yy - xx) ** 2 + 4 * xy**2)
        maps[0], maps[1], maps[2], maps[3] = smooth, slope, trace + spread, trace - spread
        fine = fine or (slope, maps[2])
        maps[4] = smooth - _blurred(smooth, 1.5 * sigma)
        # How many fine edges and dark lines lie around a pixel is its texture.
        maps[5], maps[6] = (_blurred(detail, 2 * sigma) for detail in fine)


def _blurred(values: Array, sigma: float) -> Array:
    side = 2 * round(3 * sigma) + 1
    return np.asarray(cv2.GaussianBlur(values, (side, side), sigma, borderType=cv2.BORDER_REFLECT))
