"""Opening IMOD models in napari."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
from napari.layers import Layer

from napari_emseg.errors import EmsegError, EmsegWarning
from napari_emseg.formats.files import MODEL_SUFFIXES
from napari_emseg.formats.imod.importing import read_scene
from napari_emseg.plugin.export.ground import Ground, image_among
from napari_emseg.plugin.export.scene_layers import layers_of, placement_for
from napari_emseg.plugin.layers import LayerData
from napari_emseg.plugin.messages import inform, report


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[Any]] | None:
    """Offer to read models. They land on the image that is open, if there is one."""
    return _read if all(one.suffix.lower() in MODEL_SUFFIXES for one in _paths(path)) else None


def model_layers(
    path: Path, image: Layer | None, *, as_shapes: bool = False, flip_y: bool = False
) -> list[LayerData]:
    """Return a model as layers that lie on an image."""
    ground = None if image is None else Ground.of(image)
    turned = flip_y != bool(ground and ground.upside_down)
    scene = read_scene(path, ground.place if ground else None, flip_y=turned)
    layers = layers_of(scene, path.stem, placement_for(scene, image), as_shapes=as_shapes)
    if not layers:
        raise EmsegError(f"{path.name} holds no contours, points or surfaces to show.")
    if image is not None and scene.is_outside:
        raise EmsegError(
            f"{path.name} lies outside '{image.name}'. Select the image that it was drawn on, or "
            "open it with no image."
        )
    return layers


def _paths(path: str | list[str]) -> list[Path]:
    return [Path(name) for name in (path if isinstance(path, list) else [path])]


def _read(path: str | list[str]) -> list[Any]:
    viewer = napari.current_viewer()
    image = image_among(viewer.layers if viewer else [])
    try:
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", EmsegWarning)
            layers = [layer for one in _paths(path) for layer in model_layers(one, image)]
    except (EmsegError, OSError, MemoryError) as error:
        report(error)  # napari would only say that the reader failed
        return [(None,)]
    for note in notes:
        inform(str(note.message))
    return layers
