"""Which stacks a batch holds, and what their outputs are called."""

from __future__ import annotations

import glob
import os
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from napari_emseg.errors import EmsegError
from napari_emseg.formats.files import OPENERS, open_stack, suffix_of
from napari_emseg.formats.folder import natural_order
from napari_emseg.formats.ome_zarr import is_store


def expanded(paths: Sequence[Path]) -> list[Path]:
    """Expand wildcards, which the shells of Windows leave to us, and drop repeats."""
    found: dict[Path, Path] = {}
    for path in paths:
        matches = [] if path.exists() else glob.glob(str(path))  # noqa: PTH207
        for match in sorted(map(Path, matches), key=natural_order) or [path]:
            found.setdefault(match.resolve(), match)
    return list(found.values())


def stacks_in(path: Path, channel: int | None = None) -> list[Path]:
    """Return the members of a folder of stacks. Anything else, a folder of sections too, is one."""
    if not path.is_dir() or is_store(path):
        return [path]
    visible = (member for member in path.iterdir() if not member.name.startswith("."))
    members = sorted(
        (m for m in visible if suffix_of(m) in OPENERS or is_store(m)), key=natural_order
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are given when the file's turn comes
        for member in members:
            try:
                return members if open_stack(member, channel).shape[0] > 1 else [path]
            except EmsegError:
                continue
    return [path]


def output_names(paths: Sequence[Path]) -> list[str]:
    """Name outputs after their inputs. Namesakes get their extension or their folders added."""
    whole = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100 (links keep their names)
    names = [_stem(path) for path in whole]
    places = Counter((path.parent, _stem(path).casefold()) for path in whole)
    for at, path in enumerate(whole):
        if places[path.parent, names[at].casefold()] > 1:
            names[at] = path.name.replace(".", "_")
    for level in range(2, max(len(path.parts) for path in whole)):
        counts = Counter(map(str.casefold, names))
        for at, path in enumerate(whole):
            if counts[names[at].casefold()] > 1 and level < len(path.parts):
                names[at] = f"{path.parts[-level]}_{names[at]}"
    taken: set[str] = set()
    for at in range(len(names)):
        while names[at].casefold() in taken:
            names[at] += "_"
        taken.add(names[at].casefold())
    return names


def _stem(path: Path) -> str:
    name = path.name
    for ending in ".gz", suffix_of(path), ".ome":
        if ending in (".gz", ".ome", ".zarr", *OPENERS) and name.lower().endswith(ending):
            name = name[: -len(ending)]
    return name or "stack"
