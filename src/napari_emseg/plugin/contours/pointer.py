"""The mouse and the keys on a layer of contours."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer

from napari_emseg.errors import EmsegError
from napari_emseg.geometry.contours import Contour
from napari_emseg.plugin.contours.picture import Picture
from napari_emseg.plugin.layers import section_in_view
from napari_emseg.plugin.messages import reporting
from napari_emseg.proofreading.contours.picking import lassoed, nearest
from napari_emseg.volume import Array

_CLICK_RADIUS = 8  # screen pixels
_TREMBLE = 4  # screen pixels that the pointer may move during a click


def attach_pointer(viewer: ViewerModel, layer: Layer) -> None:
    """A click selects, and Shift adds. A drag is a lasso with Shift, or while it does not pan."""
    picture: Picture = layer.data
    editor = picture.editor

    def at(event: Any) -> Array:
        return np.array(layer.world_to_data(event.position)[-2:])

    def on_press(_: Layer, event: Any) -> Iterator[None]:
        if event.button != 1 or not layer.visible:
            return
        try:
            z = section_in_view(viewer, layer)
        except EmsegError:
            return  # in other views, the mouse only turns and pans
        adding, start, path = "Shift" in event.modifiers, np.array(event.pos), [at(event)]
        is_lasso, dragged = adding or not layer.mouse_pan, False
        yield
        while event.type == "mouse_move":
            dragged |= bool(np.linalg.norm(event.pos - start) > _TREMBLE)
            if is_lasso:
                path.append(at(event))
                picture.lasso = Contour(np.array(path), z, closed=False)
                layer.refresh(extent=False, thumbnail=False)
            yield
        picture.lasso = None
        kept = editor.selection if adding else frozenset()
        if not dragged:
            radius = _CLICK_RADIUS / (viewer.scene.camera.zoom * abs(layer.scale[-1]))
            editor.select(kept ^ set(nearest(editor.shown_on(z), path[0], max(radius, 1))))
        elif is_lasso:
            editor.select(kept | set(lassoed(editor.shown_on(z), np.array(path), editor.shape[1:])))

    def delete(_: Layer) -> None:
        with reporting():
            editor.delete(editor.selected())

    layer.mouse_drag_callbacks.append(on_press)
    layer.bind_key("Delete", delete)
    layer.bind_key("Backspace", delete)
    layer.bind_key("Escape", lambda _: editor.select(()))
    for modifier in "Control", "Command":
        layer.bind_key(f"{modifier}-Z", lambda _: editor.undo())
        layer.bind_key(f"{modifier}-Shift-Z", lambda _: editor.redo())
