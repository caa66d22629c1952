"""Running the recipe on all sections, here or in the terminal."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from pathlib import Path

from napari.layers import Labels, Layer
from napari.utils.colormaps import CyclicLabelColormap, label_colormap
from napari.utils.colormaps.standardize_color import transform_color
from qtpy.QtWidgets import QApplication, QSizePolicy, QWidget

from napari_emseg.clock import Clock
from napari_emseg.engine.budget import fits_in_memory
from napari_emseg.engine.run import Outcome, run
from napari_emseg.engine.source import check_sections
from napari_emseg.engine.to_file import run_to_store
from napari_emseg.geometry.contours import Drawing
from napari_emseg.plugin import layers
from napari_emseg.plugin.contours.layer import add_drawing
from napari_emseg.plugin.controls import dialogs
from napari_emseg.plugin.controls.basics import button, row
from napari_emseg.plugin.controls.job_button import JobButton
from napari_emseg.plugin.controls.plots import ACCENT
from napari_emseg.plugin.messages import inform
from napari_emseg.plugin.segment import command
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.stages.declaration import Kind


class RunBar(QWidget):
    """A run always makes a new layer."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self._clock = workspace, Clock()
        self.job = JobButton(
            workspace.jobs, "Run on all sections", "Make a new layer from the recipe.", self._start
        )
        self.job.bar.valueChanged.connect(self._show_time_left)
        self.copy = button(
            ">_", "Copy the terminal command that runs this recipe.", self._copy_command
        )
        self.copy.setAccessibleName("Copy the terminal command")
        self.copy.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)
        row(self.job, self.copy, on=self)

    def _start(self) -> None:
        workspace = self._workspace
        image, recipe = workspace.image.required(), workspace.recipe.value
        volume = layers.volume_of(image)
        region = workspace.region.value and layers.volume_of(workspace.region.value)
        check_sections(volume)
        if fits_in_memory(recipe, math.prod(volume.shape)):
            work = functools.partial(run, recipe, volume, region=region, keep_probability=True)
        else:
            title = "The result is too large for memory. Choose where to keep it"
            path = dialogs.ask_to_save(self, title, f"{image.name} labels.zarr", "Zarr (*.zarr)")
            if path is None:
                return
            path = path if path.suffix.lower() == ".zarr" else path.with_name(f"{path.name}.zarr")
            work = functools.partial(run_to_store, recipe, volume, path, region=region)
        self._clock = Clock()
        self.job.start(
            lambda progress: work(progress=progress), functools.partial(self._add, image)
        )

    def _show_time_left(self, percent: int) -> None:
        self.job.bar.setFormat(self._clock.left(percent / 100).removeprefix("about ") or "%p%")

    def _add(self, image: Layer, outcome: Outcome) -> None:
        workspace, before = self._workspace, self._workspace.labels.value
        result = outcome.result
        if outcome.kind is Kind.GREY:
            layer = workspace.add_result(image, result, f"{image.name} filtered", "image")
        elif outcome.kind is Kind.PROBABILITY:
            layer = workspace.add_result(image, result, f"{image.name} probability", "image")
            layer.contrast_limits, layer.colormap, layer.opacity = (0, 1), "inferno", 0.6
        else:
            if isinstance(result, Drawing):
                layer = add_drawing(workspace, image, result, f"{image.name} contours")
            else:
                layer = workspace.add_result(image, result, f"{image.name} labels")
                layers.names_of(layer).update({k: name for k, (name, _) in outcome.legend.items()})
                colours = {value: colour for value, (_, colour) in outcome.legend.items()}
                _colour(layer, {1: ACCENT} if outcome.kind is Kind.MASK else colours)
            if outcome.probability:
                layer.metadata[layers.PROBABILITY] = outcome.probability
            workspace.labels.value = layer
            if before is not None and before.name.split(" [")[0] == layer.name.split(" [")[0]:
                before.visible = False  # an earlier run would show through the new one
        workspace.ran.emit(layer, before)
        if outcome.notes:
            inform(" ".join(outcome.notes))

    def _copy_command(self) -> None:
        workspace = self._workspace
        recipe, image, region = (
            workspace.recipe.value,
            workspace.image.value,
            workspace.region.value,
        )
        if (words := command.as_preset(recipe)) is None:
            title = "The command needs this recipe as a file"
            if (
                path := dialogs.ask_to_save(self, title, "recipe.toml", "Recipes (*.toml)")
            ) is None:
                return
            recipe.save(path, overwrite=True)
            words = [str(path.absolute())]
        stack = None if image is None else layers.file_of(image)
        remarks = ["Copied the command: paste it into a terminal."]
        if stack is None:
            remarks.append("Put your file in the place of stack.tif.")
        if region is not None:
            remarks.append("Save the region's layer as region.tif first.")
        words = command.command_words(
            words,
            recipe.kinds[-1],
            stack or Path("stack.tif"),
            None if image is None else layers.voxel_size_of(image),
            None if region is None else Path("region.tif"),
        )
        if clipboard := QApplication.clipboard():
            clipboard.setText(command.joined(words))
            inform(" ".join(remarks))


def _colour(layer: Labels, colours: Mapping[int, str]) -> None:
    """Give some labels the preview's colours. Any other that is painted later shows as usual."""
    if colours:
        table = label_colormap(max(*colours, len(layer.colormap.colors) - 1)).colors.copy()
        table[list(colours)] = transform_color(list(colours.values()))
        layer.colormap = CyclicLabelColormap(colors=table)
