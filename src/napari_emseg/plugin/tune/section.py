"""The part of the Segment tab that scores and tunes."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING

from qtpy.QtWidgets import QScrollArea, QWidget

from napari_emseg.plugin.controls.basics import Fold, Note, button, column, row
from napari_emseg.plugin.controls.job_button import JobButton
from napari_emseg.plugin.layers import volume_of
from napari_emseg.plugin.messages import reporting
from napari_emseg.plugin.truth_picker import TruthPicker, truth_of
from napari_emseg.plugin.tune.live_score import LiveScore
from napari_emseg.plugin.tune.score_sheet import INVERTED_HERE, ScoreSheet
from napari_emseg.plugin.tune.wishes import Wishes
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.progress import Progress
from napari_emseg.recipes.recipe import Recipe
from napari_emseg.truth import Truth

if TYPE_CHECKING:
    from napari_emseg.tuning.tuner import Tuned


class TuneSection(QWidget):
    """While it tunes, the sliders show the best recipe so far. Moving one ends the search."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self._stop = threading.Event()
        self._ours: Recipe | None = None
        self._other: Recipe | None = None  # what Undo, or Redo, brings back
        self.truth, self.live = TruthPicker(workspace), LiveScore(workspace)
        self.wishes, self.sheet = Wishes(workspace), ScoreSheet(workspace)
        self.job = JobButton(
            workspace.jobs,
            "Tune",
            "Move the sliders to the values that match the truth best.",
            lambda: self.tune(truth_of(workspace, snapshot=True)),
            self._stop.set,
        )
        self.undo = button("Undo", "Go back to the settings from before.", self._swap)
        self.undo.setEnabled(False)
        self.status = Note()
        buttons = row(self.job, self.undo)
        buttons.layout().setStretch(0, 1)  # type: ignore[union-attr]
        folds = Fold("Tuning options", self.wishes), Fold("Score a whole result", self.sheet)
        self.fold = Fold("Score and tune", self.truth, self.live, buttons, self.status, *folds)
        column(self.fold, on=self)
        workspace.truth.changed.connect(self._offer)
        workspace.recipe.changed.connect(self._yield_to_user)
        workspace.image.changed.connect(self._abandon)
        workspace.tune_wanted.connect(self._tune_on_request)
        self._offer()

    def tune(self, truth: Truth) -> None:
        """Tune the workspace's recipe on its image."""
        workspace, options = self._workspace, self.wishes.options
        if self.job.running:
            return
        volume, region = volume_of(workspace.image.required()), workspace.region.value
        within = None if region is None else volume_of(region)
        self._ours = start = workspace.recipe.value

        def work(progress: Progress) -> Tuned:
            from napari_emseg.tuning.tuner import run_tuning

            return run_tuning(
                start,
                volume,
                truth,
                options,
                region=within,
                progress=progress,
                improved=lambda *best: workspace.jobs.post(lambda: self._show_best(start, *best)),
                stopped=self._stop.is_set,
            )

        self._stop.clear()
        self.status.say("")
        self.job.start(work, lambda tuned: self._finish(start, tuned))

    def _tune_on_request(self, truth: Truth) -> None:
        self._workspace.tab_wanted.emit("Segment")
        self.fold.heading.setChecked(True)
        self._workspace.jobs.post(self._scroll_into_view)
        with reporting():
            self.tune(truth)

    def _scroll_into_view(self) -> None:
        parent = self.parentWidget()
        while parent is not None and not isinstance(parent, QScrollArea):
            parent = parent.parentWidget()
        if parent is not None:
            parent.ensureWidgetVisible(self.job)

    def _show_best(self, start: Recipe, best: Recipe, score: float) -> None:
        if self._ours is not None:
            self._apply(start, best)
            self.status.say(f"Best so far: {score:.3f}")

    def _finish(self, start: Recipe, tuned: Tuned) -> None:
        self._apply(start, tuned.recipe)
        self._ours = None
        self.status.say(
            " ".join([tuned.summary, *tuned.notes, *[INVERTED_HERE] * tuned.looks_inverted])
        )

    def _apply(self, start: Recipe, recipe: Recipe) -> None:
        if recipe is not self._workspace.recipe.value:
            self._ours = recipe
            self._workspace.recipe.value = recipe
            self._other = start
            self.undo.setText("Undo")
            self.undo.setEnabled(recipe is not start)

    def _swap(self) -> None:
        assert self._other is not None
        recipe = self._workspace.recipe
        recipe.value, self._other = self._other, recipe.value
        self.undo.setText("Redo" if self.undo.text() == "Undo" else "Undo")
        self.status.say("")

    def _yield_to_user(self) -> None:
        if self._workspace.recipe.value is not self._ours:
            self._abandon()

    def _abandon(self) -> None:
        self._ours = None
        self.status.say("Tuning stopped at your change." if self.job.running else "")
        self.job.cancel()

    def _offer(self) -> None:
        self.job.button.setEnabled(self._workspace.truth.value is not None)
