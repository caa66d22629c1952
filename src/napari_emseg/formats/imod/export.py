"""Labels as an IMOD model."""

from __future__ import annotations

import colorsys
import struct
from collections import defaultdict
from pathlib import Path

import numpy as np

from napari_emseg.geometry.contours import Contour, Drawing
from napari_emseg.geometry.outlines import outlines
from napari_emseg.volume import Volume

_HEADER = struct.Struct(">8s128s3iiIiiii3f3f3iiifii3f")
_OBJECT = struct.Struct(">4s64s64xiIii3fi8Bii")
_CONTOUR = struct.Struct(">4s4i")
_NANOMETRES, _NEW_MODEL, _ENDS_UNJOINED = -9, 0xFC00, 0x8


def write_imod(path: Path, labels: Volume) -> None:
    """Write one object of closed contours per label, in rising order."""
    depth, rows, columns = labels.shape
    contours = labels.contours if isinstance(labels, Drawing) else None
    if contours is None:
        contours = [c for z in range(depth) for c in outlines(labels.sections(z, z + 1)[0], z)]
    objects: dict[int, list[Contour]] = defaultdict(list)
    for contour in contours:
        objects[contour.group].append(contour)
    size = labels.voxel_size
    z_scale, pixel, units = (size[0] / size[2], size[2], _NANOMETRES) if size else (1, 1, 0)
    with path.open("wb") as file:
        start = b"IMODV1.2", b"napari-emseg", columns, rows, depth, len(objects), _NEW_MODEL
        view = 1, 2, 0, 255, 0, 0, 0, 1, 1, z_scale, -1, -1, -1, 3, 128
        file.write(_HEADER.pack(*start, *view, pixel, units, 0, 0, 0, 0))
        for label, members in sorted(objects.items()):
            colour = colorsys.hsv_to_rgb((label * 0.618 - 0.285) % 1, 0.8, 1)
            name, style = f"label {label}".encode(), (0, 1, 3, 1, 1, 0, 0, 0, 0, 0, 0)
            file.write(_OBJECT.pack(b"OBJT", name, len(members), 0, 0, 1, *colour, *style))
            for contour in members:
                row, column = contour.points.T
                points = [column + 0.5, rows - (row + 0.5), np.full(len(row), contour.z)]
                flags = 0 if contour.closed else _ENDS_UNJOINED
                file.write(_CONTOUR.pack(b"CONT", len(row), flags, 0, 0))
                file.write(np.column_stack(points).astype(">f4").tobytes())
        file.write(b"IEOF")
