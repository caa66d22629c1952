"""Which of a file's values become black and white."""

from __future__ import annotations

from dataclasses import replace

from qtpy.QtWidgets import QLineEdit, QWidget

from napari_emseg.errors import EmsegError
from napari_emseg.plugin.controls.basics import guarded, labelled, row
from napari_emseg.plugin.workspace import Workspace


class GreyRange(QWidget):
    """Shown only for images that are not 8-bit. Left empty, the range is found from the stack."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self.field = QLineEdit()
        self.field.editingFinished.connect(guarded(self._apply))
        tooltip = "The two values that become grey levels 0 and 255. Empty finds them."
        row(labelled("Grey range", self.field, tooltip=tooltip), on=self)
        workspace.preview.changed.connect(self._show)
        self.hide()

    def _show(self) -> None:
        if (preview := self._workspace.preview.value) is None:
            return
        window = preview.plan.recipe.window
        self.setVisible(window is not None)
        if window and not self.field.isModified():
            text = f"{window[0]:g} to {window[1]:g}"
            self.field.setPlaceholderText(f"{text} (automatic)")
            self.field.setText(text if self._workspace.recipe.value.window else "")

    def _apply(self) -> None:
        if not self.field.isModified():
            return
        self.field.setModified(False)
        window, words = None, self.field.text().replace("to", " ").replace(",", " ").split()
        if words:
            try:
                low, high = map(float, words)
            except ValueError:
                raise EmsegError("The grey range is two numbers, as in 0 to 4095.") from None
            window = low, high
        self._workspace.recipe.value = replace(self._workspace.recipe.value, window=window)
