"""Opening files in napari."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from napari_emseg.errors import EmsegError
from napari_emseg.formats import files, ome_zarr
from napari_emseg.formats.checks import SeveralChannels, blaming
from napari_emseg.formats.content import looks_like_labels
from napari_emseg.plugin.layers import LayerData, layer_data
from napari_emseg.plugin.messages import inform, report
from napari_emseg.volume import Volume

_NO_LAYERS = [(None,)]  # how a reader tells napari that there is nothing to add


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[Any]] | None:
    """Offer to read a file or a folder, or several files as one stack."""
    return _read if all(source.exists() for source in _paths(path)) else None


def _paths(path: str | list[str]) -> list[Path]:
    return [Path(name) for name in (path if isinstance(path, list) else [path])]


def _read(path: str | list[str]) -> list[Any]:
    try:
        return layers_in(_paths(path))
    except (EmsegError, OSError, MemoryError) as error:
        report(error)  # napari would only say that the reader failed
        return _NO_LAYERS


def layers_in(paths: list[Path]) -> list[LayerData]:
    """Return a layer for each channel. Several files are the sections of one stack."""
    source = paths[0] if len(paths) == 1 else paths[0].parent
    name = source.absolute().name.removesuffix(".gz")
    if source.suffix.lower() == ".zarr" or not source.is_dir():
        name = Path(name).stem.removesuffix(".ome")

    def read(channel: int | None) -> Volume:
        if len(paths) == 1:
            return files.read(source, channel=channel)
        return files.read_sections(paths, channel=channel)

    try:
        volume = read(None)
    except SeveralChannels as several:
        return [
            layer_data(read(channel), f"{name} channel {channel}", visible=channel == 0)
            for channel in range(several.count)
        ]
    with blaming(source):
        if _is_labels(source, volume):
            return [layer_data(_editable(source, volume), name, "labels")]
    return [layer_data(volume, name)]


def _is_labels(source: Path, volume: Volume) -> bool:
    if ome_zarr.is_store(source) and ome_zarr.is_marked_as_labels(source):
        return bool(volume.data.dtype.kind != "f")
    is_blank_picture = volume.shape[0] == 1 and not volume.sections().any()
    return not is_blank_picture and looks_like_labels(volume)


def _editable(source: Path, volume: Volume) -> Volume:
    """Return labels that can be painted: in their store, or else in memory if they fit."""
    if ome_zarr.is_store(source) and volume.shape[0] > 1 and os.access(source, os.W_OK):
        stored = ome_zarr.open_zarr(source, writable=True)
        if not getattr(stored.data, "read_only", True):
            inform(f"Edits to these labels go straight into {source.name}.")
            return stored
    volume = files.loaded(source, volume, psutil.virtual_memory().available // 3)
    if not isinstance(volume.data, np.ndarray):
        inform(f"{source.name} is too large to paint in memory. To paint on it, save it as .zarr.")
    return volume
