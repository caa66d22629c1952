"""Where a model lies on an image.

A model's points are x, y, z in pixels, with y pointing up. The centre of voxel (k, j, i) of an
MRC file is at (i + 0.5, j + 0.5, k). An image is given as a `Volume`, whose values do not matter.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_emseg.errors import EmsegError, EmsegWarning
from napari_emseg.formats.files import OPENERS, open_stack, suffix_of
from napari_emseg.formats.imod import layout
from napari_emseg.formats.imod.records import Model, record
from napari_emseg.formats.mrc import open_mrc
from napari_emseg.geometry.figures import moved, stretching
from napari_emseg.volume import Array, Triple, Volume

_ANGSTROMS = 10.0  # in a nanometre
_HALF_SECTION = stretching((1, 1, 1), (0, 0, 0.5))
_NOWHERE = (0.0, 0.0, 0.0)


def blank(shape: tuple[int, ...]) -> Array:
    """Return zeros that take no memory."""
    return np.broadcast_to(np.uint8(0), shape)


def read_place(path: Path) -> Volume:
    """Return an image's shape and place, without reading its values."""
    image = open_stack(path, channel=0)
    return image.with_data(blank(image.shape))


def is_registered_by_imod(path: Path) -> bool:
    """Return whether IMOD reads an image's voxel size and origin, as it does for MRC alone."""
    return OPENERS.get(suffix_of(path)) is open_mrc


def to_model(image: Volume) -> Array:
    """Return the (4, 4) transform from section, row and column to a model's points."""
    top = image.shape[1] - 0.5
    return np.array([[0, 0, 1, 0.5], [0, -1, 0, top], [1, 0, 0, 0], [0, 0, 0, 1]])


def to_space(image: Volume) -> Array:
    """Return the transform from a model's points to nm, or to pixels if their size is unknown."""
    if image.voxel_size is None:
        return _HALF_SECTION
    return np.asarray(stretching(image.voxel_size[::-1], image.origin[::-1]) @ _HALF_SECTION)


def z_scale_of(image: Volume) -> float:
    """Return the thickness of a section in pixels."""
    return image.voxel_size[0] / image.voxel_size[2] if image.voxel_size else 1.0


def minx_for(image: Volume) -> bytes | None:
    """Return the chunk with which IMOD registers a model. A guess would be worse than none."""
    if image.voxel_size is None:
        return None
    scale = _ANGSTROMS * np.array(image.voxel_size[::-1])
    shift = 0 - _ANGSTROMS * np.array(image.origin[::-1])
    place = {"scale": scale, "translation": shift, "rotation": image.tilt}
    return record(layout.MINX, old_scale=1, image_origin=shift, **place).tobytes()


def place_of(model: Model) -> tuple[Triple | None, Triple, Triple]:
    """Return the voxel size, origin and tilt of the image that a model was drawn on."""
    content = model.chunk(b"MINX") or b""
    with np.errstate(invalid="ignore"):
        if len(content) >= layout.MINX.itemsize:
            minx = np.frombuffer(content, layout.MINX, 1)[0]
            size, origin = minx["scale"][::-1], -minx["translation"][::-1]
            tilt = minx["rotation"] * bool(model.head["flags"] & layout.ROTATION_COUNTS)
            # IMOD writes 1 Å where an image has no spacing.
            if _is_size(size) and (size != 1).any() and np.isfinite([origin, tilt]).all():
                return _tidy(size, _ANGSTROMS), _tidy(origin, _ANGSTROMS), _tidy(tilt)
        unit = layout.NM_PER_UNIT.get(int(model.head["units"]), 0)
        size = float(model.head["pixel_size"]) * unit * model.head["scale"][::-1].astype(float)
    return _tidy(size) if _is_size(size) else None, _NOWHERE, _NOWHERE


def between(source: Volume, target: Volume) -> Array:
    """Return the transform from the points of a model on one image to its points on another.

    It is IMOD's own, unless that would plainly miss: an image that shows the same field, but has
    lost its origin or was given another voxel size, still gets the model on the right pixels.
    """
    factors = binning(source.shape, target.shape)
    if source.voxel_size is None or target.voxel_size is None:
        if source.shape != target.shape:
            _warn_of_guess(source, target, factors)
        return _rebinning(np.ones(3) if factors is None else factors)
    rotation = _rotation(target.tilt) @ _rotation(source.tilt).T
    matrix = np.asarray(np.linalg.inv(to_space(target)) @ rotation @ to_space(source))
    ratios = np.divide(source.voxel_size, target.voxel_size)
    if factors is not None and np.allclose(ratios, factors, rtol=0.02):
        lands = _is_placed(target) and _overlap(matrix, source, target) > 0.5
        return matrix if lands else _rebinning(factors)
    return np.eye(4) if source.shape == target.shape else matrix


def binning(shape: tuple[int, ...], other: tuple[int, ...]) -> Array | None:
    """Return how many voxels of `other` make one of `shape`, if one is the other binned."""
    factors = []
    for size, other_size in zip(shape, other, strict=True):
        small, large = sorted((size, other_size))
        factor = round(large / small)
        if abs(large / factor - small) >= 1:
            return None
        factors.append(factor if other_size >= size else 1 / factor)
    return np.array(factors, float) if factors[1] == factors[2] else None


def placed_like(labels: Volume, image: Volume) -> Volume:
    """Return labels with the place in space of the image that they were made on."""
    factors = binning(labels.shape, image.shape)
    if labels.shape == image.shape and image.voxel_size is None:
        return labels
    if factors is not None and image.voxel_size is not None:
        z, y, x = np.multiply(image.voxel_size, factors).tolist()
        agrees = labels.voxel_size is None or np.isclose(labels.voxel_size[2], x, rtol=0.02)
        if agrees or labels.shape == image.shape:
            return replace(labels, voxel_size=(z, y, x), origin=image.origin, tilt=image.tilt)
    if labels.voxel_size and image.voxel_size and _is_placed(labels):
        return labels  # a crop that knows where it lies
    raise EmsegError(
        f"The labels have the shape {labels.shape} and the image {image.shape}, and nothing says "
        "how they fit. Choose the image that the labels were made on."
    )


def _rebinning(factors: Array) -> Array:
    return np.asarray(np.linalg.inv(_HALF_SECTION) @ stretching(factors[::-1]) @ _HALF_SECTION)


def _is_size(lengths: Array) -> bool:
    return bool(((lengths > 1e-9) & (lengths < 1e15)).all())


def _tidy(values: Array, per: float = 1) -> Triple:
    """Drop the digits that are only the noise of single precision."""
    a, b, c = (float(f"{float(str(value)) / per:.8g}") + 0.0 for value in values.astype("f4"))
    return a, b, c


def _is_placed(image: Volume) -> bool:
    return any(image.origin) or any(image.tilt)


def _rotation(tilt: Triple) -> Array:
    """Return the rotations about z, then y, then x."""
    matrix = np.eye(4)
    for axis, angle in enumerate(np.radians(tilt)):
        plane, step = [(axis + 1) % 3, (axis + 2) % 3], np.eye(4)
        step[np.ix_(plane, plane)] = [np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]
        matrix = matrix @ step
    return matrix


def _overlap(matrix: Array, source: Volume, target: Volume) -> float:
    """Return the share of the source that the transform puts within the target."""
    from_corner = _HALF_SECTION @ matrix @ np.linalg.inv(_HALF_SECTION)
    corners = moved(np.array([(0, 0, 0), source.shape[::-1]]), from_corner)
    inside = np.clip(corners, 0, target.shape[::-1])
    return float(np.ptp(inside, axis=0).prod() / max(np.ptp(corners, axis=0).prod(), 1e-30))


def _warn_of_guess(source: Volume, target: Volume, factors: Array | None) -> None:
    guess = "to share their first pixel" if factors is None else "to differ only in binning"
    warnings.warn(
        f"The model was drawn on an image of shape {source.shape}, and this one has "
        f"{target.shape}. One of them has no voxel size, so they were taken {guess}.",
        EmsegWarning,
        stacklevel=1,
    )
