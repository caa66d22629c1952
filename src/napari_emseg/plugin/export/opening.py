"""The part of the Export tab that brings a model back."""

from __future__ import annotations

from napari.layers import Layer
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_emseg.plugin.controls import dialogs
from napari_emseg.plugin.controls.basics import Note, column, combo_box, labelled
from napari_emseg.plugin.controls.job_button import JobButton
from napari_emseg.plugin.layers import LayerData
from napari_emseg.plugin.workspace import Workspace


class OpenModelSection(QWidget):
    """What dropping a model on the window does, with choices."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self.outlines_as = combo_box()
        self.outlines_as.addItems(["as labels, to paint and train on", "as shapes, to move points"])
        self.flip = QCheckBox("Flip y")
        self.flip.setToolTip("Tick this if the model lands upside down on the image.")
        self.open = JobButton(
            workspace.jobs, "Open IMOD model…", "A .mod or .fid file.", self._open
        )
        column(
            Note("The model lands on the chosen image, also if that is binned differently."),
            labelled("Outlines", self.outlines_as, tooltip="What closed contours become."),
            self.flip,
            self.open,
            on=self,
        )

    def _open(self) -> None:
        from napari_emseg.plugin.export.reader import model_layers

        path = dialogs.ask_to_open(self, "Open an IMOD model", "IMOD models (*.mod *.fid)")
        if path is None:
            return
        image = self._workspace.image.value
        choices = {
            "as_shapes": self.outlines_as.currentIndex() == 1,
            "flip_y": self.flip.isChecked(),
        }
        self.open.start(lambda _: model_layers(path, image, **choices), self._add)

    def _add(self, layers: list[LayerData]) -> None:
        for description in layers:
            self._workspace.viewer.add_layer(Layer.create(*description))
