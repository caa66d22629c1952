"""The small button that opens and saves projects."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from napari.layers import Layer
from qtpy.QtWidgets import QSizePolicy, QWidget

from napari_emseg.errors import Cancelled, EmsegError
from napari_emseg.formats.archive import PROJECT_SUFFIX
from napari_emseg.formats.atomic import check_target
from napari_emseg.plugin.controls import dialogs
from napari_emseg.plugin.controls.basics import menu_button, row
from napari_emseg.plugin.correct.history import corrections_of
from napari_emseg.plugin.messages import inform
from napari_emseg.plugin.project.autosaver import Autosaver
from napari_emseg.plugin.project.gathering import fits, gathered
from napari_emseg.plugin.project.opening import PROJECT, open_project
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.progress import Progress
from napari_emseg.proofreading.project import save_project

_TITLE, _PATTERNS = "Project", f"Projects (*{PROJECT_SUFFIX})"


class ProjectMenu(QWidget):
    """A project holds the chosen image, and all labels and contours that lie on it."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self._is_saving = workspace, False
        self.autosaver = Autosaver(workspace)
        self.button = menu_button(
            _TITLE,
            "Save or open everything at once: image, recipe, labels and corrections.",
            {"Open…": self.open, "Save": self.save, "Save as…": self.save_as},
        )
        row(self.button, on=self)
        self.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)

    def open(self) -> None:
        """Ask for a project, and open it."""
        if path := dialogs.ask_to_open(self, "Open a project", _PATTERNS):
            open_project(self._workspace, path)

    def save(self) -> None:
        """Save under the name that this image's project has, or ask for one."""
        path = self._anchor().metadata.get(PROJECT)
        self._write(path) if path else self.save_as()

    def save_as(self) -> None:
        """Ask for a name, and save."""
        suggestion = f"{self._anchor().name}{PROJECT_SUFFIX}"
        if path := dialogs.ask_to_save(self, "Save the project", suggestion, _PATTERNS):
            if path.suffix.lower() != PROJECT_SUFFIX:  # as with "cell 1.5"
                path = path.with_name(path.name + PROJECT_SUFFIX)
                check_target(path, overwrite=False)
            self._write(path.absolute())

    def _anchor(self) -> Layer:
        image, labels = self._workspace.image.value, self._workspace.labels.value
        if image is None and labels is None:
            raise EmsegError("There is nothing to save yet. Open a stack first.")
        return labels if image is None else image

    def _write(self, path: Path) -> None:
        if self._is_saving:
            raise EmsegError("The project is still being saved. Wait for that to end.")
        workspace, anchor = self._workspace, self._anchor()
        layers = [layer for layer in workspace.labels.options if fits(layer, anchor)]
        others = [f"'{layer.name}'" for layer in workspace.labels.options if layer not in layers]
        self.autosaver.catch_up()
        project = gathered(workspace, layers)
        revisions = [(record, record.revision) for record in map(corrections_of, layers)]

        def work(progress: Progress) -> None:
            def go_on(share: float) -> None:  # also if napari is closed meanwhile
                with suppress(Cancelled):
                    progress(share)

            save_project(project, path, go_on)
            for record, revision in revisions:
                record.saved_revision = revision

        def done(_: None) -> None:
            anchor.metadata[PROJECT] = path
            self.autosaver.save()
            rest = f" Of another shape, and so left out: {', '.join(others)}." if others else ""
            inform(f"Saved {path}.{rest}")

        def ended() -> None:
            self._is_saving = False
            self.button.setText(_TITLE)

        self._is_saving = True
        workspace.jobs.start(
            work, done, progressed=lambda share: self.button.setText(f"{share:.0%}"), ended=ended
        )
