"""Checked sections, and what becomes of corrections: they are carried over and learnt from."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Iterable

from napari.layers import Labels, Layer
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_emseg.errors import EmsegError
from napari_emseg.plugin.controls.basics import Note, button, column, guarded
from napari_emseg.plugin.correct.desk import Desk
from napari_emseg.plugin.correct.history import History, corrections_of, history_of, obstacle
from napari_emseg.plugin.correct.keys import bind, captioned
from napari_emseg.plugin.layers import names_of
from napari_emseg.plugin.messages import inform
from napari_emseg.plugin.workspace import IS_RESULT
from napari_emseg.proofreading.carrying import Carried, carry
from napari_emseg.proofreading.corrections import truth_from
from napari_emseg.proofreading.suspects import Verdict
from napari_emseg.stages.declaration import Kind

_LEAST_LIKENESS = 0.2


class KeepingSection(QWidget):
    """Corrections are carried over after every run, unless that would be a surprise.

    Where they were not, a button offers it.
    """

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self._desk, self._workspace = desk, desk.workspace
        workspace = desk.workspace
        self._followed: History | None = None
        self._offered: weakref.WeakKeyDictionary[Layer, weakref.ref[Layer]]
        self._offered = weakref.WeakKeyDictionary()
        self.checked = QCheckBox(captioned("This section is checked", "Shift-C"))
        self.checked.setToolTip("Tick it once all of the section is right. Key: Shift+C")
        self.checked.clicked.connect(guarded(self._toggle))
        bind(workspace, "Shift-C", self._toggle)
        self.summary = Note()
        self.keep = QCheckBox("Keep my corrections when I run again")
        self.keep.setToolTip("The new layer gets every checked section and every voxel you edited.")
        self.keep.setChecked(True)
        self.carry = button(
            "Carry over my earlier corrections", "From the layer before this run.", self._carry_now
        )
        self.learn = button(
            "", "Uses the checked sections, and the objects you edited.", self._learn
        )
        column(self.checked, self.summary, self.keep, self.carry, self.learn, on=self)
        workspace.ran.connect(self._ran)
        workspace.follow(workspace.labels, [], self._follow)
        dims = workspace.viewer.dims.events
        for event in dims.point, dims.order, dims.ndisplay, workspace.recipe.changed:
            workspace.listen(event, self._show)
        self._follow()

    def _follow(self) -> None:
        if self._followed:
            self._followed.changed.disconnect(self._show)
        self._followed = None if self._desk.problem else self._desk.history
        if self._followed:
            self._followed.changed.connect(self._show)
        self._show()

    def _toggle(self) -> None:
        try:
            history = self._desk.history
            history.corrections.checked ^= {self._desk.section()}
            history.announce()
        finally:
            self._show()

    def _uses(self, stage: str) -> bool:
        return any(
            step.enabled and step.use == stage for step in self._workspace.recipe.value.steps
        )

    def _learn(self) -> None:
        workspace, history = self._workspace, self._desk.history
        wanted = workspace.train_wanted if self._uses("model") else workspace.tune_wanted
        invert = self._uses("model") and self._uses("cells")  # the model finds what lies between
        labels, corrections = history.objects.data, history.corrections
        self._desk.work(
            lambda progress: truth_from(labels, corrections, invert=invert, progress=progress),
            wanted.emit,
        )

    def _ran(self, layer: Layer, before: Layer | None) -> None:
        if not isinstance(layer, Labels) or obstacle(layer):
            return
        objects = history_of(layer).objects
        is_mask = {Kind.MASK: True, Kind.LABELS: False}.get(self._workspace.recipe.value.kinds[-1])
        objects.is_mask = corrections_of(layer).is_mask = is_mask
        if before is None or obstacle(before) or not before.metadata.get(IS_RESULT, True):
            return
        corrections = history_of(before).corrections
        if corrections.shape == objects.shape and not corrections.is_blank:
            self._offered[layer] = weakref.ref(before)
            if self.keep.isChecked():
                self._carry(before, layer, _LEAST_LIKENESS)
        self._show()

    def _source(self) -> Layer | None:
        layer = self._workspace.labels.value
        return self._offered[layer]() if layer is not None and layer in self._offered else None

    def _carry_now(self) -> None:
        if (source := self._source()) is None:
            raise EmsegError("The layer with the corrections is no longer open.")
        self._carry(source, self._desk.layer, 0)

    def _carry(self, source: Labels, layer: Labels, least_likeness: float) -> None:
        old, new = history_of(source), history_of(layer)

        def apply(carried: Carried) -> None:
            if carried.likeness < least_likeness:
                inform(
                    f"'{layer.name}' is very unlike '{source.name}', so your corrections were not "
                    "carried over. The Correct tab has a button for it."
                )
                return
            for part in carried.agreed:
                new.corrections.note(*part)
            for label, name in names_of(source).items():
                if label in carried.numbers:
                    names_of(layer).setdefault(carried.numbers[label], name)
            for place, verdict in old.corrections.verdicts.items():
                if verdict == Verdict.ACCEPTED:
                    new.corrections.verdicts[place] = verdict
            self._offered.pop(layer, None)
            self._desk.apply(layer, carried.edit, carried.checked)
            new.announce()
            count = len(carried.checked)
            inform(
                f"Carried over from '{source.name}': {count} checked section{'s' * (count != 1)} "
                f"and {carried.voxels:,} edited voxels. Undo takes them back."
            )

        self._desk.work(
            lambda progress: carry(old.objects, old.corrections, new.objects, progress), apply
        )

    def _show(self, *_: object) -> None:
        checked = self._followed.corrections.checked if self._followed else set()
        try:
            z = self._desk.section()
        except EmsegError:
            z = None
        self.checked.setEnabled(z is not None)
        self.checked.setChecked(z in checked)
        self.summary.say(f"Checked: {_ranges(checked)}" if checked else "")
        source = self._source()
        self.carry.setVisible(source is not None)
        what = "Fine-tune the model" if self._uses("model") else "Tune the recipe"
        self.learn.setText(f"{what} on my corrections")
        self.learn.setEnabled(bool(self._followed and not self._followed.corrections.is_blank))


def _ranges(numbers: Iterable[int]) -> str:
    """Write numbers as in "0–3, 7"."""
    runs = itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    spans = ([number for _, number in run] for _, run in runs)
    return ", ".join(f"{span[0]}–{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans)
