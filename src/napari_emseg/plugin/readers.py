"""Opening files in napari."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from napari_emseg.formats.files import read
from napari_emseg.plugin.layers import LayerData, layer_data


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """Offer to read one file."""
    return _read if isinstance(path, str) else None


def _read(path: str) -> list[LayerData]:
    return [layer_data(read(path), Path(path).stem)]
