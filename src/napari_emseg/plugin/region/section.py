"""Choosing or drawing the region that a recipe is restricted to."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.layers import Layer
from qtpy.QtWidgets import QSpinBox, QWidget

from napari_emseg.geometry.region import around_label, through_sections
from napari_emseg.plugin.controls.basics import (
    Fold,
    Note,
    button,
    column,
    ignore_wheel,
    labelled,
    row,
)
from napari_emseg.plugin.controls.job_button import JobButton
from napari_emseg.plugin.controls.layer_picker import LayerPicker
from napari_emseg.plugin.controls.number import NumberSlider
from napari_emseg.plugin.layers import direct_colours, section_in_view, volume_of
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.stages.parameters import Slider
from napari_emseg.volume import Array, Volume

_HOW = (
    "Click round the organelle and double-click to finish. Do so on its first and last section, "
    "and wherever its shape changes. One outline alone holds for all sections."
)


class RegionSection(QWidget):
    """Sets `workspace.region`. The outlines stay in a layer of their own, to be added to."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self._sketch: Any = None
        self._made: Any = None
        self._source: Any = None
        self._painted = False
        tip = "The recipe works only where this layer is not empty."
        self.picker = LayerPicker("Within", workspace.region, tip, "the whole image")
        self.draw = button("Draw outlines", "Outline an organelle on a few sections.", self._draw)
        self.use_outlines = JobButton(
            workspace.jobs, "Use outlines", "Fill in the sections between them.", self._interpolate
        )
        self.label, self.margin = QSpinBox(), NumberSlider(Slider(0, 50, unit="px"), 8)
        self.label.setRange(0, 2**31 - 1)
        self.label.setSpecialValueText("all")
        ignore_wheel(self.label)
        self.use_label = JobButton(
            workspace.jobs, "Use label", "Work within this label and its margin.", self._narrow
        )
        for job in self.use_outlines, self.use_label:
            job.button.setObjectName("")
        self._labelled = column(
            labelled("Label", self.label, self.use_label, tooltip="One object of that layer."),
            labelled("Margin", self.margin, tooltip="An outline needs some room round it."),
        )
        self.note = Note()
        drawing = row(self.draw, self.use_outlines)
        self.fold = Fold("Region", self.picker, self._labelled, drawing, self.note)
        column(self.fold, on=self)
        workspace.follow(workspace.region, ["selected_label"], self._show_label)
        workspace.listen(workspace.region.options_changed, self._show)
        workspace.listen(workspace.image.changed, self._forget)
        self._show()

    def _present(self, layer: Any) -> Any:
        return layer if layer is not None and layer in self._workspace.viewer.layers else None

    @property
    def _labels(self) -> Any:
        """The layer that a label is taken from: the region, or what that was made of."""
        region = self._workspace.region.value
        if region is None:
            return None
        return self._present(self._source if region is self._made else region)

    def _show_label(self) -> None:
        region = self._workspace.region.value
        if region is not None:
            self.fold.heading.setChecked(True)  # a restriction must not be out of sight
            if region is not self._made:
                self.label.setValue(int(region.selected_label))
        self._show()

    def _show(self) -> None:
        sketch = self._present(self._sketch)
        self.use_outlines.button.setEnabled(sketch is not None)
        self._labelled.setVisible(self._labels is not None)
        self.note.say(_HOW if sketch is not None and sketch.visible else "")

    def _forget(self) -> None:
        self._sketch = self._made = self._source = None
        self._show()

    def _add(self, image: Layer, data: Array, name: str, colour: str, opacity: float) -> Any:
        layer = self._workspace.add_result(image, Volume(data), name, is_result=False)
        layer.colormap, layer.opacity = direct_colours({1: colour}), opacity
        return layer

    def _draw(self) -> None:
        viewer, image = self._workspace.viewer, self._workspace.image.required()
        section_in_view(viewer, image)
        if self._present(self._sketch) is None:
            blank = np.zeros(volume_of(image).shape, np.uint8)
            self._sketch = self._add(image, blank, "region outlines", "#f0e442", 0.35)
        viewer.layers.selection.active = self._sketch
        self._sketch.visible, self._sketch.selected_label, self._sketch.mode = True, 1, "polygon"
        self._show()

    def _interpolate(self) -> None:
        layer = self._sketch
        sketch = volume_of(layer)

        def use(region: Array) -> None:
            layer.mode, layer.visible = "pan_zoom", False
            self._use(layer, region, "region", source=None)

        self.use_outlines.start(lambda progress: through_sections(sketch, progress), use)

    def _narrow(self) -> None:
        layer, label, margin = self._labels, self.label.value(), round(self.margin.value)
        labels, name = volume_of(layer), f"region: {layer.name} {label or ''}".strip()
        self.use_label.start(
            lambda progress: around_label(labels, label, margin, progress),
            lambda region: self._use(layer, region, name, source=layer),
        )

    def _use(self, like: Layer, region: Array, name: str, source: Layer | None) -> None:
        """Put a new region in the place of the last, unless the user has painted on that."""
        workspace = self._workspace
        last = None if self._painted else self._present(self._made)
        layer = self._add(like, region, name, "#56b4e9", 0.15)
        self._made, self._source, self._painted = layer, source, False
        workspace.region.value = layer
        workspace.listen(layer.events.paint, lambda: setattr(self, "_painted", True))
        if last is not None:
            workspace.viewer.layers.remove(last)
            layer.name = name
