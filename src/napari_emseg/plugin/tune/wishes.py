"""What tuning aims for, and what it must leave alone."""

from __future__ import annotations

import contextlib

from qtpy.QtWidgets import QCheckBox, QLabel, QVBoxLayout, QWidget

from napari_emseg.errors import RecipeError
from napari_emseg.plugin.controls.basics import column, combo_box, labelled
from napari_emseg.plugin.controls.number import NumberSlider
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.stages.parameters import Slider
from napari_emseg.tuning.options import Options
from napari_emseg.tuning.space import knobs_of, scored_part

_AIMS = {
    "f1": "the best match (F1)",
    "iou": "the best overlap (IoU)",
    "v_rand": "well separated cells (V_rand)",
    "recall": "finding most at a set precision",
}
_CHAINS = {1: "one chain", 3: "3 chains that vote", 5: "5 chains that vote"}


class Wishes(QWidget):
    """`free` has a tick box for each setting that can be tuned, by its name in the recipe."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self.aim, self.chains = combo_box(), combo_box()
        self.aim.addItems(_AIMS.values())
        self.chains.addItems(_CHAINS.values())
        self.precision = NumberSlider(Slider(0.3, 0.99, 0.01), 0.9)
        self.seconds = NumberSlider(Slider(1, 3600, unit="s", log=True), Options.seconds)
        self.seed = NumberSlider(Slider(0, 99), Options.seed)
        needed = labelled("Precision", self.precision, tooltip="The share that must be right.")
        needed.hide()
        self.aim.currentTextChanged.connect(lambda aim: needed.setVisible(aim == _AIMS["recall"]))
        self.free: dict[str, QCheckBox] = {}
        boxes = QWidget()
        self._boxes = QVBoxLayout(boxes)
        self._boxes.setContentsMargins(0, 0, 0, 0)
        self._boxes.setSpacing(0)
        column(
            labelled("Aim for", self.aim),
            needed,
            labelled("Time", self.seconds, tooltip="How long to search."),
            labelled("Make", self.chains, tooltip="A vote is steadier, and slower to run."),
            labelled("Seed", self.seed, tooltip="Another seed tries other settings."),
            QLabel("Tuning may change (untick to lock):"),
            boxes,
            on=self,
        )
        workspace.listen(workspace.recipe.changed, self._list_settings)
        self._list_settings()

    @property
    def options(self) -> Options:
        """What is chosen."""
        metric = list(_AIMS)[self.aim.currentIndex()]
        return Options(
            metric=f"recall@{self.precision.value}" if metric == "recall" else metric,
            seconds=self.seconds.value,
            seed=int(self.seed.value),
            locked=[name for name, box in self.free.items() if not box.isChecked()],
            chains=list(_CHAINS)[self.chains.currentIndex()],
        )

    def _list_settings(self) -> None:
        recipe = self._workspace.recipe.value
        with contextlib.suppress(RecipeError):  # Tune says why
            recipe = scored_part(recipe)
        knobs = knobs_of(recipe)
        if [knob.name for knob in knobs] == list(self.free):
            return
        before, self.free = self.free, {}
        for knob in knobs:
            box = self.free[knob.name] = QCheckBox(knob.label)
            box.setChecked(knob.name not in before or before[knob.name].isChecked())
            self._boxes.addWidget(box)
        for box in before.values():
            box.hide()
            box.deleteLater()
