"""From the layers in the window to a project."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Labels, Layer
from napari.utils.colormaps import DirectLabelColormap

from napari_emseg.plugin.contours.layer import drawing_of, editor_of
from napari_emseg.plugin.correct.history import corrections_of, history_of, obstacle
from napari_emseg.plugin.layers import (
    PROBABILITY,
    file_of,
    names_of,
    placement_of,
    volume_of,
    voxel_size_of,
)
from napari_emseg.plugin.workspace import IS_RESULT, Workspace
from napari_emseg.proofreading.project import Labelling, Outlines, Project

ROLES = "labels", "truth", "region"


def fits(layer: Layer, other: Layer) -> bool:
    """Return whether two layers have the same voxels."""
    return max(layer.ndim, other.ndim) <= 3 and volume_of(layer).shape == volume_of(other).shape


def gathered(workspace: Workspace, layers: Sequence[Labels]) -> Project:
    """Describe some labels and contours of one shape, with the image if they lie on it."""
    image = workspace.image.value
    if layers and image is not None and not fits(layers[0], image):
        image = None
    anchor = layers[0] if image is None else image
    view = {
        "ndim": anchor.ndim,
        "placement": _plain(placement_of(anchor)),
        "coverage": workspace.coverage.value.value,
        "invert_truth": workspace.invert_truth.value,
    }
    project = Project(
        volume_of(anchor).shape,
        name=anchor.name,
        recipe=workspace.recipe.value,
        labellings=[labelling_of(workspace, layer) for layer in layers if not editor_of(layer)],
        outlines=[
            Outlines(layer.name, drawing.contours, dict(drawing.names))
            for layer in layers
            if (drawing := drawing_of(layer, hidden_too=True))
        ],
        voxel_size=voxel_size_of(anchor),
        view=view,
    )
    if image is None:
        return project
    return replace(project, image=volume_of(image), image_file=file_of(image))


def labelling_of(workspace: Workspace, layer: Labels) -> Labelling:
    """Describe a layer of labels. Its voxels are not copied."""
    if not obstacle(layer):
        history_of(layer).catch_up()
    look: dict[str, Any] = {
        "visible": layer.visible,
        "opacity": layer.opacity,
        "contour": layer.contour,
        "is_result": layer.metadata.get(IS_RESULT, True),
        "roles": [role for role in ROLES if getattr(workspace, role).value is layer],
    }
    if isinstance(layer.colormap, DirectLabelColormap):
        look["colours"] = _plain(list(layer.colormap.color_dict.items()))
    else:
        look["cycle"] = _plain(np.round(layer.colormap.colors.astype(float), 4))
    probability = layer.metadata.get(PROBABILITY)
    return Labelling(
        layer.name,
        layer.data[0] if layer.multiscale else layer.data,
        corrections_of(layer),
        dict(names_of(layer)),
        probability and probability.data,
        look,
    )


def _plain(value: Any) -> Any:
    """Return what JSON can hold. Units become their names."""
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return value if isinstance(value, int | float | None) else str(value)
