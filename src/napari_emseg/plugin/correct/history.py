"""A labels layer's edits, ours and the brush's. Only this module knows napari's undo history."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.layers import Labels, Layer
from psygnal import Signal

from napari_emseg.errors import EmsegError
from napari_emseg.plugin.contours.layer import editor_of
from napari_emseg.proofreading.boxes import Box, box_of, shape_of, stack_shape
from napari_emseg.proofreading.corrections import Corrections
from napari_emseg.proofreading.edits import Edit, dtype_for
from napari_emseg.proofreading.objects import Objects
from napari_emseg.proofreading.tiles import Tiles
from napari_emseg.volume import Array

CORRECTIONS = "emseg.corrections"

_histories: weakref.WeakKeyDictionary[Layer, History] = weakref.WeakKeyDictionary()


def corrections_of(layer: Layer) -> Corrections:
    """Return the record that goes with a layer."""
    shape = stack_shape(layer.data)
    corrections: Corrections | None = layer.metadata.get(CORRECTIONS)
    if corrections is None or corrections.shape != shape:
        corrections = layer.metadata[CORRECTIONS] = Corrections(shape)
    return corrections


def mark_saved(metadata: dict[str, Any]) -> None:
    """Note that a layer was written to a file, so that its autosave is no longer needed."""
    if corrections := metadata.get(CORRECTIONS):
        corrections.saved_revision = corrections.revision


def history_of(layer: Labels) -> History:
    """Return a layer's history, which is followed from now on."""
    if layer not in _histories:
        _histories[layer] = History(layer)
    return _histories[layer]


def obstacle(layer: Labels) -> str:
    """Return why a layer's voxels cannot be corrected, or nothing."""
    if editor_of(layer):
        return "These are contours. To correct voxels, choose a layer of labels."
    if layer.ndim > 3:
        return f"'{layer.name}' has {layer.ndim} axes. Right-click it and split the stack."
    if layer.multiscale:
        return f"napari cannot edit '{layer.name}', as it has several resolutions. Make a copy."
    return ""


class History:
    """Keeps a layer's `corrections` and `objects` true, and makes edits as steps of napari's undo.

    Attributes
    ----------
    changed
        Emitted with a list of boxes after an edit, an undo or a redo. The list is empty if only
        the record has changed.
    replaced
        Emitted when something else gave the layer other data.
    """

    changed = Signal(list)
    replaced = Signal()

    def __init__(self, layer: Labels) -> None:
        self._layer: Any = weakref.proxy(layer)
        self._undone: dict[int, list[Any]] = {}
        self._checked_with: dict[int, tuple[list[Any], set[int]]] = {}
        self._take_data()
        for item in *layer._undo_history, *(item[::-1] for item in reversed(layer._redo_history)):
            self._record(item)
        self.corrections.revision += bool(layer._undo_history)
        layer.events.paint.connect(self._painted)
        layer.events.set_data.connect(self.catch_up)
        layer.events.data.connect(self._notice_data)

    @property
    def step(self) -> object:
        """What stands for the last step that is in force."""
        steps = self._layer._undo_history
        return steps[-1][0] if steps else None

    def apply(self, edit: Edit, checked: frozenset[int] = frozenset()) -> None:
        """Make an edit as one step of undo. The marks on `checked` sections go with that step."""
        layer, before = self._layer, self.step
        if problem := obstacle(layer):
            raise EmsegError(problem)
        self.make_editable(dtype_for(edit, layer.data.dtype))
        self.catch_up()
        with layer.block_history():
            try:
                for patch in edit:
                    self._write(patch.box[-layer.ndim :], patch.mask, patch.label)
            except Exception:
                layer._abort_stroke()
                raise
        if marked := set(checked - self.corrections.checked):
            if self.step is not before:
                self._checked_with[id(self.step)] = layer._undo_history[-1], marked
            self.corrections.checked |= marked
            self.announce()
        layer.refresh(extent=False)

    def make_editable(self, dtype: Any = None) -> None:
        """Replace data that is read-only or of a narrower type. A file is never rewritten."""
        data = self._layer.data
        dtype = np.dtype(dtype or data.dtype)
        if dtype == data.dtype and _is_writable(data):
            return
        if type(data) is np.ndarray or len(data.shape) == 2:
            self.objects.data = np.array(data, dtype)
        else:
            self.objects.data = Tiles(data.shape, dtype.newbyteorder("="), data)
        with self._layer.events.data.blocker(self._notice_data):
            self._layer.data = self.objects.data

    def announce(self, boxes: list[Box] | None = None) -> None:
        """Count a change as unsaved, and tell of it."""
        self.corrections.is_mask = self.objects.is_mask
        self.corrections.revision += 1
        self.changed.emit(boxes or [])

    def catch_up(self, *_: object) -> None:
        """Notice undo and redo, for which napari has no event."""
        layer = self._layer
        undone = {id(item[-1]): item for item in layer._redo_history}
        if undone.keys() == self._undone.keys():
            return
        redone = self._undone.keys() & {id(item[0]) for item in layer._undo_history}
        moved = {key: self._undone[key] for key in redone}
        moved |= {key: item for key, item in undone.items() if key not in self._undone}
        self._undone = undone
        for key in moved.keys() & self._checked_with.keys():
            marks = self.corrections.checked
            (marks.update if key in redone else marks.difference_update)(self._checked_with[key][1])
        if moved:
            self.announce([part[0] for item in moved.values() for part in self._parts(item)])

    def _write(self, key: Box, mask: Array, label: int) -> None:
        layer = self._layer
        region = np.asarray(layer.data[key])
        mask = mask.reshape(region.shape)
        layer._save_history(layer._history_atom_for_mask_paint(key, region, mask, label))
        np.copyto(region, region.dtype.type(label), where=mask)
        if not isinstance(layer.data, np.ndarray):
            layer.data[key] = region

    def _take_data(self) -> None:
        self.corrections = corrections_of(self._layer)
        self.objects = Objects(self._layer.data, self.corrections.is_mask)

    def _notice_data(self, *_: object) -> None:
        self._take_data()
        self.replaced.emit()

    def _painted(self, event: Any) -> None:
        self.announce(self._record(event.value))

    def _record(self, item: list[Any]) -> list[Box]:
        boxes = []
        for box, mask, before, labels in self._parts(item):
            self.corrections.note(box, mask, before)
            # A survey that comes later does not see what an undo will bring back.
            for label in *labels, *(() if self.objects.surveyed else np.unique(before).tolist()):
                self.objects.note(label, box)
            boxes.append(box)
        return boxes

    def _parts(self, item: list[Any]) -> Iterator[tuple[Box, Array | None, Array, list[int]]]:
        """Yield the box, the mask, the old values and the new labels of each part of a step."""
        shape = self.corrections.shape
        for atom in item:
            if hasattr(atom, "slice_key"):
                key = (slice(0, 1), *atom.slice_key)[-3:]
                box = tuple(slice(*side.indices(n)[:2]) for side, n in zip(key, shape, strict=True))
                if atom.mask is None:
                    yield box, None, atom.old_values.reshape(shape_of(box)), [int(atom.new_value)]
                else:
                    mask = atom.mask.reshape(shape_of(box))
                    yield box, mask, atom.old_values, [int(atom.new_value)]
                continue
            indices, before, after = atom  # from `data_setitem`
            voxels = np.column_stack((np.zeros_like(indices[0]), *indices)[-3:]) % shape
            for z in np.unique(voxels[:, 0]):
                here = voxels[:, 0] == z
                _, firsts = np.unique(voxels[here], axis=0, return_index=True)
                points = voxels[here][firsts]
                box = box_of(points.min(0), points.max(0) + 1)
                mask = np.zeros(shape_of(box), bool)
                mask[*(points - points.min(0)).T] = True
                yield box, mask, before[here][firsts], np.unique(after).tolist()


def _is_writable(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return bool(data.flags.writeable)
    is_graph = hasattr(data, "dask")  # each write would make it slower to read
    return hasattr(data, "__setitem__") and not is_graph and not getattr(data, "read_only", False)
