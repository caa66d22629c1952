"""Opening napari with the plugin docked."""

from __future__ import annotations

from pathlib import Path

import napari
from napari.layers._source import layer_source

from napari_emseg.plugin.dock import EmsegWidget
from napari_emseg.plugin.layers import PLUGIN, layer_data
from napari_emseg.plugin.project.opening import open_project
from napari_emseg.recipes.recipe import Recipe
from napari_emseg.volume import Volume

WIDGET = "Segment stacks"


def dock_into(viewer: napari.Viewer) -> EmsegWidget:
    """Return the viewer's dock widget, which is added if it is not there yet."""
    widget: EmsegWidget = viewer.window.add_plugin_dock_widget(PLUGIN, WIDGET)[1]
    return widget


def launch(volume: Volume, path: Path | None, recipe: Recipe) -> None:
    """Show a stack with the live overlay on it, until the window is closed."""
    viewer = napari.Viewer(title=PLUGIN)
    data, settings, _ = layer_data(volume, path.absolute().stem if path else "synthetic tissue")
    # Projects, exports and the copied command all ask the layer for its file.
    with layer_source(path=path and str(path.absolute()), reader_plugin=PLUGIN):
        viewer.add_image(data, **settings)
    dock_into(viewer).workspace.recipe.value = recipe
    viewer.fit_to_view()
    napari.run()


def launch_project(path: Path) -> None:
    """Show a project, until the window is closed."""
    open_project(dock_into(napari.Viewer(title=PLUGIN)).workspace, path)
    napari.run()
