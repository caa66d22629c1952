"""An editor's contours as an array that napari can show."""

from __future__ import annotations

import colorsys
import math
import uuid
from typing import Any

import numpy as np

from napari_emseg.geometry.contours import Contour, draw_line
from napari_emseg.proofreading.contours.editor import ContourEditor, Section
from napari_emseg.volume import Array

CYCLE = 255
"""Colours repeat after so many numbers. The last is white, which the selection is drawn in."""

_SHADES = 24  # for unsorted contours. The cycle ends in as many pale ones.
_WIDTH_PER_PIXEL = 1 / 1500  # thinner lines break up when a large section is seen whole


def colour_of(number: int) -> str:
    """Return a bright colour that is far from those of the numbers next to it."""
    if number % CYCLE == 0:
        return "#ffffff"
    hue = (number % CYCLE * 0.618 - 0.285) % 1
    shade = colorsys.hsv_to_rgb(hue, 0.3 if number % CYCLE >= CYCLE - _SHADES else 0.8, 1)
    return "#" + bytes(round(255 * part) for part in shade).hex()


class Picture:
    """Draws only the sections that are read, so the number of contours elsewhere costs nothing.

    A line's value is its object's number. Unsorted contours, the selection and the lasso have
    values above those.
    """

    def __init__(self, editor: ContourEditor, ndim: int) -> None:
        self.editor, self.ndim = editor, ndim
        self.shape = editor.shape[-ndim:]
        self.size = math.prod(self.shape)
        self.lasso: Contour | None = None
        self._last: tuple[Section, dict[int, str], Array] | None = None
        self._first_shade = (editor.last_group // CYCLE + 4) * CYCLE + 1  # with room to grow
        self.highlight = self._first_shade + CYCLE - 1
        self.dtype = np.dtype(np.uint16 if self.highlight < 65_535 else np.int32)
        self._width = 1 + int(max(editor.shape[1:]) * _WIDTH_PER_PIXEL)

    def __getitem__(self, key: Any) -> Array:
        key = key if isinstance(key, tuple) else (key,)
        if self.ndim == 2:
            return np.asarray(self._section(0)[key])
        if not key or not isinstance(key[0], int | np.integer | slice):
            return np.asarray(self[:][key])
        chosen = range(self.shape[0])[key[0]]
        if isinstance(chosen, int):
            return np.asarray(self._section(chosen)[key[1:]])
        shape = np.broadcast_to(0, self.shape[1:])[key[1:]].shape
        slab = np.empty((len(chosen), *shape), self.dtype)
        for index, z in enumerate(chosen):
            slab[index] = self._section(z)[key[1:]]
        return slab

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __deepcopy__(self, memo: object) -> Array:
        """A duplicate of the layer is plain labels."""
        return self[:]

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex  # it changes with every edit

    def _section(self, z: int) -> Array:
        section = self._lines(z).copy()
        for contour in self.editor.selection.intersection(self.editor.shown_on(z)):
            draw_line(section, contour, self.highlight, self._width + 1)
        if self.lasso and self.lasso.z == z:
            draw_line(section, self.lasso, self.highlight, self._width)
        return section

    def _lines(self, z: int) -> Array:
        """Draw a section's contours. The last is kept, so that selecting draws only a few."""
        editor, shown, last = self.editor, self.editor.shown_on(z), self._last
        if last and last[0] is shown and last[1] == editor.names:
            return last[2]
        section = np.zeros(self.shape[-2:], self.dtype)
        # Once there are objects, they stand out against pale unsorted contours.
        first = self.highlight - _SHADES if len(editor.names) > 1 else self._first_shade
        for contour in shown:
            value = contour.group
            if editor.is_unsorted(contour):  # by its place, so that edits leave colours alone
                row, column = contour.points[0].tolist()
                value = first + int(5 * row + 7 * column) % _SHADES
            draw_line(section, contour, value, self._width)
        self._last = shown, dict(editor.names), section
        return section
