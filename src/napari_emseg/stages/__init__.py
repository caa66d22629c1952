"""The stages, one module per family. A new module in this folder is found by itself."""

from __future__ import annotations

import functools
import importlib
import pkgutil
from collections.abc import Mapping

from napari_emseg.errors import RecipeError, suggest
from napari_emseg.stages.declaration import REGISTRY, Kind, Stage


@functools.cache
def all_stages() -> Mapping[str, Stage]:
    """Return every stage by its name."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return REGISTRY


def find_stage(name: str) -> Stage:
    """Return a stage, or say which name may have been meant."""
    if name not in all_stages():
        raise RecipeError(f"There is no stage '{name}'. {suggest(name, all_stages())}")
    return all_stages()[name]


def stages_by_family() -> dict[str, list[Stage]]:
    """Return the stages under the first line of their module's docstring, in working order."""
    order = list(Kind)

    def place(stage: Stage) -> tuple[int, bool, str]:
        kind = stage.gives or stage.takes[0]
        return order.index(kind), stage.starts_chain, stage.function.__module__

    families: dict[str, list[Stage]] = {}
    for stage in sorted(all_stages().values(), key=place):
        families.setdefault(stage.family, []).append(stage)
    return families
