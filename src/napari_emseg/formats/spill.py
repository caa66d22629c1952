"""Regrouping by label, on disk, what is made section by section."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from napari_emseg.kernels import kernel
from napari_emseg.volume import Array

_BATCH_WORDS = 1 << 22
_WORD = 4


class Spill:
    """Takes records in any order, and gives them back by rising label, and else as they came.

    A batch is sorted before it goes to disk, so memory holds a few numbers for each label of each
    batch, however many records there are. The file is made in `folder`, as the usual place for
    temporary files is often small, or is memory.
    """

    def __init__(self, folder: Path | None = None) -> None:
        where = None if folder is None else str(folder)
        self._file = tempfile.SpooledTemporaryFile(_WORD * _BATCH_WORDS, dir=where)  # noqa: SIM115
        self._batch: list[tuple[Array, Array, Array]] = []
        self._waiting = 0
        self._runs: list[tuple[Array, Array, Array]] = []

    def add(self, labels: Array, lengths: Array, words: Array) -> None:
        """Take records that lie end to end in `words`, whose items have four bytes."""
        if len(labels):
            self._batch.append((labels, lengths, words.ravel().view(np.uint32)))
            self._waiting += words.size
        if self._waiting >= _BATCH_WORDS:
            self._flush()

    def groups(self) -> Iterator[tuple[float, int, int, Iterator[bytes]]]:
        """Yield for each label the share done, the label, its number of records, and their bytes.

        The bytes come in blocks of whole records.
        """
        self._flush()
        if not self._runs:
            return
        labels, counts, sizes = (np.concatenate(part) for part in zip(*self._runs, strict=True))
        self._runs.clear()
        starts = np.concatenate([[0], np.cumsum(sizes)])
        del sizes
        order = np.argsort(labels, kind="stable")
        labels = labels[order]
        firsts = _firsts(labels)
        counts = np.add.reduceat(counts[order], firsts, dtype=np.int64)
        for number, (first, last) in enumerate(pairwise(np.append(firsts, len(order)))):
            blocks = self._read(starts, order[first:last])
            yield number / len(firsts), int(labels[first]), int(counts[number]), blocks

    def close(self) -> None:
        """Remove the file."""
        self._file.close()

    def _read(self, starts: Array, runs: Array) -> Iterator[bytes]:
        for run in runs.tolist():
            self._file.seek(starts[run])
            yield self._file.read(starts[run + 1] - starts[run])

    def _flush(self) -> None:
        if not self._batch:
            return
        labels, lengths, words = (np.concatenate(part) for part in zip(*self._batch, strict=True))
        self._batch, self._waiting = [], 0
        order = np.argsort(labels, kind="stable")
        self._file.write(_gather(words, np.cumsum(lengths) - lengths, lengths, order).data)
        firsts = _firsts(labels[order])
        counts = np.diff(firsts, append=len(order)).astype(np.int32)
        sizes = _WORD * np.add.reduceat(lengths[order], firsts, dtype=np.int64)
        self._runs.append((labels[order[firsts]], counts, sizes))


def _firsts(labels: Array) -> Array:
    return np.flatnonzero(np.concatenate([[True], labels[1:] != labels[:-1]]))


@kernel
def _gather(words: Array, starts: Array, lengths: Array, order: Array) -> Array:
    gathered, at = np.empty_like(words), 0
    for record in order:
        for word in words[starts[record] : starts[record] + lengths[record]]:
            gathered[at] = word
            at += 1
    return gathered
