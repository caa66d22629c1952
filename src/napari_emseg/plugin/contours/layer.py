"""Contours as a layer: labels that cannot be painted, and are drawn as they are looked at."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from napari.layers import Labels, Layer
from napari.utils.colormaps import CyclicLabelColormap

from napari_emseg.geometry.contours import Drawing
from napari_emseg.plugin.contours.picture import CYCLE, Picture, colour_of
from napari_emseg.plugin.contours.pointer import attach_pointer
from napari_emseg.plugin.layers import NAMES, placement_of, volume_of
from napari_emseg.proofreading.contours.editor import ContourEditor

if TYPE_CHECKING:
    from napari_emseg.plugin.workspace import Workspace


def add_drawing(workspace: Workspace, image: Layer, drawing: Drawing, name: str) -> Layer:
    """Add a new layer of contours that lies on an image."""
    editor = ContourEditor(drawing)
    picture = Picture(editor, image.ndim)
    colours = CyclicLabelColormap(colors=["#00000000", *map(colour_of, range(1, CYCLE + 1))])
    look = {"name": name, "opacity": 1.0, "colormap": colours, "multiscale": False}
    layer = Labels(picture, **look, **placement_of(image))
    layer.metadata[NAMES] = editor.names

    def lock(*_: Any) -> None:  # napari unlocks a layer whenever the view changes
        if layer.editable and editor_of(layer):
            layer.editable = False

    editor.changed.connect(lambda: layer.refresh(extent=False))
    attach_pointer(workspace.viewer, layer)
    layer.events.editable.connect(lock)
    lock()
    return workspace.viewer.add_layer(layer)


def editor_of(layer: Layer | None) -> ContourEditor | None:
    """Return the editor of a layer of contours. Its `edited` signal tells of every change."""
    data = getattr(layer, "data", None)
    return data.editor if isinstance(data, Picture) else None


def drawing_of(layer: Layer | None, *, hidden_too: bool = False) -> Drawing | None:
    """Return the contours that a layer shows, or None if it is of another kind.

    `hidden_too` adds those that the editor's filter hides.
    """
    editor = editor_of(layer)
    if editor is None:
        return None
    return Drawing.on(volume_of(layer), editor.contours(hidden_too), dict(editor.names))
