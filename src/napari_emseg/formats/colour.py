"""Grey pictures that were saved in colour."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_emseg.volume import Array

_LUMINANCE = np.array([0.299, 0.587, 0.114], np.float32)


def as_grey(colour: Any) -> Any:
    """Turn (..., RGB or RGBA) into one channel of the same type. A lazy array stays lazy."""
    if isinstance(colour, np.ndarray) and not isinstance(colour, np.memmap) and colour.ndim == 3:
        return _luminance(colour)
    import dask.array as da

    last = len(colour.shape) - 1
    if not isinstance(colour, da.Array):
        colour = da.from_array(colour, chunks=(*[1] * (last - 2), -1, -1, -1), name=False)
    return colour.rechunk({last: -1}).map_blocks(_luminance, drop_axis=last, dtype=colour.dtype)


def _luminance(colour: Array) -> Array:
    grey = colour[..., :3] @ _LUMINANCE
    return np.asarray(grey if colour.dtype.kind == "f" else np.rint(grey), colour.dtype)


def grey_levels(palette: Array) -> Array | None:
    """Return what the indices of an (n, RGB) palette stand for, or None if they are labels."""
    if len(palette) > 256 or (palette != palette[:, :1]).any():
        return None
    levels = np.zeros(256, np.uint8)
    levels[: len(palette)] = palette[:, 0] >> 8 if palette.max() > 255 else palette[:, 0]
    return levels
