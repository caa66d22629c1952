"""The image's voxel size, which the user can give or correct."""

from __future__ import annotations

import numpy as np
from qtpy.QtWidgets import QLabel, QLineEdit, QWidget

from napari_emseg.plugin.controls.basics import guarded, labelled, row
from napari_emseg.plugin.layers import is_preview, set_voxel_size, voxel_size_of
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.volume import parse_voxel_size


class VoxelSizeField(QWidget):
    """A new size also goes to every layer that lay on the image, so that they stay together."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self.field = QLineEdit()
        self.field.setPlaceholderText("unknown: type z, y, x")
        self.field.editingFinished.connect(guarded(self._apply))
        tooltip = "Section thickness, pixel height and pixel width. Models and IMOD need them."
        row(labelled("Voxel size", self.field, QLabel("nm"), tooltip=tooltip), on=self)
        workspace.follow(workspace.image, ["scale", "units"], self._show)
        self._show()

    def _show(self) -> None:
        image = self._workspace.image.value
        size = image and voxel_size_of(image)
        self.field.setText(" × ".join(f"{length:.5g}" for length in size) if size else "")
        self.setEnabled(image is not None)

    def _apply(self) -> None:
        if not self.field.isModified():
            return
        text, viewer = self.field.text(), self._workspace.viewer
        self._show()
        size, image = parse_voxel_size(text), self._workspace.image.required()
        step, scale = viewer.dims.current_step, image.scale.copy()
        for layer in list(viewer.layers):
            if is_preview(layer) or np.array_equal(layer.scale, scale[-layer.ndim :]):
                set_voxel_size(layer, size)
        viewer.dims.current_step = step
        viewer.fit_to_view()
        self._show()
