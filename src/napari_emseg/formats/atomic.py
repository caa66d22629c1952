"""Writing that never leaves half a file under the final name."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_emseg.errors import FormatError


def check_target(path: Path, *, overwrite: bool) -> None:
    """Refuse a target that cannot or may not be written, before any work is spent on it."""
    if not path.parent.is_dir():
        raise FormatError(f"The folder {path.parent} does not exist. Create it first.")
    if path.exists() and not overwrite:
        raise FormatError(
            f"{path} already exists. Choose another name, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )
    is_store = any((path / mark).exists() for mark in ("zarr.json", ".zgroup", ".zarray"))
    if path.is_dir() and not is_store:
        raise FormatError(f"{path} is a folder, and is not replaced. Choose another name.")


@contextmanager
def replacing(path: Path, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a name beside `path`; what is written there, file or store, then takes its place."""
    check_target(path, overwrite=overwrite)
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        if path.is_dir() or (draft.is_dir() and path.exists()):
            # A folder cannot be swapped in one step, so the old one goes only once the new is in.
            old = path.rename(draft.with_suffix(".old"))
            draft.rename(path)
            _remove(old)
        else:
            draft.replace(path)
    finally:
        _remove(draft)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
