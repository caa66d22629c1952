"""Bringing out membranes."""

from typing import Annotated

import cv2
import numpy as np

from napari_emseg.kernels import kernel
from napari_emseg.stages.declaration import Grey, stage
from napari_emseg.stages.denoise import blurred
from napari_emseg.stages.parameters import About, Slider
from napari_emseg.volume import Array

_DIRECTIONS = 12
_SAMPLES = 9


@stage(title="Darken lines (ridge filter)")
def ridges(
    image: Grey,
    sigma: Annotated[
        float, Slider(0.5, 12, 0.1, "px", log=True), About("Half a line's width.", "Radius")
    ] = 3.0,
    strength: Annotated[
        float, Slider(0.1, 10, 0.1, log=True), About("How much darker lines become.")
    ] = 2.0,
) -> Grey:
    """Darken dark lines such as membranes, but not round spots such as vesicles.

    A line is where the Hessian's larger eigenvalue exceeds the size of its smaller one.
    """
    smooth = np.pad(blurred(image, sigma), 1, mode="edge")
    return _darkened(np.ascontiguousarray(image), smooth, np.float32(strength * sigma**2))


@kernel
def _darkened(image: Array, smooth: Array, gain: np.float32) -> Array:
    out, zero, half = np.empty(image.shape, np.uint8), np.float32(0), np.float32(0.5)
    for y in range(image.shape[0]):
        up, here, down = smooth[y], smooth[y + 1], smooth[y + 2]
        for x in range(image.shape[1]):
            twice = here[x + 1] + here[x + 1]
            xx, yy = here[x] + here[x + 2] - twice, up[x + 1] + down[x + 1] - twice
            twice_xy = half * (up[x] + down[x + 2] - up[x + 2] - down[x])
            # The lesser of the eigenvalues' sum and difference is larger - |smaller|.
            line = min(xx + yy, np.sqrt((xx - yy) * (xx - yy) + twice_xy * twice_xy))
            out[y, x] = max(np.float32(image[y, x]) - gain * max(line, zero), zero) + half
    return out


@stage(title="Smooth along lines")
def follow_lines(
    image: Grey,
    length: Annotated[
        int, Slider(3, 65, 2, "px"), About("Over what length a membrane is nearly straight.")
    ] = 17,
) -> Grey:
    """Average along the darkest direction, which mends faint membranes and fades spots.

    It samples nine points of a line, so put a blur before it.
    """
    half, angles = length // 2, np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS
    directions = np.stack([np.sin(angles), np.cos(angles)], axis=1)
    lines = np.rint(directions[:, None] * np.linspace(-half, half, _SAMPLES)[:, None])
    padded = cv2.copyMakeBorder(image, half, half, half, half, cv2.BORDER_REFLECT)
    return _darkest_line(padded, half + lines.astype(np.int64), *image.shape)


@kernel
def _darkest_line(padded: Array, lines: Array, rows: int, columns: int) -> Array:
    out = np.empty((rows, columns), np.uint8)
    total, darkest = np.empty(columns, np.uint16), np.empty(columns, np.uint16)
    for y in range(rows):
        darkest[:] = 255 * _SAMPLES
        for line in lines:
            total[:] = 0
            for sample in range(_SAMPLES):
                shifted = padded[y + line[sample, 0], line[sample, 1] :]
                for x in range(columns):
                    total[x] += shifted[x]
            for x in range(columns):
                darkest[x] = min(darkest[x], total[x])
        for x in range(columns):
            out[y, x] = (darkest[x] + _SAMPLES // 2) // _SAMPLES
    return out
