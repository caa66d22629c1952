"""From a project to layers in the window. What is open stays open."""

from __future__ import annotations

import copy
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.utils.colormaps import CyclicLabelColormap, DirectLabelColormap
from qtpy.QtWidgets import QApplication

from napari_emseg.geometry.contours import Drawing
from napari_emseg.plugin.contours.layer import add_drawing
from napari_emseg.plugin.controls import dialogs
from napari_emseg.plugin.correct.history import CORRECTIONS
from napari_emseg.plugin.layers import NAMES, PATH, PROBABILITY, file_of, volume_of
from napari_emseg.plugin.messages import inform, report
from napari_emseg.plugin.project.gathering import ROLES
from napari_emseg.plugin.workspace import IS_RESULT, Workspace
from napari_emseg.proofreading.image_link import MissingImage
from napari_emseg.proofreading.project import Labelling, Project, load_project
from napari_emseg.truth import Coverage
from napari_emseg.volume import Volume

PROJECT = "emseg.project"
"""In the metadata of an image, or of labels without one: the project that it is saved as."""


def open_project(workspace: Workspace, path: Path, image_file: Path | None = None) -> None:
    """Load a project in the background and add its layers. Ask for its image if that is gone."""
    path = Path(path).absolute()

    def show(project: Project) -> None:
        layers = show_project(workspace, project)
        if layers:
            layers[0].metadata[PROJECT] = path

    def failed(error: Exception) -> None:
        if isinstance(error, MissingImage):
            window: Any = QApplication.activeWindow()
            if found := dialogs.ask_to_open(window, f"Where is {error.name}?", "All files (*)"):
                open_project(workspace, path, found)
                return
        report(error)

    workspace.jobs.start(lambda _: load_project(path, image_file), show, failed=failed)


def show_project(workspace: Workspace, project: Project) -> list[Layer]:
    """Add a project's layers and take on its choices. Return the layers, any image first."""
    viewer, layers = workspace.viewer, []
    if project.image is not None:
        image = _open_copy(workspace, project)
        if image is None:
            image = Image(_shown(project, project.image.data), rgb=False, **_place(project))
            image.name = project.name
            image.metadata[PATH] = project.image_file and str(project.image_file)
            viewer.add_layer(image)
        workspace.image.value = image
        layers.append(image)
    if project.recipe is not None:
        workspace.recipe.value = project.recipe
    layers += [_add_labels(workspace, project, labelling) for labelling in project.labellings]
    for outlines in project.outlines:
        blank = np.broadcast_to(np.uint8(0), project.shape)
        ground = layers[0] if layers else Labels(_shown(project, blank), **_place(project))
        drawing = Drawing.on(volume_of(ground), outlines.contours, outlines.names)
        layers.append(add_drawing(workspace, ground, drawing, outlines.name))
    if project.labellings or project.outlines:
        workspace.tab_wanted.emit("Correct")  # where no preview lies over them
    if project.notes:
        inform(" ".join(project.notes))
    return layers


def _shown(project: Project, data: Any) -> Any:
    return data[0] if project.view.get("ndim") == 2 else data


def _place(project: Project) -> dict[str, Any]:
    place: dict[str, Any] = copy.deepcopy(project.view.get("placement", {}))
    if project.voxel_size and not place:  # a project that was not saved from the window
        place = {"scale": project.voxel_size, "units": ("nm",) * 3}
    for facts in place.get("metadata", {}).values():
        if isinstance(facts, dict):
            facts |= {key: tuple(value) for key, value in facts.items() if isinstance(value, list)}
    known = "scale", "translate", "rotate", "shear", "units", "affine", "metadata"
    return {"multiscale": False} | {key: place[key] for key in known if key in place}


def _open_copy(workspace: Workspace, project: Project) -> Layer | None:
    """Return a layer that already shows the project's image, in the same place."""
    middle, place = project.shape[0] // 2, _place(project)
    for layer in workspace.image.options:
        if layer.ndim > 3 or project.image is None or volume_of(layer).shape != project.shape:
            continue
        shown, saved = (v.sections(middle, middle + 1) for v in (volume_of(layer), project.image))
        if (
            file_of(layer) == project.image_file
            and all(
                np.array_equal(getattr(layer, k), place.get(k, ())) for k in ("scale", "translate")
            )
            and np.array_equal(shown, saved, equal_nan=True)
        ):
            return layer
    return None


def _add_labels(workspace: Workspace, project: Project, labelling: Labelling) -> Labels:
    look = labelling.look
    layer = Labels(_shown(project, labelling.labels), name=labelling.name, **_place(project))
    facts = {
        CORRECTIONS: labelling.corrections,
        NAMES: labelling.names,
        IS_RESULT: look.get("is_result", True),
    }
    layer.metadata.update(facts)
    if labelling.probability is not None:
        layer.metadata[PROBABILITY] = Volume(labelling.probability, project.voxel_size)
    if "colours" in look:
        layer.colormap = DirectLabelColormap(color_dict=dict(look["colours"]))
    elif "cycle" in look:
        layer.colormap = CyclicLabelColormap(colors=np.array(look["cycle"]))
    for key in look.keys() & {"visible", "opacity", "contour"}:
        setattr(layer, key, look[key])
    workspace.viewer.add_layer(layer)
    roles = set(look.get("roles", ())) & set(ROLES)
    if "truth" in roles:
        workspace.coverage.value = Coverage(project.view["coverage"])
        workspace.invert_truth.value = bool(project.view["invert_truth"])
    for role in roles:
        getattr(workspace, role).value = layer
    return layer
