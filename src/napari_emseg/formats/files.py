"""Reading and writing by a file's extension."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari_emseg.errors import FormatError
from napari_emseg.formats.atomic import check_target, replacing
from napari_emseg.formats.imod.export import write_imod
from napari_emseg.formats.mrc import read_mrc, write_mrc
from napari_emseg.formats.tiff import read_tiff, write_tiff
from napari_emseg.volume import Volume, as_volume

READERS: dict[str, Callable[[Path], Volume]] = {
    **dict.fromkeys([".tif", ".tiff"], read_tiff),
    **dict.fromkeys([".mrc", ".rec", ".st", ".ali", ".map"], read_mrc),
}
WRITERS: dict[str, Callable[[Path, Volume], None]] = {
    **dict.fromkeys([".tif", ".tiff"], write_tiff),
    **dict.fromkeys([".mrc", ".rec"], write_mrc),
    ".mod": write_imod,
}


def read(
    path: str | os.PathLike[str], *, channel: int | None = None, like: Volume | None = None
) -> Volume:
    """Read an image or labels, with the voxel size and origin if the file has them."""
    path = Path(path)
    if not path.exists():
        raise FormatError(f"{path} does not exist. Check the name and the folder.")
    if path.suffix.lower() not in READERS:
        raise FormatError(f"{path.name} is not of a known kind: {', '.join(READERS)}.")
    try:
        return READERS[path.suffix.lower()](path)
    except ValueError as error:
        raise FormatError(f"{path.name} cannot be read: {error}.") from error


def check_writable(path: Path, *, overwrite: bool) -> None:
    """Refuse an output that could not be written, before any work is spent on it."""
    if path.suffix.lower() not in WRITERS:
        raise FormatError(f"{path.name} cannot be written. End it in {', '.join(WRITERS)}.")
    check_target(path, overwrite=overwrite)


def write(path: str | os.PathLike[str], volume: Any, *, overwrite: bool = False) -> None:
    """Write a `Volume` or an array. The extension picks the format; `.mod` is an IMOD model."""
    path = Path(path)
    check_writable(path, overwrite=overwrite)
    with replacing(path, overwrite=overwrite) as draft:
        WRITERS[path.suffix.lower()](draft, as_volume(volume))
