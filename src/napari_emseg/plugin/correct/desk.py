"""What the parts of the Correct tab share: the layer, the settings and one queue of work."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from napari.layers import Image, Labels

from napari_emseg.errors import EmsegError
from napari_emseg.plugin.correct.history import History, history_of, obstacle
from napari_emseg.plugin.jobs import Job
from napari_emseg.plugin.layers import PROBABILITY, section_in_view, volume_of
from napari_emseg.plugin.messages import inform, reporting
from napari_emseg.plugin.workspace import LayerChoice, Watched, Workspace
from napari_emseg.progress import Progress, portion
from napari_emseg.proofreading.confidence import Confidence
from napari_emseg.proofreading.edits import Edit
from napari_emseg.proofreading.objects import Objects
from napari_emseg.volume import Volume

T = TypeVar("T")


@dataclass(frozen=True)
class Setting:
    """All that a tool may use, as it was when the user acted.

    `aspect` is the thickness of a section in pixels. `whole` is for 3D.
    """

    objects: Objects
    whole: bool
    pixels: int
    aspect: float
    image: Volume | None
    probability: Volume | None
    _known: dict[Any, Confidence] = field(repr=False)

    @property
    def confidence(self) -> Confidence | None:
        """The probabilities, if there are any. The first use reads a few sections."""
        if self.probability is None:
            return None
        key = id(self.probability.data), id(self.objects)
        if key not in self._known:
            self._known.clear()
            self._known[key] = Confidence.of(self.probability, self.objects)
        return self._known[key]


class Desk:
    """Work runs off the GUI thread, one piece after another, so that each sees the last's result.

    Attributes
    ----------
    guide
        An image layer of probabilities, in place of those that came with the labels.
    done
        The share of the running work that is done, or None.
    message
        What the last tool did.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.whole, self.pixels = Watched(True), Watched(2)
        self.guide = LayerChoice(workspace, Image, "Choose a map of probabilities.", True)
        self.done: Watched[float | None] = Watched(None)
        self.message = Watched("")
        self._waiting: deque[Callable[[], Job]] = deque()
        self._job: Job | None = None
        self._confidences: dict[Any, Confidence] = {}
        workspace.labels.changed.connect(self._forget)

    @property
    def problem(self) -> str:
        """Why there is nothing to correct, or nothing."""
        labels = self.workspace.labels
        return labels.missing if labels.value is None else obstacle(labels.value)

    @property
    def layer(self) -> Labels:
        """The labels that are corrected."""
        if self.problem:
            raise EmsegError(self.problem)
        return self.workspace.labels.value

    @property
    def history(self) -> History:
        """That of the labels."""
        return history_of(self.layer)

    def section(self) -> int:
        """Return the section in view."""
        return section_in_view(self.workspace.viewer, self.layer)

    def setting(self) -> Setting:
        """Return what a tool works with."""
        layer, objects = self.layer, self.history.objects
        image = self.workspace.image.value
        grey = volume_of(image) if image is not None and image.ndim <= 3 else None
        guide = self.guide.value
        scale = np.abs(layer.scale)
        return Setting(
            objects,
            self.whole.value or layer.ndim == 2,
            self.pixels.value,
            float(scale[0] / scale[-1]),
            grey if grey and grey.shape == objects.shape else None,
            layer.metadata.get(PROBABILITY) if guide is None else volume_of(guide),
            self._confidences,
        )

    def work(self, work: Callable[[Progress], T], done: Callable[[T], object]) -> None:
        """Queue some work, and call `done` with its result."""

        def show(share: float) -> None:
            if self._job:
                self.done.value = share

        jobs = self.workspace.jobs
        self._waiting.append(lambda: jobs.start(work, done, progressed=show, ended=self._advance))
        if self._job is None:
            self._advance()

    def edit(self, did: str, tool: Callable[[Setting, Progress], Edit]) -> None:
        """Queue a tool, and make its edit as one step of undo."""
        layer, history, setting = self.layer, self.history, self.setting()

        def work(progress: Progress) -> Edit:
            start = 0.0 if setting.objects.surveyed else 0.3
            setting.objects.survey(portion(progress, 0, start))
            return tool(setting, portion(progress, start, 1))

        def apply(edit: Edit) -> None:
            if history.objects is not setting.objects:
                raise EmsegError(f"'{layer.name}' was given other data meanwhile. Try again.")
            self.apply(layer, edit)
            count = sum(np.count_nonzero(patch.mask) for patch in edit)
            self.message.value = f"{did}: {count:,} voxels." if edit else "Nothing had to change."

        self.work(work, apply)

    def apply(self, layer: Labels, edit: Edit, checked: frozenset[int] = frozenset()) -> None:
        """Make an edit, and leave the layer ready for the key that undoes it."""
        data, layers = layer.data, self.workspace.viewer.layers
        history_of(layer).apply(edit, checked)
        if layer.data is not data and getattr(data, "read_only", True) is False:
            inform(
                f"'{layer.name}' has outgrown the type of its Zarr store, which gets no further "
                "edits. Save the layer or a project to keep them."
            )
        if layer in layers:
            layers.selection.active = layer

    def cancel(self) -> None:
        """Stop the running work, and drop what waits."""
        self._waiting.clear()
        if self._job:
            self._job.cancel()

    def _advance(self) -> None:
        self._job = None
        with reporting():
            self._job = self._waiting.popleft()() if self._waiting else None
        self.done.value = 0.0 if self._job else None

    def _forget(self) -> None:
        self._confidences.clear()
        self.message.value = ""
