"""The Correct tab."""

from __future__ import annotations

from qtpy.QtCore import QTimer
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QLabel, QProgressBar, QWidget

from napari_emseg.plugin.contours.section import ContoursSection
from napari_emseg.plugin.controls.basics import (
    Fold,
    Note,
    button,
    column,
    combo_box,
    guarded,
    labelled,
    row,
    scrolling,
)
from napari_emseg.plugin.controls.layer_picker import LayerPicker
from napari_emseg.plugin.correct.desk import Desk
from napari_emseg.plugin.correct.keeping import KeepingSection
from napari_emseg.plugin.correct.suspects import SuspectsSection
from napari_emseg.plugin.correct.toolbox import RemovalFold, Toolbox
from napari_emseg.plugin.layers import volume_of
from napari_emseg.plugin.messages import reporting
from napari_emseg.plugin.project.recovery import RecoveryOffer
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.proofreading.tiles import Tiles

_PATIENCE = 300  # ms of work before a progress bar shows
_KINDS = {None: "find out from the labels", False: "all of one number", True: "a connected piece"}


class CorrectPanel(QWidget):
    """Find mistakes, mend them, and keep what was mended."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self.desk = desk = Desk(workspace)
        self.recovery = RecoveryOffer(workspace)
        self.labels = LayerPicker("Labels", workspace.labels, "The layer to correct.")
        self.problem = Note()
        self.copy = button("Make a copy to correct", "At full resolution.", self._copy)
        self.suspects, self.tools = SuspectsSection(desk), Toolbox(desk)
        self.removal, self.keeping = RemovalFold(desk), KeepingSection(desk)
        self.contours = ContoursSection(workspace)
        self.guide = LayerPicker(
            "Probability", desk.guide, "For suspects and Add.", "from the run, if any"
        )
        self.kind = combo_box()
        self.kind.addItems(_KINDS.values())
        self.kind.activated.connect(guarded(self._set_kind))
        kind = labelled("An object is", self.kind, tooltip="In a 0/1 mask it is a connected piece.")
        self._work = column(
            _title("Find mistakes"),
            self.suspects,
            _title("Mend them"),
            self.tools,
            self.removal,
            _title("Keep and use them"),
            self.keeping,
            Fold("Advanced", self.guide, kind),
        )
        self.bar = QProgressBar()
        self._busy = row(self.bar, button("Cancel", "", desk.cancel))
        self._busy.hide()
        self._slow = QTimer(self)
        self._slow.setSingleShot(True)
        self._slow.timeout.connect(self._busy.show)
        parts = self.recovery, self.labels, self.problem, self.copy, self._work, self.contours
        column(scrolling(*parts), self._busy, on=self)
        desk.done.changed.connect(self._show_progress)
        workspace.follow(workspace.labels, ["data"], self._show)
        self._show()

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        with reporting():
            self._prepare()

    def _prepare(self) -> None:
        """Let napari's brush work on labels that came read-only."""
        if self.isVisible() and not self.desk.problem:
            self.desk.history.make_editable()

    def _show(self) -> None:
        desk, layer = self.desk, self.desk.workspace.labels.value
        self.problem.say(desk.problem)
        self.copy.setVisible(layer is not None and layer.multiscale and layer.ndim <= 3)
        self._work.setEnabled(not desk.problem)
        self._work.setVisible(layer is None or not desk.problem)
        self._show_kind()
        desk.workspace.jobs.post(self._prepare)

    def _show_kind(self) -> None:
        is_mask = None if self.desk.problem else self.desk.history.objects.is_mask
        self.kind.setCurrentText(_KINDS[is_mask])

    def _set_kind(self) -> None:
        history = self.desk.history
        is_mask = list(_KINDS)[self.kind.currentIndex()]
        history.objects.is_mask = history.corrections.is_mask = is_mask
        self.suspects.reset()

    def _copy(self) -> None:
        workspace = self.desk.workspace
        layer = workspace.labels.required()
        volume = volume_of(layer)
        copy = volume.with_data(Tiles(volume.shape, volume.data.dtype, volume.data))
        workspace.labels.value = workspace.add_result(layer, copy, f"{layer.name} corrected")

    def _show_progress(self) -> None:
        done = self.desk.done.value
        if done is None:
            self._slow.stop()
            self._busy.hide()
            self._show_kind()
            return
        self.bar.setValue(round(100 * done))
        if not self._slow.isActive():
            self._slow.start(_PATIENCE)


def _title(text: str) -> QLabel:
    title = QLabel(text)
    title.setObjectName("title")
    title.setContentsMargins(0, 6, 0, 0)
    return title
