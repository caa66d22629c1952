"""Asking for files. Each dialog starts in the folder that napari last used."""

from __future__ import annotations

from pathlib import Path

from napari.utils import history
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_emseg.formats.atomic import check_target


def ask_to_open(parent: QWidget, title: str, patterns: str) -> Path | None:
    """Ask for an existing file. `patterns` is as in "Recipes (*.toml)"."""
    name, _ = QFileDialog.getOpenFileName(parent, title, history.get_open_history()[0], patterns)
    if name:
        history.update_open_history(name)
    return Path(name) if name else None


def ask_to_save(parent: QWidget, title: str, suggestion: str, patterns: str) -> Path | None:
    """Ask for a file to write. The user has agreed to replace it if it exists."""
    start = Path(history.get_save_history()[0]) / suggestion
    name, _ = QFileDialog.getSaveFileName(parent, title, str(start), patterns)
    if not name:
        return None
    history.update_save_history(name)
    path = Path(name)
    if not path.suffix:
        path = path.with_suffix(start.suffix)
        check_target(path, overwrite=False)  # the dialog did not ask about this name
    return path
