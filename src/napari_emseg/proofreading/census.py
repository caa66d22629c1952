"""Every profile of a stack and the object that it belongs to, found a section at a time.

A profile is a connected piece of one label in one section.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from napari_emseg.stages.joining import Survey, number_objects, survey
from napari_emseg.volume import Array


def profiles_of(section: Array) -> Array:
    """Number the profiles of a section from 1."""
    from skimage.measure import label

    if not section.any():
        return np.zeros(section.shape, np.int32)
    return np.asarray(label(section, connectivity=1), np.int32)


@dataclass(frozen=True, eq=False)
class Census:
    """For each section, a survey and the object of each profile. Profile n is at index n - 1.

    `boxes` has rows of (first row, first column, row after the last, column after the last).
    Objects are counted from 0 up to `count`.
    """

    surveys: list[Survey]
    boxes: list[Array]
    owners: list[Array]
    count: int

    def total(self, values: Iterable[Array]) -> Array:
        """Add up a value of each profile for each object."""
        return np.bincount(np.concatenate(self.owners), np.concatenate(list(values)), self.count)


class CensusTaker:
    """Is shown the sections in order. In a mask, profiles that overlap are one object."""

    def __init__(self, is_mask: bool) -> None:
        self._is_mask = is_mask
        self._before: Array | None = None
        self._surveys: list[Survey] = []
        self._boxes: list[Array] = []
        self._labels: list[Array] = []

    def count(self, section: Array) -> tuple[Array, list[tuple[slice, slice]]]:
        """Take in a section. Return its numbered profiles, and the box of each."""
        from scipy import ndimage

        profiles = profiles_of(section)
        boxes = ndimage.find_objects(profiles)
        self._surveys.append(survey(profiles, self._before))
        sides = [(y.start, x.start, y.stop, x.stop) for y, x in boxes]
        self._boxes.append(np.array(sides, np.int32).reshape(-1, 4))
        labels, inside = np.zeros(len(boxes) + 1, section.dtype), profiles != 0
        labels[profiles[inside]] = section[inside]
        self._labels.append(labels[1:])
        self._before = profiles
        return profiles, boxes

    def result(self) -> Census:
        """Return the census of the sections so far."""
        labels = self._labels
        if self._is_mask:
            links: Iterator[Array] = (section.overlaps for section in self._surveys)
            labels = [table[1:] for table in number_objects(self._surveys, links)]
        kinds, owners = np.unique(np.concatenate(labels), return_inverse=True)
        ends = np.cumsum([len(section) for section in labels])
        return Census(self._surveys, self._boxes, np.split(owners, ends[:-1]), len(kinds))
