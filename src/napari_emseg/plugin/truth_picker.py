"""Choosing the labels that say what is right. Tuning and training share the choice."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_emseg.plugin.controls.basics import Note, button, column, combo_box, labelled, row
from napari_emseg.plugin.controls.layer_picker import LayerPicker
from napari_emseg.plugin.layers import direct_colours, volume_of
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.truth import NOT_STRUCTURE, STRUCTURE, Coverage, Truth

_COVERAGES = {
    Coverage.SECTIONS: "whole sections, where labelled",
    Coverage.DENSE: "the whole stack",
    Coverage.STROKES: "only my strokes",
}
_STROKE_COLOURS = {STRUCTURE: "#f0e442", NOT_STRUCTURE: "#0072b2"}


def truth_of(workspace: Workspace, *, snapshot: bool = False) -> Truth:
    """Return the chosen truth, or say what is missing. A snapshot ignores later painting."""
    labels, region = volume_of(workspace.truth.required()), workspace.region.value
    if snapshot and isinstance(labels.data, np.ndarray):
        labels = replace(labels, data=labels.data.copy())
    within = None if region is None else volume_of(region)
    truth = Truth(labels, workspace.coverage.value, workspace.invert_truth.value, within)
    truth.check_fits(volume_of(workspace.image.required()))
    return truth


def paint_strokes(workspace: Workspace, label: int) -> None:
    """Hand the user a brush on the layer of strokes, which is made if there is none."""
    layer = workspace.truth.value
    if layer is None or workspace.coverage.value is not Coverage.STROKES:
        image = workspace.image.required()
        volume = volume_of(image)
        # Zeros that are never painted take no memory.
        blank = volume.with_data(np.zeros(volume.shape, np.uint8))
        layer = workspace.add_result(image, blank, "strokes", is_result=False)
        layer.colormap, layer.opacity, layer.brush_size = direct_colours(_STROKE_COLOURS), 0.9, 4
        workspace.coverage.value, workspace.invert_truth.value = Coverage.STROKES, False
        workspace.truth.value = layer
    workspace.viewer.layers.selection.active = layer
    layer.visible, layer.selected_label, layer.mode = True, label, "paint"


class TruthPicker(QWidget):
    """The layer, how much of it is labelled, and brushes for strokes."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self.layer = LayerPicker("Truth", workspace.truth, "Labels that you know to be right.")
        self.coverage = combo_box()
        self.coverage.addItems(_COVERAGES.values())
        self.coverage.activated.connect(
            lambda index: setattr(workspace.coverage, "value", list(_COVERAGES)[index])
        )
        self.invert = QCheckBox("The structure is what is left blank")
        self.invert.setToolTip("Tick this where cells are labelled and you want the membranes.")
        self.invert.clicked.connect(lambda on: setattr(workspace.invert_truth, "value", on))
        self._details = column(
            labelled("It covers", self.coverage, tooltip="Unlabelled pixels do not count."),
            self.invert,
        )
        self.paint_structure = button(
            "Paint structure",
            "Paint a few strokes on what you want to find.",
            lambda: paint_strokes(workspace, STRUCTURE),
        )
        self.paint_rest = button(
            "Paint not structure",
            "Paint a few strokes on everything else.",
            lambda: paint_strokes(workspace, NOT_STRUCTURE),
        )
        self._hint = Note("Choose labels that you have corrected, or paint a few strokes.")
        brushes = row(self.paint_structure, self.paint_rest)
        column(self.layer, self._details, self._hint, brushes, on=self)
        for watched in workspace.truth, workspace.coverage, workspace.invert_truth:
            watched.changed.connect(self._show)
        self._show()

    def _show(self) -> None:
        workspace = self._workspace
        self.coverage.setCurrentText(_COVERAGES[workspace.coverage.value])
        self.invert.setChecked(workspace.invert_truth.value)
        self.invert.setVisible(workspace.coverage.value is not Coverage.STROKES)
        self._details.setVisible(workspace.truth.value is not None)
        self._hint.setVisible(workspace.truth.value is None)
