"""TIFF stacks."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import tifffile

from napari_emseg.volume import Triple, Volume

_NANOMETRES = {"nm": 1.0, "um": 1e3, "micron": 1e3, "µm": 1e3, "\\u00B5m": 1e3}


def read_tiff(path: Path) -> Volume:
    """Read a TIFF, with ImageJ's calibration."""
    with tifffile.TiffFile(path) as file:
        return Volume(file.asarray(), _voxel_size(file))


def _voxel_size(file: tifffile.TiffFile) -> Triple | None:
    imagej = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    if (unit := _NANOMETRES.get(imagej.get("unit", ""))) is None:
        return None
    x, y = (unit / per_unit for per_unit in file.pages.first.resolution)
    return unit * imagej.get("spacing", x / unit), y, x


def write_tiff(path: Path, volume: Volume) -> None:
    """Write a stack, a section at a time."""
    dtype = np.dtype(np.uint8 if volume.data.dtype == bool else volume.data.dtype).newbyteorder("=")
    size = volume.voxel_size
    tifffile.imwrite(
        path,
        (volume.sections(z, z + 1)[0].astype(dtype) for z in range(volume.shape[0])),
        shape=volume.shape,
        dtype=dtype,
        photometric="minisblack",
        imagej=dtype.char in "BHhf",
        resolution=(1 / size[2], 1 / size[1]) if size else None,
        metadata={"axes": "ZYX", **({"unit": "nm", "spacing": size[0]} if size else {})},
    )
