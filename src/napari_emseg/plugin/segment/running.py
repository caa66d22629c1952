"""Running the recipe on all sections."""

from __future__ import annotations

import functools

from napari.layers import Layer
from qtpy.QtWidgets import QWidget

from napari_emseg.engine.run import Outcome, run
from napari_emseg.errors import EmsegError
from napari_emseg.plugin.controls.basics import row
from napari_emseg.plugin.controls.job_button import JobButton
from napari_emseg.plugin.layers import volume_of
from napari_emseg.plugin.messages import inform
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.stages.declaration import Kind


class RunBar(QWidget):
    """A run always makes a new layer."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self.job = JobButton(
            workspace.jobs, "Run on all sections", "Make a new layer from the recipe.", self._start
        )
        row(self.job, on=self)

    def _start(self) -> None:
        workspace = self._workspace
        image, recipe = workspace.image.required(), workspace.recipe.value
        volume = volume_of(image)
        region = workspace.region.value and volume_of(workspace.region.value)
        self.job.start(
            lambda progress: run(recipe, volume, region=region, progress=progress),
            functools.partial(self._add, image),
        )

    def _add(self, image: Layer, outcome: Outcome) -> None:
        workspace, before = self._workspace, self._workspace.labels.value
        if outcome.kind is Kind.CONTOURS:
            raise EmsegError("Contours cannot be shown yet.")
        if outcome.kind in (Kind.GREY, Kind.PROBABILITY):
            layer = workspace.add_result(image, outcome.result, f"{image.name} filtered", "image")
        else:
            layer = workspace.add_result(image, outcome.result, f"{image.name} labels")
            workspace.labels.value = layer
        workspace.ran.emit(layer, before)
        if outcome.notes:
            inform(" ".join(outcome.notes))
