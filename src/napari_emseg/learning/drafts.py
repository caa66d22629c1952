"""Models that were made in passing, such as one for each brush stroke.

A draft is a model file in the cache folder, so that any recipe can use it. Old drafts are
deleted, so whatever stores a recipe first moves its draft to safety with `kept`.
"""

from __future__ import annotations

import hashlib
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import platformdirs

from napari_emseg.errors import FormatError
from napari_emseg.formats.atomic import replacing

if TYPE_CHECKING:
    from napari_emseg.learning.model_file import Model

_ROOM = 500 << 20  # bytes
_DIGITS = 12


def store(model: Model) -> Path:
    """Write a draft, named after its content, and delete the oldest ones if room is short."""
    from napari_emseg.learning.model_file import save_model

    _folder().mkdir(parents=True, exist_ok=True)
    unnamed = _folder() / f"{uuid.uuid4().hex}.emseg"
    save_model(model, unnamed)
    digest = hashlib.sha256(unnamed.read_bytes()).hexdigest()[:_DIGITS]
    path = unnamed.replace(_folder() / f"painted-{digest}.emseg")
    with suppress(OSError):  # another window may be tidying too
        _tidy(path)
    return path


def is_draft(path: Path) -> bool:
    """Return whether a file is a draft."""
    return path.parent == _folder()


def is_painted(path: Path) -> bool:
    """Return whether a file is a draft, or a copy of one that was kept."""
    return path.match(f"painted-{'[0-9a-f]' * _DIGITS}.emseg")


def kept(path: Path, folder: Path | None = None) -> Path:
    """Return a lasting path for a file. A draft is copied to `folder`, or to the user's data."""
    if not is_draft(path):
        return path
    copy = (folder or platformdirs.user_data_path("napari-emseg") / "models") / path.name
    if not copy.exists():
        if not path.exists():
            raise FormatError("The painted model is no longer there. Learn from the strokes again.")
        copy.parent.mkdir(parents=True, exist_ok=True)
        with replacing(copy) as partial:
            shutil.copyfile(path, partial)
    return copy


def _folder() -> Path:
    return platformdirs.user_cache_path("napari-emseg") / "drafts"


def _tidy(newest: Path) -> None:
    used = 0
    for path in sorted(_folder().glob("*.emseg"), key=lambda path: -path.stat().st_mtime_ns):
        used += path.stat().st_size
        if used > _ROOM and path != newest:
            path.unlink()
