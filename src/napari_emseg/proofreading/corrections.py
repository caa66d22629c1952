"""What the user has done to one set of labels: edited voxels, checked sections, seen suspects."""

from __future__ import annotations

import threading
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_emseg.errors import EmsegError
from napari_emseg.progress import Progress, silent
from napari_emseg.proofreading.boxes import Box, Point, section_of, stack_shape
from napari_emseg.proofreading.census import profiles_of
from napari_emseg.proofreading.tiles import Tiles
from napari_emseg.proofreading.tools.shaping import dilated
from napari_emseg.truth import Coverage, Truth
from napari_emseg.volume import Array, Volume

_SURROUNDINGS = 8  # px around an edit that the user must have seen to be right
_FOLDING = threading.Lock()  # not a member, since napari copies a layer's metadata


@dataclass(eq=False)
class Corrections:
    """The record that goes with labels of a shape.

    It keeps what each touched voxel was at first. A voxel is hand-edited while it differs from
    that, so undo and redo need no bookkeeping.

    Attributes
    ----------
    verdicts
        For each suspect that was shown: the corners of its box, and what became of it.
    is_mask
        See `Objects`.
    revision, saved_revision
        A count of all changes, and what it was when they were last saved.
    """

    shape: Point
    checked: set[int] = field(default_factory=set)
    verdicts: dict[tuple[int, ...], str] = field(default_factory=dict)
    is_mask: bool | None = None
    revision: int = 0
    saved_revision: int = 0
    _touched: dict[int, tuple[Array, Array]] = field(default_factory=dict, repr=False)
    _waiting: deque[tuple[Box, Array | None, Array]] = field(default_factory=deque, repr=False)

    @property
    def is_blank(self) -> bool:
        """Whether no section is checked and no voxel was ever touched."""
        return not (self.checked or self._touched or self._waiting)

    def note(self, box: Box, mask: Array | None, before: Array) -> None:
        """Record what the voxels of a mask, or of a whole box, were. The work is done later."""
        self._waiting.append((box, mask, before))

    def set_touched(self, z: int, pixels: Array, before: Array) -> None:
        """Replace what is known about a section."""
        self.touched()
        self._touched[z] = pixels, before

    def touched(self) -> dict[int, tuple[Array, Array]]:
        """Return, by section, the flat index of every pixel ever changed, and its first value."""
        with _FOLDING:
            fresh: dict[int, list[tuple[Array, Array]]] = {}
            while self._waiting:
                (sections, rows, columns), mask, before = self._waiting.popleft()
                masks = np.ones(before.shape, bool) if mask is None else mask
                values, used = before.ravel(), 0
                for z, section in enumerate(masks, sections.start):
                    y, x = np.nonzero(section)
                    if len(y):
                        pixels = (y + rows.start) * self.shape[2] + x + columns.start
                        part = values[used : (used := used + len(y))].astype(np.int64)
                        fresh.setdefault(z, []).append((pixels, part))
            for z, parts in fresh.items():
                known = [self._touched[z]] if z in self._touched else []
                pixels, values = map(np.concatenate, zip(*known, *parts, strict=True))
                pixels, firsts = np.unique(pixels, return_index=True)
                self._touched[z] = pixels, values[firsts]
            return dict(self._touched)

    def state(self) -> dict[str, Any]:
        """Return all but the voxels, as plain values."""
        return {
            "checked": sorted(self.checked),
            "suspects": [[*box, verdict] for box, verdict in dict(self.verdicts).items()],
            "is_mask": self.is_mask,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take on a `state`."""
        self.checked = {int(z) for z in state["checked"] if 0 <= z < self.shape[0]}
        self.verdicts = {tuple(map(int, row[:6])): str(row[6]) for row in state["suspects"]}
        self.is_mask = state["is_mask"]


def edited_in(section: Array, touched: tuple[Array, Array] | None) -> Array:
    """Return the mask of a section's hand-edited pixels."""
    mask = np.zeros(section.shape, bool)
    if touched is not None:
        pixels, before = touched
        mask.flat[pixels] = section.flat[pixels].astype(np.int64) != before
    return mask


def truth_from(
    labels: Any, corrections: Corrections, *, invert: bool = False, progress: Progress = silent
) -> Truth:
    """Return a snapshot of what the user vouches for.

    That is every checked section, and elsewhere each edited profile with its surroundings.
    """
    shape, touched, checked = stack_shape(labels), corrections.touched(), set(corrections.checked)
    structure, within = Tiles(shape, np.uint8), Tiles(shape, np.uint8)
    sections, kinds = [], set()
    candidates = sorted(checked | touched.keys())
    for done, z in enumerate(candidates):
        progress(done / len(candidates))
        section = section_of(labels, z)
        known = np.ones(section.shape, bool)
        if z not in checked:
            if not (edited := edited_in(section, touched[z])).any():
                continue
            profiles = profiles_of(section)
            near = np.unique(profiles[dilated(edited[None], 1)[0]])
            seen = edited | np.isin(profiles, near[near > 0])
            if corrections.is_mask:  # one piece of a mask can span the picture
                seen &= dilated(edited[None], 3 * _SURROUNDINGS)[0]
            known = seen | (dilated(seen[None], _SURROUNDINGS)[0] & (section == 0))
        structure[z], within[z] = (section != 0) & known, known
        sections.append(z)
        kinds |= {kind for kind in (False, True) if ((section[known] != 0) == kind).any()}
    if len(kinds) < 2:
        raise EmsegError(
            "There is too little to learn from yet. Correct a section that has objects in it, "
            "and mark it as checked."
        )
    partial = Volume(within) if set(sections) - checked else None
    return Truth(Volume(structure), Coverage.DENSE, invert, partial, tuple(sections))
