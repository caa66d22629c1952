"""The whole stack, in slabs."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from dask import threaded

from napari_emseg.engine.cache import Cache
from napari_emseg.engine.evaluate import Evaluator, Reader
from napari_emseg.engine.plan import Plan
from napari_emseg.engine.resolve import resolve
from napari_emseg.engine.source import Source
from napari_emseg.geometry.contours import Drawing
from napari_emseg.progress import Progress, portion, silent
from napari_emseg.recipes.recipe import Recipe
from napari_emseg.stages.declaration import Kind
from napari_emseg.stages.joining import survey
from napari_emseg.volume import Array, Volume, label_dtype

NOTHING_FOUND = "Nothing was selected in any section."
_SLAB_VOXELS = 1 << 22


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a run made. `recipe` holds the resolved numbers. A mask is 0 and 1."""

    result: Volume
    kind: Kind
    recipe: Recipe
    notes: tuple[str, ...]


def run(
    recipe: Recipe,
    volume: Volume,
    *,
    region: Volume | None = None,
    progress: Progress = silent,
    slab: int | None = None,
) -> Outcome:
    """Run a recipe on every section, `slab` sections at a time."""
    plan = resolve(recipe, Source.of(volume, region), Cache(), lambda: progress(0.0))
    reach = sum(node.reach or 0 for node in plan.nodes)
    depth = slab or max(_SLAB_VOXELS // plan.source.pixels, 4 * reach, 1)
    joins = [count for count, node in enumerate(plan.nodes, 1) if node.stage.join]
    finished: dict[int, Reader] = {}
    shares = np.linspace(0, 1, len(joins) + 2).tolist()
    for number, count in enumerate(joins):
        part = portion(progress, *shares[number : number + 2])
        finished[count] = _joined(plan, count, finished, depth, part)
    last = len(plan.nodes)
    everything = slice(0, volume.shape[0])
    sections = _each_slab(
        plan, finished, Evaluator.placed, last, everything, depth, portion(progress, *shares[-2:])
    )
    kind = plan.kind(last)
    if kind is Kind.CONTOURS:
        result: Volume = Drawing.on(volume, list(chain.from_iterable(sections)))
        found = any(sections)
    else:
        data = np.stack(sections)
        result = volume.with_data(data.view(np.uint8) if kind is Kind.MASK else data)
        found = bool(data.any())
    return Outcome(result, kind, plan.recipe, plan.notes + (() if found else (NOTHING_FOUND,)))


def _joined(
    plan: Plan, count: int, finished: dict[int, Reader], depth: int, progress: Progress
) -> Reader:
    """Number the objects of a joining node through the whole stack."""

    def narrow_pieces(evaluator: Evaluator, count: int, start: int, stop: int) -> list[Array]:
        made = evaluator.pieces(count, start, stop)
        return [section.astype(label_dtype(section.max())) for section in made]

    span = plan.source.box[0]
    pieces = _each_slab(plan, finished, narrow_pieces, count, span, depth, progress)
    surveys = [survey(here, before) for here, before in zip(pieces, [None, *pieces], strict=False)]
    tables = Evaluator(plan).join(count, surveys, provisional=False)

    def section(z: int) -> Array:
        if span.start <= z < span.stop:
            return tables[z - span.start].take(pieces[z - span.start])
        return np.zeros(pieces[0].shape, tables[0].dtype)

    return lambda start, stop: [section(z) for z in range(start, stop)]


def _each_slab(
    plan: Plan,
    finished: dict[int, Reader],
    work: Callable[[Evaluator, int, int, int], list[Any]],
    count: int,
    span: slice,
    depth: int,
    progress: Progress,
) -> list[Any]:
    starts = range(span.start, span.stop, depth)
    done, lock = 0, threading.Lock()

    def one(start: int) -> list[Any]:
        nonlocal done
        evaluator = Evaluator(plan, None, lambda: progress(done / len(starts)), finished)
        made = work(evaluator, count, start, min(start + depth, span.stop))
        with lock:
            done += 1
        progress(done / len(starts))
        return made

    graph = {f"slab-{start}": (functools.partial(one, start),) for start in starts}
    slabs = threaded.get(graph, list(graph), num_workers=os.cpu_count())  # type: ignore[arg-type]
    return list(chain.from_iterable(slabs))
