"""Parts of the dock that are found by name."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_emseg.plugin.workspace import Workspace


def built(name: str, workspace: Workspace) -> Any:
    """Return the named widget, or an empty one if its module is not there."""
    module, _, widget = name.rpartition(".")
    if not (Path(__file__).parent / f"{module.replace('.', '/')}.py").exists():
        return QWidget()
    return getattr(importlib.import_module(f"{__package__}.{module}"), widget)(workspace)
