"""A button that turns into a progress bar while its work runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from qtpy.QtWidgets import QProgressBar, QWidget

from napari_emseg.plugin.controls.basics import button, row
from napari_emseg.plugin.jobs import Job, Jobs
from napari_emseg.progress import Progress

T = TypeVar("T")


class JobButton(QWidget):
    """A click calls `clicked`, which gathers what the work needs and then calls `start`.

    With `stop`, the second button calls that and lets the work end by itself, with a result.
    """

    def __init__(
        self,
        jobs: Jobs,
        text: str,
        tooltip: str,
        clicked: Callable[[], object],
        stop: Callable[[], object] | None = None,
    ) -> None:
        super().__init__()
        self._jobs = jobs
        self._job: Job | None = None
        self.button = button(text, tooltip, clicked)
        self.button.setObjectName("main")
        self.bar = QProgressBar()
        self.cancel_button = button("Stop" if stop else "Cancel", "", stop or self.cancel)
        row(self.button, self.bar, self.cancel_button, on=self)
        self._show(running=False)

    @property
    def running(self) -> bool:
        """Whether its work has started and not yet ended."""
        return self._job is not None

    def start(self, work: Callable[[Progress], T], done: Callable[[T], object]) -> None:
        """Call `work` on a thread, and then `done` with its result."""
        if self.running:
            return
        self.bar.setValue(0)
        self._show(running=True)
        self._job = self._jobs.start(
            work,
            done,
            progressed=lambda share: self.bar.setValue(round(100 * share)),
            ended=self._ended,
        )

    def cancel(self) -> None:
        """Stop the work and drop its result."""
        if self._job:
            self._job.cancel()

    def _ended(self) -> None:
        self._job = None
        self._show(running=False)

    def _show(self, running: bool) -> None:
        self.button.setVisible(not running)
        self.bar.setVisible(running)
        self.cancel_button.setVisible(running)
