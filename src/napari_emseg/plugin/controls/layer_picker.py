"""A drop-down list of layers."""

from __future__ import annotations

from qtpy.QtWidgets import QWidget

from napari_emseg.plugin.controls.basics import combo_box, labelled, row
from napari_emseg.plugin.workspace import LayerChoice


class LayerPicker(QWidget):
    """Shows and changes one of the workspace's choices. `nothing` names the choice of none."""

    def __init__(
        self, title: str, choice: LayerChoice, tooltip: str = "", nothing: str = "none"
    ) -> None:
        super().__init__()
        self._choice, self._nothing = choice, nothing
        self.box = combo_box()
        row(labelled(title, self.box, tooltip=tooltip), on=self)
        self.box.activated.connect(self._choose)
        choice.changed.connect(self._show)
        choice.options_changed.connect(self._show)
        self._show()

    def _entries(self) -> list[object]:
        options = self._choice.options
        return [None, *options] if self._choice.optional or self._choice.value is None else options

    def _show(self) -> None:
        entries = self._entries()
        self.box.clear()
        self.box.addItems([getattr(layer, "name", self._nothing) for layer in entries])
        if self._choice.value in entries:
            self.box.setCurrentIndex(entries.index(self._choice.value))
        self.box.setEnabled(entries != [None])

    def _choose(self, index: int) -> None:
        self._choice.value = self._entries()[index]
