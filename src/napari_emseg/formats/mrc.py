"""MRC files. They store the bottom row first, so rows are turned over here, and nowhere else."""

from __future__ import annotations

from pathlib import Path

import mrcfile
import numpy as np

from napari_emseg.volume import Volume


def read_mrc(path: Path) -> Volume:
    """Read an MRC file."""
    with mrcfile.open(path) as file:
        x, y, z = (float(length) / 10 for length in file.voxel_size.item())
        known = min(x, y, z) > 0 and not np.allclose((x, y, z), 0.1)
        ox, oy, oz = (float(length) / 10 for length in file.header.origin.item())
        return Volume(np.flip(file.data, -2).copy(), (z, y, x) if known else None, (oz, oy, ox))


def write_mrc(path: Path, volume: Volume) -> None:
    """Write an MRC file."""
    with mrcfile.new(path, volume.sections()[:, ::-1]) as file:
        file.voxel_size = tuple(10 * length for length in (volume.voxel_size or (0.1,) * 3)[::-1])
        file.header.origin = tuple(10 * length for length in volume.origin[::-1])
