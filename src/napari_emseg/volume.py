"""A stack of sections and its place in space."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_emseg.errors import EmsegError

Array: TypeAlias = NDArray[Any]
Triple: TypeAlias = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Volume:
    """A stack of sections. Row 0 is the top of the picture as 3dmod shows it.

    Attributes
    ----------
    data
        Values as (z, y, x): a NumPy array, or a lazy one (Dask, Zarr) that is read section by
        section. A single image becomes a stack of one section.
    voxel_size
        (z, y, x) in nanometres, or None if it is unknown.
    origin
        (z, y, x) in nanometres: where the corner of the first voxel of an MRC file lies, that
        is the bottom left of the first section, with y pointing up.
    tilt
        The rotations about x, y and z, in degrees, that an MRC header records. They are only
        carried along, so that IMOD places a model on its tomogram.
    """

    data: Any
    voxel_size: Triple | None = None
    origin: Triple = (0.0, 0.0, 0.0)
    tilt: Triple = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        data = self.data if hasattr(self.data, "dtype") else np.asarray(self.data)
        if len(data.shape) == 2:
            data = data[None] if isinstance(data, np.ndarray) else _lazy(data)[None]
        if len(data.shape) != 3 or 0 in data.shape:
            raise EmsegError(
                f"An image of shape {tuple(data.shape)} is not a section or a stack of sections. "
                "Pick one channel or time point first."
            )
        if np.dtype(data.dtype).kind not in "buif":
            raise EmsegError(f"Values of type {data.dtype} are not grey levels or labels.")
        object.__setattr__(self, "data", data)
        if self.voxel_size is not None:
            size = tuple(float(length) for length in self.voxel_size)
            if len(size) != 3 or not all(0 < length < math.inf for length in size):
                raise EmsegError(f"A voxel size is three lengths above 0 (z, y, x), not {size}.")
            object.__setattr__(self, "voxel_size", size)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of sections, rows and columns."""
        sections, rows, columns = self.data.shape
        return int(sections), int(rows), int(columns)

    def sections(self, start: int = 0, stop: int | None = None) -> Array:
        """Read sections into memory, in native byte order. Do not write to the result."""
        slab = np.asarray(self.data[start:stop])
        return np.ascontiguousarray(slab, dtype=slab.dtype.newbyteorder("="))

    def with_data(self, data: Any) -> Volume:
        """Return other values in the same place."""
        return replace(self, data=data)


def as_volume(image: Any) -> Volume:
    """Accept a bare array wherever a volume is expected."""
    return image if isinstance(image, Volume) else Volume(image)


def parse_voxel_size(text: str) -> Triple:
    """Read a typed voxel size in nm, such as "50, 4.6, 4.6" or "50 x 4.6 x 4.6 nm"."""
    try:
        z, y, x = map(
            float, re.split(r"[\s,;x×]+", text.lower().strip().removesuffix("nm").strip())
        )
    except ValueError:
        z = y = x = math.nan
    if not all(0 < length < math.inf for length in (z, y, x)):
        raise EmsegError(
            f"A voxel size is three lengths in nm (z, y, x), as in 50, 4.6, 4.6, not '{text}'."
        )
    return z, y, x


def label_dtype(largest: int) -> np.dtype[Any]:
    """Return the narrowest unsigned type that holds a label."""
    return np.min_scalar_type(max(int(largest), 1))


def _lazy(data: Any) -> Any:
    import dask.array as da

    return data if isinstance(data, da.Array) else da.from_array(data)
