"""An array that keeps what is written to it in memory, compressed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_emseg.formats.archive import pack, unpack
from napari_emseg.proofreading.boxes import Box, box_of, corners, shape_of, within
from napari_emseg.volume import Array

TILE = 512


class Tiles:
    """Reads as `base`, or as zeros, wherever nothing was written. `base` is never changed.

    This makes labels editable that are read-only or too large for memory, and in a wider type.
    `packed` holds each written tile under the position of its first voxel.
    """

    def __init__(self, shape: tuple[int, ...], dtype: Any, base: Any = None) -> None:
        self.shape, self.dtype, self.base = tuple(shape), np.dtype(dtype), base
        self.ndim, self.size = len(shape), math.prod(shape)
        self.packed: dict[tuple[int, ...], bytes] = {}
        self._tile = (1, TILE, TILE)[-self.ndim :]

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> Any:
        box, local = self._located(key)
        values = self._beneath(box)
        for tile, part in self.tiles_in(box):
            if self.name_of(tile) in self.packed:
                values[within(part, box)] = self._read(tile)[within(part, tile)]
        return values[local]

    def __setitem__(self, key: Any, value: Any) -> None:
        box, local = self._located(key)
        values = self[box]
        values[local] = value
        for tile, part in self.tiles_in(box):
            content = self._read(tile)
            if not np.array_equal(content[within(part, tile)], values[within(part, box)]):
                content[within(part, tile)] = values[within(part, box)]
                self.packed[self.name_of(tile)] = pack(content)

    def tiles_in(self, box: Box) -> Iterator[tuple[Box, Box]]:
        """Yield each tile that a box reaches into, and the part that they share."""
        starts, stops = corners(box)
        spans = map(range, starts - starts % self._tile, stops, self._tile)
        for corner in itertools.product(*spans):
            end = np.minimum(np.add(corner, self._tile), self.shape)
            yield box_of(corner, end), box_of(np.maximum(corner, starts), np.minimum(end, stops))

    @staticmethod
    def name_of(tile: Box) -> tuple[int, ...]:
        """Return a tile's key in `packed`."""
        return tuple(side.start for side in tile)

    def _beneath(self, box: Box) -> Array:
        if self.base is None:
            return np.zeros(shape_of(box), self.dtype)
        return np.asarray(self.base[box]).astype(self.dtype, order="C")

    def _read(self, tile: Box) -> Array:
        packed = self.packed.get(self.name_of(tile))
        return self._beneath(tile) if packed is None else unpack(packed, shape_of(tile), self.dtype)

    def _located(self, key: Any) -> tuple[Box, tuple[Any, ...]]:
        """Return the box that a NumPy key reaches, and the same key for an array of that box."""
        parts = list(key) if isinstance(key, tuple) else [key]
        rest = next((at for at, part in enumerate(parts) if part is Ellipsis), len(parts))
        given = sum(part is not None and part is not Ellipsis for part in parts)
        parts[rest : rest + 1] = [slice(None)] * (self.ndim - given)
        box: list[slice] = []
        local: list[Any] = []
        for part in parts:
            if part is None:
                local.append(None)
                continue
            positions = np.arange(self.shape[len(box)])[part]
            start, last = (positions.min(), positions.max()) if positions.size else (0, -1)
            box.append(slice(int(start), int(last) + 1))
            is_slice = isinstance(part, slice)
            local.append(slice(None, None, part.step) if is_slice else positions - start)
        return tuple(box), tuple(local)
