"""The files that a run starts from, and how a resumed run recognises them."""

from __future__ import annotations

import functools
import hashlib
import os
from dataclasses import dataclass, replace
from pathlib import Path

from napari_emseg.engine.source import Source
from napari_emseg.formats.files import MODEL_SUFFIXES, open_stack, read
from napari_emseg.recipes.recipe import Recipe
from napari_emseg.volume import Triple


@dataclass(frozen=True)
class Input:
    """An image file, how to read it, and the file of a region to keep to."""

    path: Path
    channel: int | None = None
    voxel_size: Triple | None = None
    region: Path | None = None

    @functools.cached_property
    def source(self) -> Source:
        """The image and its region. They stay on disk, and reach a worker without their pixels."""
        image = open_stack(self.path, self.channel)
        image = replace(image, voxel_size=self.voxel_size or image.voxel_size)
        if self.region and self.region.suffix.lower() in MODEL_SUFFIXES:
            return Source.of(image, read(self.region, like=image))
        return Source.of(image, open_stack(self.region) if self.region else None)

    def identity(self, recipe: Recipe) -> dict[str, str]:
        """Return a digest of each thing that the result depends on, under a user's word for it."""
        from importlib.metadata import version

        steps = [step for step in recipe.steps if step.enabled]
        settings = [
            (step.use, name, _content(value) if step.stage.parameters[name].file else value)
            for step in steps
            for name, value in step.settings.items()
        ]
        return {
            "recipe": digest([step.use for step in steps], settings, recipe.window),
            "input": digest(self.path.resolve().name, _signature(self.path)),
            "channel": digest(self.channel),
            "voxel size": digest(self.voxel_size),
            "region": digest(_signature(self.region)),
            "version of napari-emseg": version("napari-emseg"),
        }


def digest(*parts: object) -> str:
    """Return a short digest of plain values."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:20]


def _content(setting: str) -> str:
    """Know a model by its bytes, wherever it lies."""
    if not Path(setting).is_file():
        return setting
    with Path(setting).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _signature(path: Path | None) -> str:
    """Tell the versions of a file or a folder apart, without reading all of it."""
    if path is None or not path.exists():
        return ""
    if path.is_file():
        status = path.stat()
        # An archive gives many files one size and time.
        with path.open("rb") as file:
            probes = [(file.seek(status.st_size * k // 16), file.read(4096)) for k in range(16)]
        return digest(status.st_size, status.st_mtime_ns, probes)
    total = ""
    for folder, subfolders, names in os.walk(path):
        subfolders[:] = sorted(name for name in subfolders if not name.endswith(".unfinished"))
        files = (Path(folder, name) for name in sorted(names) if not _is_stray(name))
        stamps = [(file.name, (s := file.stat()).st_size, s.st_mtime_ns) for file in files]
        total = digest(total, stamps)
    return total


def _is_stray(name: str) -> bool:
    """Merely looking at a folder leaves such files in it."""
    return name.lower() in ("thumbs.db", "desktop.ini", ".ds_store") or name.startswith("._")
