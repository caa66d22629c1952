"""Offering back the work of a napari that crashed, or was closed without saving."""

from __future__ import annotations

from qtpy.QtWidgets import QFrame

from napari_emseg.plugin.controls.basics import Note, button, column, row
from napari_emseg.plugin.correct.history import corrections_of
from napari_emseg.plugin.project.autosaver import RESTORED
from napari_emseg.plugin.project.opening import show_project
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.proofreading.autosave import leftovers
from napari_emseg.proofreading.project import Project


class RecoveryOffer(QFrame):
    """Shows one autosave at a time, the newest first, and is hidden if there is none."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self.offered = workspace, leftovers()
        self.note = Note()
        self.restore = button("Restore", "Open it as it last was.", self._restore)
        self.later = button("Later", "Offer it again next time.", self._advance)
        self.discard = button("Discard", "Delete these edits for good.", self._discard)
        column(self.note, row(self.restore, self.later, self.discard), on=self)
        self.setObjectName("card")
        self.setProperty("plain", False)
        self.setContentsMargins(6, 6, 6, 6)
        self._show()
        if self.offered:
            workspace.jobs.post(lambda: workspace.tab_wanted.emit("Correct"))

    def _restore(self) -> None:
        leftover = self.offered[0]

        def show(project: Project) -> None:
            layer = show_project(self._workspace, project)[-1]
            layer.metadata[RESTORED] = leftover
            corrections_of(layer).revision += 1  # it is still unsaved
            self._advance()

        self.setEnabled(False)
        self._workspace.jobs.start(
            lambda _: leftover.load(), show, ended=lambda: self.setEnabled(True)
        )

    def _discard(self) -> None:
        self.offered[0].discard()
        self._advance()

    def _advance(self) -> None:
        del self.offered[0]
        self._show()

    def _show(self) -> None:
        if not self.offered:
            self.hide()
            return
        first, more = self.offered[0], len(self.offered) - 1
        self.note.say(
            f"Your edits to '{first.name}' were not saved when napari last ended. They are from "
            f"{first.time:%d %B, %H:%M}." + (f" {more} more can be restored." if more else "")
        )
