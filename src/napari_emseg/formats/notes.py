"""A volume's place as JSON, for formats that have no exact field for all of it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from napari_emseg.formats.checks import check_version
from napari_emseg.volume import Triple, Volume

FORMAT = 1


def notes_on(volume: Volume) -> dict[str, Any]:
    """Return the notes to store."""
    return {
        "format": FORMAT,
        "voxel_size_nm": volume.voxel_size,
        "origin_nm": _triple(volume.origin),
        "tilt": _triple(volume.tilt),
    }


def placement_in(path: Path, notes: dict[str, Any]) -> tuple[Triple | None, Triple, Triple]:
    """Return the voxel size, origin and tilt in stored notes."""
    check_version(path, notes["format"], FORMAT)
    size = notes["voxel_size_nm"]
    return size and _triple(size), _triple(notes["origin_nm"]), _triple(notes["tilt"])


def _triple(values: Any) -> Triple:
    a, b, c = map(float, values)
    return a, b, c
