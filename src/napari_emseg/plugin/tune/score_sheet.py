"""All the scores of a labels layer."""

from __future__ import annotations

from collections.abc import Sequence

from qtpy.QtWidgets import QCheckBox, QHeaderView, QTableWidget, QTableWidgetItem, QWidget

from napari_emseg.metrics.scoring import INVERTED, Report, compare
from napari_emseg.metrics.wording import described, section_table
from napari_emseg.plugin.controls.basics import Fold, Note, column
from napari_emseg.plugin.controls.job_button import JobButton
from napari_emseg.plugin.controls.layer_picker import LayerPicker
from napari_emseg.plugin.layers import PROBABILITY, volume_of
from napari_emseg.plugin.truth_picker import truth_of
from napari_emseg.plugin.workspace import Workspace

INVERTED_HERE = f"{INVERTED} switch 'The structure is what is left blank'."
_MOST_ROWS = 17


class Table(QTableWidget):
    """Text that can be read and selected. It scrolls only when it is long."""

    def __init__(self) -> None:
        super().__init__()
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setWordWrap(False)
        across, down = self.horizontalHeader(), self.verticalHeader()
        assert across is not None
        assert down is not None
        across.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        across.setStretchLastSection(True)
        self._row_height = self.fontMetrics().height() + 6
        down.setMinimumSectionSize(self._row_height)
        down.setDefaultSectionSize(self._row_height)
        across.hide()
        down.hide()

    def fill(self, rows: Sequence[Sequence[str]], tooltips: Sequence[str] = ()) -> None:
        """Replace the text."""
        self.setRowCount(len(rows))
        self.setColumnCount(len(rows[0]))
        for y, cells in enumerate(rows):
            for x, text in enumerate(cells):
                item = QTableWidgetItem(text)
                item.setToolTip(tooltips[y] if tooltips else "")
                self.setItem(y, x, item)
        self.setFixedHeight((min(len(rows), _MOST_ROWS) + 1) * self._row_height)


class ScoreSheet(QWidget):
    """Scores the chosen labels against the truth, on every labelled section."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self.probabilities = QCheckBox("Score the probabilities behind it")
        self.probabilities.setToolTip("Each of the membrane scores then gets its best threshold.")
        self.job = JobButton(workspace.jobs, "Score", "Compare it with the truth.", self._score)
        self.note, self.totals, self.sections = Note(), Table(), Table()
        self._tables = column(self.totals, Fold("Each section", self.sections))
        picker = LayerPicker("Result", workspace.labels, "The labels to score.")
        column(picker, self.probabilities, self.job, self.note, self._tables, on=self)
        for watched in workspace.labels, workspace.truth:
            watched.changed.connect(self._start_afresh)
        self._start_afresh()

    def _start_afresh(self) -> None:
        labels, truth = self._workspace.labels, self._workspace.truth
        missing = next((choice.missing for choice in (labels, truth) if choice.value is None), "")
        if not missing and labels.value is truth.value:
            missing = "This is the truth itself. Choose a result, or run the recipe."
        self.job.cancel()
        self.job.button.setEnabled(not missing)
        self.note.say(missing)
        self._tables.hide()
        self.probabilities.setVisible(not missing and PROBABILITY in labels.value.metadata)

    def _score(self) -> None:
        layer, truth = self._workspace.labels.required(), truth_of(self._workspace)
        behind = self.probabilities.isChecked() and PROBABILITY in layer.metadata
        result = layer.metadata[PROBABILITY] if behind else volume_of(layer)
        self.job.start(
            lambda progress: compare(result, truth, probability=behind, progress=progress),
            self._show,
        )

    def _show(self, report: Report) -> None:
        lines = described(report)
        self.totals.fill([line[:2] for line in lines], [line[2] for line in lines])
        self.sections.fill(section_table(report))
        self.note.say(" ".join([*report.notes, *[INVERTED_HERE] * report.looks_inverted]))
        self._tables.show()
