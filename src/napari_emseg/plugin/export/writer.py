"""Saving layers as an IMOD model, from napari's File menu."""

from __future__ import annotations

from typing import Any

import napari
from napari.layers import Image, Labels, Layer

from napari_emseg.errors import EmsegError
from napari_emseg.formats.exporting import export
from napari_emseg.formats.imod.export import Options
from napari_emseg.formats.labels import Labelled
from napari_emseg.geometry.figures import Figure
from napari_emseg.plugin.export.ground import DRAWN_ON, Ground, image_among, wants_registering
from napari_emseg.plugin.export.sources import DRAWN, NODES, figures_of, labelled_of
from napari_emseg.plugin.layers import LayerData, layer_data, volume_of
from napari_emseg.plugin.writers import layer_behind


def write_layers(path: str, described: list[LayerData]) -> list[str]:
    """Write labels, shapes, points and surfaces as one model. An image only says where they are.

    napari's dialog has asked before a file is replaced.
    """
    layers = [_layer(*description) for description in described]
    labels = [layer for layer in layers if isinstance(layer, Labels)]
    drawn = [layer for layer in layers if isinstance(layer, DRAWN)]
    viewer = napari.current_viewer()
    image = image_among(layers) or image_among(viewer.layers if viewer else [])
    if not labels and not drawn:
        raise EmsegError(
            "An image is not a model. Select labels, shapes or points, and save those."
        )
    if not labels and image is None:
        image = _image_drawn_on(drawn[0])
    if len(layers) > 1:
        drawn = [layer for layer in drawn if NODES not in layer.metadata]
    ground = Ground.of(labels[0] if labels else image, image)
    sources: list[Labelled | Figure] = []
    for layer in labels:
        same_way_up = Ground.of(layer, image).upside_down == ground.upside_down
        if volume_of(layer).shape != ground.place.shape or not same_way_up:
            raise EmsegError(
                f"'{layer.name}' does not lie on '{ground.layer.name}'. Save them one at a time."
            )
        sources.append(labelled_of(layer))
    sources += [figure for layer in drawn for figure in figures_of(layer, ground)]
    options = Options(flip_y=ground.upside_down, register=wants_registering(image))
    export(path, sources, ground.place, options, overwrite=True)
    return [path]


def _layer(data: Any, meta: dict[str, Any], kind: str) -> Layer:
    if (layer := layer_behind(meta)) is not None:
        return layer
    if kind == "image":  # made without a look at its values
        kept = {key: meta[key] for key in ("scale", "translate", "units", "rgb") if key in meta}
        return Image(data, contrast_limits=(0, 1), metadata=meta.get("metadata"), **kept)
    return Layer.create(data, meta, kind)


def _image_drawn_on(layer: Layer) -> Layer:
    if DRAWN_ON not in layer.metadata:
        raise EmsegError("IMOD counts rows from the bottom of the image. Open the image first.")
    return Layer.create(*layer_data(layer.metadata[DRAWN_ON], "image", contrast_limits=(0, 1)))
