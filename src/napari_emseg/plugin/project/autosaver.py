"""Autosaving every layer of labels or contours that has unsaved edits."""

from __future__ import annotations

import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from napari.layers import Labels, Layer
from qtpy.QtCore import QTimer

from napari_emseg.errors import Cancelled, EmsegError, explain
from napari_emseg.plugin.contours.layer import editor_of
from napari_emseg.plugin.controls.basics import guarded
from napari_emseg.plugin.correct.history import corrections_of, history_of, obstacle
from napari_emseg.plugin.layers import file_of, names_of
from napari_emseg.plugin.messages import report
from napari_emseg.plugin.project.gathering import gathered, labelling_of
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.proofreading.autosave import Autosave
from napari_emseg.proofreading.boxes import Box
from napari_emseg.proofreading.project import Project
from napari_emseg.proofreading.tiles import Tiles

RESTORED = "emseg.restored"
"""In a layer's metadata: the autosave that it came from, kept until there is a newer one."""

_INTERVAL = 1500  # ms
_LAST_WAIT = 15.0  # seconds for which autosaving may hold up quitting


@dataclass(eq=False)
class _State:
    """How far one layer's autosave has got. It outlives a dock that is closed and opened again.

    `written` is the revision on disk. It is None while there is no base to add differences to.
    """

    names: dict[int, str]
    autosave: Autosave = field(default_factory=Autosave)
    written: int | None = None
    sections: set[int] = field(default_factory=set)
    is_replaced: bool = False
    is_original: bool = True
    is_busy: bool = False
    has_failed: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)

    def note(self, boxes: list[Box]) -> None:
        for box in boxes:
            self.sections.update(range(box[0].start, box[0].stop))

    def start_over(self) -> None:
        self.is_replaced, self.is_original = True, False


_states: weakref.WeakKeyDictionary[Layer, _State] = weakref.WeakKeyDictionary()


class Autosaver:
    """An autosave goes when its layer is saved or deleted. It stays when napari is closed."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._layers: dict[Layer, _State] = {}
        self._gone: set[Layer] = set()
        self._deadline = float("inf")
        self._timer = QTimer()
        self._timer.timeout.connect(guarded(self.save))
        self._timer.start(_INTERVAL)
        workspace.listen(workspace.viewer.layers.events.inserted, self._follow_layers)
        workspace.closing.connect(self._close)
        self._follow_layers()

    def catch_up(self) -> None:
        """Count the changes that come with no event."""
        for layer, state in self._layers.items():
            if not obstacle(layer):
                history_of(layer).catch_up()
            if names_of(layer) != state.names:
                state.names = dict(names_of(layer))
                corrections_of(layer).revision += 1

    def save(self) -> None:
        """Bring every autosave up to date, in the background."""
        self.catch_up()
        for layer, state in list(self._layers.items()):
            if state.is_busy:
                continue
            if layer in self._workspace.viewer.layers:
                self._gone.discard(layer)
                if work := self._work(layer, state):
                    self._start(state, work)
            elif layer in self._gone:  # not at once, since closing napari removes all layers too
                self._gone.remove(layer)
                del self._layers[layer]
                self._discard(layer, state)
            else:
                self._gone.add(layer)

    def _follow_layers(self) -> None:
        for layer in self._workspace.labels.options:
            editor = editor_of(layer)
            if layer in self._layers or (obstacle(layer) and not editor):
                continue
            if layer not in _states:
                state = _states[layer] = _State(dict(names_of(layer)))
                if editor:
                    editor.edited.connect(_counter(layer, state))
                else:
                    history_of(layer).changed.connect(state.note)
                    history_of(layer).replaced.connect(state.start_over)
            self._layers[layer] = _states[layer]

    def _discard(self, layer: Layer, state: _State) -> None:
        with state.lock:
            if state.written is not None or state.has_failed:
                state.autosave.discard()
            state.written = None
        if leftover := layer.metadata.pop(RESTORED, None):
            leftover.discard()

    def _work(self, layer: Labels, state: _State) -> Callable[[], None] | None:
        """Return the writing that a layer needs."""
        record = corrections_of(layer)
        revision = record.revision
        if revision == record.saved_revision:
            self._discard(layer, state)
            return None
        if revision == state.written and not state.is_replaced:
            return None
        is_first = state.written is None or state.is_replaced or state.has_failed
        project = self._base(layer) if is_first else None
        labelling = None if is_first else labelling_of(self._workspace, layer)
        sections, state.sections, state.is_replaced = state.sections, set(), False

        def write() -> None:
            with state.lock:
                if project:
                    state.autosave.start(project, self._check_deadline)
                elif labelling:
                    state.autosave.append(labelling, sections)
                state.written, state.has_failed = revision, False
            if leftover := layer.metadata.pop(RESTORED, None):
                leftover.discard()

        return write

    def _base(self, layer: Labels) -> Project:
        """Describe a layer without what is large and can be had again."""
        project = gathered(self._workspace, [layer])
        data, file = layer.data, None
        while isinstance(data, Tiles) and data.base is not None:
            data = data.base
        if not isinstance(data, np.ndarray) and layer.ndim == 3 and _states[layer].is_original:
            root = getattr(getattr(data, "store", None), "root", None)  # a Zarr array knows its own
            file = file_of(layer) or (Path(root) / data.path if root else None)
        labellings = [replace(one, probability=None, file=file) for one in project.labellings]
        return replace(project, labellings=labellings)

    def _start(self, state: _State, write: Callable[[], None]) -> None:
        def failed(error: Exception) -> None:
            if not state.has_failed:  # it is tried again and again, and said once
                report(EmsegError(f"Autosave failed, so save a project soon. {explain(error)}"))
            state.has_failed = True

        state.is_busy = True
        self._workspace.jobs.start(
            lambda _: write(),
            lambda _: None,
            failed=failed,
            ended=lambda: setattr(state, "is_busy", False),
        )

    def _check_deadline(self, share: float) -> None:
        if time.monotonic() > self._deadline:
            raise Cancelled("Stopped.")

    def _close(self) -> None:
        with suppress(RuntimeError):  # Qt may be gone already
            self._timer.stop()
        self._deadline = time.monotonic() + _LAST_WAIT
        self.catch_up()
        for layer, state in self._layers.items():
            with state.lock:  # waits for a write that is under way
                state.is_busy = False
            with suppress(EmsegError, OSError):
                if write := self._work(layer, state):
                    write()
        self._layers.clear()


def _counter(layer: Layer, state: _State) -> Callable[[], None]:
    record = corrections_of(layer)

    def count() -> None:  # contours are small, so they are written whole each time
        record.revision += 1
        state.start_over()

    return count
