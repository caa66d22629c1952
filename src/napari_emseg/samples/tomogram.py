"""A synthetic tomogram of a mitochondrion, with its ground truth."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, spatial

from napari_emseg.geometry.contours import Contour
from napari_emseg.volume import Array, Volume

VOXEL_SIZE = (3.0, 3.0, 3.0)
_CYTOSOL, _MATRIX, _MEMBRANE = 170, 155, 75
_ENVELOPE, _CRISTA, _CRISTA_SPACING = 6, 7, 24  # px
_TILT = 60  # degrees to either side, about y
_OVERHANG = 12  # sections that are made and dropped, since the transform wraps round


@dataclass(frozen=True, eq=False)
class Tomogram:
    """The image, its stained membranes (1 is the envelope, 2 the cristae), and the organelle."""

    image: Volume
    membranes: Volume
    mitochondrion: Volume


@functools.lru_cache(maxsize=4)
def synthetic_tomogram(
    shape: tuple[int, int, int] = (32, 256, 320), seed: int = 0, noise: float = 20
) -> Tomogram:
    """Generate a slab cut through a mitochondrion. It is cached and read-only.

    `noise` is the standard deviation in grey levels. Membranes are 80 to 95 levels dark, less what
    the missing wedge takes.
    """
    rng = np.random.default_rng(seed)
    membranes, inside = _organelle((shape[0] + 2 * _OVERHANG, *shape[1:]), rng)
    density = np.where(membranes > 0, _MEMBRANE, np.where(inside, _MATRIX, _CYTOSOL))
    grain = _reconstructed(rng.standard_normal(density.shape, np.float32))
    image = _reconstructed(ndimage.gaussian_filter(density.astype(np.float32), 0.7))
    grey = np.clip(np.rint(image + grain * (noise / grain.std())), 0, 255)
    stacks = [part[_OVERHANG:-_OVERHANG].astype(np.uint8) for part in (grey, membranes, inside)]
    for stack in stacks:
        stack.flags.writeable = False
    return Tomogram(*(Volume(stack, VOXEL_SIZE) for stack in stacks))


def agreement(
    contours: Sequence[Contour], membranes: Array, tolerance: float = 1.5
) -> tuple[float, float]:
    """Return the shares of the true boundary near a contour, and of contour points near that.

    The true boundary runs between the pixels of a membrane and the others, in each section.
    """
    apart = 100  # between sections, so that each is judged alone
    stained = membranes > 0
    between_rows = np.argwhere(np.diff(stained, axis=1)) + np.array([0, 0.5, 0])
    between_columns = np.argwhere(np.diff(stained, axis=2)) + np.array([0, 0, 0.5])
    true = np.vstack([between_rows, between_columns]) * (apart, 1, 1)
    found = np.vstack([np.insert(c.points, 0, c.z * apart, axis=1) for c in contours])
    to_found, to_true = (spatial.KDTree(a).query(b)[0] for a, b in ((found, true), (true, found)))
    return float(np.mean(to_found <= tolerance)), float(np.mean(to_true <= tolerance))


def _organelle(shape: tuple[int, int, int], rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the membranes and the inside of a dented ellipsoid with wavy, leaning plates."""
    z, y, x = np.ix_(*(np.arange(n, dtype=np.float32) - n / 2 for n in shape))
    turn, phases = rng.uniform(0.15, 0.35), rng.uniform(0, 2 * np.pi, 3)
    along = x * np.cos(turn) + y * np.sin(turn) + 0.1 * z
    across = y * np.cos(turn) - x * np.sin(turn)
    length, width = 0.42 * shape[2], 0.33 * shape[1]
    angle = np.arctan2(across / width, along / length)
    rim = 1 + 0.04 * np.sin(3 * angle + phases[0]) + 0.02 * np.sin(5 * angle + phases[1] + z / 20)
    inside = (along / length) ** 2 + (across / width) ** 2 + (z / (1.3 * shape[0])) ** 2 < rim**2
    depth = np.stack([ndimage.distance_transform_edt(section) for section in inside])
    wavy = along + 5 * np.sin(across / 19 + phases[2] + z / 25) + 0.15 * z
    plate, offset = np.divmod(wavy, _CRISTA_SPACING)
    # Plates grow in from either side in turn, and every third floats free in this slab.
    reach = np.where(plate % 2, across, -across) < 0.35 * width
    free = depth > _ENVELOPE + 9
    cristae = (offset < _CRISTA) & np.where(plate % 3 == 0, free, reach & inside)
    return np.where(inside & (depth <= _ENVELOPE), 1, 2 * cristae), inside


def _reconstructed(density: Array) -> Array:
    """Drop the frequencies that no tilt of the series has seen."""
    along_z = np.abs(fft.fftfreq(density.shape[0]))[:, None, None]
    seen = along_z <= np.tan(np.radians(_TILT)) * fft.rfftfreq(density.shape[2])
    return np.asarray(fft.irfftn(fft.rfftn(density) * seen, density.shape))
