"""Saving layers from napari."""

from __future__ import annotations

from typing import Any

from napari.layers import Image

from napari_emseg.formats.files import write
from napari_emseg.plugin.layers import upright_volume_of


def write_layer(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Write an image or labels layer. napari's dialog has asked before a file is replaced."""
    kept = {key: meta[key] for key in ("scale", "units", "metadata", "rgb") if key in meta}
    write(path, upright_volume_of(Image(data, **kept)), overwrite=True)
    return [path]
