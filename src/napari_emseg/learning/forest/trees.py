"""A random forest as four plain arrays, and its votes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_emseg import threads
from napari_emseg.errors import FormatError
from napari_emseg.kernels import kernel
from napari_emseg.volume import Array

_TYPES = {"roots": np.int32, "feature": np.int16, "value": np.float64, "right": np.int32}
_PREFIX = "forest."
_LEAF = -1
_BLOCK = 16384  # pixels that go down a tree together


@dataclass(frozen=True, eq=False)
class Features:
    """The features of each pixel of a section, as float32 `maps` (map, y, x).

    A pixel has one feature for each map and each pair of `taps`, which are steps down and to the
    right of it. So a window of neighbours costs no copies, and the maps are larger than the
    section by the last tap.
    """

    maps: Array
    taps: tuple[int, ...] = (0,)

    @classmethod
    def of_table(cls, table: Array) -> Features:
        """Take (pixel, feature) as a section of one row."""
        return cls(np.ascontiguousarray(table.T)[:, None])

    @property
    def shape(self) -> tuple[int, int]:
        """The size of the section."""
        return self.maps.shape[1] - self.taps[-1], self.maps.shape[2] - self.taps[-1]

    @property
    def starts(self) -> Array:
        """Where each feature of the first pixel lies in the flattened maps."""
        grid = np.ix_(range(len(self.maps)), self.taps, self.taps)
        return np.asarray(np.ravel_multi_index(grid, self.maps.shape)).ravel()

    def table(self, rows: Array, columns: Array) -> Array:
        """Return the features of some pixels, as (pixel, feature)."""
        return self.maps.take((rows * self.maps.shape[2] + columns)[:, None] + self.starts)


@dataclass(frozen=True, eq=False)
class Forest:
    """The nodes of all trees, depth first. Making one checks all that the kernel relies on.

    Attributes
    ----------
    feature_count
        How many features a pixel has.
    roots
        The first node of each tree.
    feature, value, right
        A pixel goes on to the next node if its `feature` is at most `value`, and else to the node
        `right`. A leaf has the feature -1, and the probability of the structure as its value.
    """

    feature_count: int
    roots: Array
    feature: Array
    value: Array
    right: Array

    def __post_init__(self) -> None:
        if not self._is_sound():
            raise FormatError("The model's forest is damaged. Copy the file again, or train anew.")

    @classmethod
    def from_trees(cls, trees: Sequence[Any]) -> Forest:
        """Convert fitted scikit-learn trees that have the classes False and True."""
        nodes = [tree.tree_ for tree in trees]
        roots = np.cumsum([0] + [tree.node_count for tree in nodes])[:-1]
        parts = [
            (
                np.where(tree.feature < 0, _LEAF, tree.feature),
                np.where(tree.feature < 0, tree.value[:, 0, 1], tree.threshold),
                np.where(tree.feature < 0, 0, tree.children_right + root),
            )
            for tree, root in zip(nodes, roots, strict=True)
        ]
        joined = roots, *map(np.concatenate, zip(*parts, strict=True))
        typed = (array.astype(kind) for array, kind in zip(joined, _TYPES.values(), strict=True))
        return cls(int(nodes[0].n_features), *typed)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], feature_count: int) -> Forest:
        """Take a forest from the arrays of a model file."""
        return cls(feature_count, *(arrays.get(_PREFIX + name, np.empty(0)) for name in _TYPES))

    @property
    def arrays(self) -> dict[str, Array]:
        """What a model file holds of it."""
        return {_PREFIX + name: getattr(self, name) for name in _TYPES}

    def probability(self, features: Features) -> Array:
        """Return the mean vote on each pixel: scikit-learn's `predict_proba`, bit for bit."""
        starts, (rows, columns) = features.starts, features.shape
        if len(starts) != self.feature_count:
            raise ValueError(f"{len(starts)} features were given for {self.feature_count}")
        values = np.ascontiguousarray(features.maps, np.float32).ravel()
        votes = np.zeros((rows, features.maps.shape[2]))
        wanted = votes.ravel()[: len(values) - starts.max()]

        def vote(first: int) -> None:
            nodes = self.roots, self.feature, self.value, self.right
            _vote(values, starts + first, *nodes, wanted[first : first + _BLOCK])

        with ThreadPoolExecutor(threads.allowed()) as pool:
            list(pool.map(vote, range(0, len(wanted), _BLOCK)))
        return votes[:, :columns] / len(self.roots)

    def _is_sound(self) -> bool:
        arrays = {name: getattr(self, name) for name in _TYPES}
        if any(array.ndim != 1 or array.dtype != _TYPES[name] for name, array in arrays.items()):
            return False
        count = len(self.feature)
        if not len(self.roots) or not count == len(self.value) == len(self.right):
            return False
        inner, votes = np.flatnonzero(self.feature != _LEAF), self.value[self.feature == _LEAF]
        return bool(
            np.all((self.roots >= 0) & (self.roots < count))
            and np.all((self.feature >= _LEAF) & (self.feature < self.feature_count))
            # Every step leads forwards, so every walk ends.
            and np.all((self.right[inner] > inner + 1) & (self.right[inner] < count))
            and np.all(np.isfinite(self.value))
            and np.all((votes >= 0) & (votes <= 1))
        )


@kernel
def _vote(
    values: Array,
    starts: Array,
    roots: Array,
    feature: Array,
    value: Array,
    right: Array,
    votes: Array,
) -> None:
    """Add up the leaves that the pixels of one block land in.

    Pixel by pixel, a walk is a chain of mispredicted branches. Here each node splits the list of
    all the pixels that reach it, without a branch, from one of two buffers into the other.
    """
    lists = np.empty((2, _BLOCK + 600), np.uint16)  # not a power of two apart, for the cache
    # The waiting lists are never empty and never overlap, so there are at most as many as pixels.
    waiting = np.empty((_BLOCK, 4), np.int64)
    for root in roots:
        for pixel in range(len(votes)):
            lists[0, pixel] = pixel
        waiting[0] = np.int64(root), 0, len(votes), 0
        count = 1
        while count:
            count -= 1
            node, start = waiting[count, 0], waiting[count, 1]
            stop, side = waiting[count, 2], waiting[count, 3]
            while feature[node] != _LEAF:
                origin = np.uint64(starts[feature[node]])
                level, low, high = value[node], np.uint64(start), np.uint64(stop - 1)
                for place in range(np.uint64(start), np.uint64(stop)):
                    pixel = lists[side, place]
                    lists[1 - side, low] = lists[1 - side, high] = pixel
                    goes_left = np.uint64(values[origin + pixel] <= level)
                    low += goes_left
                    high -= np.uint64(1) - goes_left
                side, middle = 1 - side, np.int64(low)
                if middle == start:
                    node = right[node]
                    continue
                if middle < stop:
                    waiting[count] = np.int64(right[node]), middle, stop, side
                    count += 1
                node, stop = node + 1, middle
            vote = value[node]
            for place in range(np.uint64(start), np.uint64(stop)):
                votes[lists[side, place]] += vote
