"""The scores of the ISBI 2012 challenge (Arganda-Carreras et al. 2015).

All arguments say where the *membrane* is. The cells are the 4-connected pieces of the rest.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from napari_emseg.kernels import kernel
from napari_emseg.metrics.overlaps import overlaps, segments
from napari_emseg.metrics.pixels import Counts, count
from napari_emseg.metrics.warping import critical_pixels
from napari_emseg.volume import Array

NAMES = ("pixel_error", "rand_error", "warping_error", "v_rand", "v_info")
THRESHOLDS = tuple(tenth / 10 for tenth in range(11))


def isbi_scores(results: Iterable[Array], membranes: Iterable[Array]) -> dict[str, float]:
    """Score a stack of boolean masks, or of probabilities from 0 to 1, against true membranes."""
    tally = IsbiTally()
    for result, membrane in zip(results, membranes, strict=True):
        tally.add(result, membrane)
    return tally.scores()


class IsbiTally:
    """Takes sections one by one. Each score of a probability map gets its best threshold."""

    def __init__(self) -> None:
        self._sums: list[_Sums] = []

    def add(self, result: Array, membrane: Array, known: Array | None = None) -> None:
        """Count one section, as if it consisted only of the `known` pixels."""
        masks = [result > t for t in THRESHOLDS] if result.dtype.kind == "f" else [result != 0]
        self._sums = self._sums or [_Sums() for _ in masks]
        known = np.ones(membrane.shape, bool) if known is None else known
        true_cells = segments(known & (membrane == 0))
        for sums, found in zip(self._sums, masks, strict=True):
            sums.add(found, true_cells, known)

    def scores(self) -> dict[str, float]:
        """Return the three errors, where 0 is best, and the two V scores, where 1 is."""
        each = [sums.scores() for sums in self._sums]
        best = {
            name: (min if name.endswith("error") else max)(scores[name] for scores in each)
            for name in NAMES
        }
        # A threshold that leaves hardly any cells has nothing to split or merge.
        sound = [scores for scores in each if scores["pixel_error"] < 0.5] or each
        return best | {"warping_error": min(scores["warping_error"] for scores in sound)}


class _Sums:
    """What the scores at one threshold need."""

    def __init__(self) -> None:
        self.pixels = self.pairs = Counts()
        self.critical = self.sections = 0
        self.v = np.zeros(2)

    def add(self, found: Array, true_cells: Array, known: Array) -> None:
        inside, truly_inside = known & ~found, true_cells != 0
        cells = segments(inside)
        self.pixels += count(inside, truly_inside, known)
        self.pairs += count_pairs(cells[known], true_cells[known])
        self.critical += critical_pixels(inside, truly_inside)
        self.v += v_scores(cells, true_cells)
        self.sections += 1

    def scores(self) -> dict[str, float]:
        errors = 1 - self.pixels.f1, 1 - self.pairs.f1, self.critical / self.pixels.total
        return dict(zip(NAMES, (*errors, *(self.v / self.sections).tolist()), strict=True))


def count_pairs(cells: Array, true_cells: Array) -> Counts:
    """Count pairs of pixels, where a pair within one segment is positive. Label 0 is a segment."""

    def pairs(sizes: Array) -> int:
        sizes = sizes.astype(np.int64)
        return int((sizes * (sizes - 1) // 2).sum())

    found, true, shared = overlaps(cells, true_cells).T
    both, in_found, in_true = map(
        pairs, (shared, np.bincount(found, shared), np.bincount(true, shared))
    )
    everything = cells.size * (cells.size - 1) // 2
    return Counts(both, in_found - both, in_true - both, everything - in_found - in_true + both)


def v_scores(cells: Array, true_cells: Array) -> tuple[float, float]:
    """Return V_rand and V_info of a section, from the `segments` of the result and of the truth."""
    table = overlaps(thinned(cells), true_cells)
    found, true, shared = table[table[:, 1] != 0].T
    total, inner = int(shared.sum()), found != 0
    if not total:
        return (0.0, 0.0) if cells.any() else (1.0, 1.0)
    loose = int(shared[~inner].sum())

    def square_and_entropy(sizes: Array, single_pixels: int) -> tuple[float, float]:
        p = sizes[sizes > 0] / total
        entropy = single_pixels / total * np.log(total) - (p * np.log(p)).sum()
        return float((p**2).sum() + single_pixels / total**2), float(entropy)

    joint, h_joint = square_and_entropy(shared[inner], loose)
    rows, h_found = square_and_entropy(np.bincount(found[inner], shared[inner]), loose)
    columns, h_true = square_and_entropy(np.bincount(true, shared), 0)
    v_info = 2 * (h_found + h_true - h_joint) / (h_found + h_true) if h_found + h_true else 1.0
    return 2 * joint / (rows + columns), min(max(v_info, 0.0), 1.0)


def thinned(cells: Array) -> Array:
    """Grow numbered cells until borders one pixel wide are left: the watershed of a flat relief."""
    grown = np.pad(cells.astype(np.int32, copy=False), 1, constant_values=-1)
    _flood(grown.ravel(), grown.shape[1])
    return np.maximum(grown[1:-1, 1:-1], 0)


@kernel
def _flood(cells: Array, width: int) -> None:
    """Pixels that are queued, on a border or outside are -1."""
    queue, head, tail = np.empty(cells.size, np.int64), 0, 0
    steps = (-width, -1, 1, width)
    for pixel in range(width, cells.size - width):
        if cells[pixel] == 0:
            around = cells[pixel - width], cells[pixel - 1], cells[pixel + 1], cells[pixel + width]
            if max(around) > 0:
                queue[tail], cells[pixel] = pixel, -1
                tail += 1
    while head < tail:
        pixel, owner, contested = queue[head], 0, False
        head += 1
        for step in steps:
            cell = cells[pixel + step]
            if cell > 0:
                contested |= owner != 0 and cell != owner
                owner = cell
        if not contested:
            cells[pixel] = owner
            for step in steps:
                if cells[pixel + step] == 0:
                    queue[tail], cells[pixel + step] = pixel + step, -1
                    tail += 1
