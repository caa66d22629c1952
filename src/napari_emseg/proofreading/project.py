"""A project: one file with all that was done to an image. docs/correcting.md has its format."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.errors import EmsegError, RecipeError
from napari_emseg.formats.archive import DESCRIPTION, FORMAT, pack, reading, unpack
from napari_emseg.formats.atomic import replacing
from napari_emseg.geometry.contours import Contour
from napari_emseg.progress import Progress, portion, silent
from napari_emseg.proofreading.boxes import Point, box_of, each_section, spare_memory
from napari_emseg.proofreading.corrections import Corrections
from napari_emseg.proofreading.image_link import ImageLink, MissingImage
from napari_emseg.proofreading.tiles import Tiles
from napari_emseg.recipes.bundle import read_recipe, write_recipe
from napari_emseg.recipes.recipe import Recipe
from napari_emseg.volume import Array, Triple, Volume

_LARGEST_UNPACKED = 1 << 30  # bytes; larger labels stay compressed in memory


@dataclass(frozen=True, eq=False)
class Labelling:
    """One set of labels. `look` holds plain values about how it is shown.

    With `file`, the labels are not stored but read from there, as an autosave does for large ones.
    """

    name: str
    labels: Any
    corrections: Corrections
    names: dict[int, str] = field(default_factory=dict)
    probability: Any = None
    look: dict[str, Any] = field(default_factory=dict)
    file: Path | None = None


@dataclass(frozen=True, eq=False)
class Outlines:
    """One set of contours, with the names of their objects."""

    name: str
    contours: Sequence[Contour]
    names: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Project:
    """All that is saved. Every array has `shape`.

    Attributes
    ----------
    image_file
        Where the image is. If it is None, or holds something else, the image is stored inside.
    view
        Plain values about how it is all shown.
    notes
        What the user should know after loading.
    """

    shape: Point
    image: Volume | None = None
    image_file: Path | None = None
    name: str = "image"
    recipe: Recipe | None = None
    labellings: Sequence[Labelling] = ()
    outlines: Sequence[Outlines] = ()
    voxel_size: Triple | None = None
    view: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def save_project(project: Project, path: Path, progress: Progress = silent) -> None:
    """Write a project. Until it is complete, an earlier file of that name stays as it is."""
    shares = np.linspace(0, 1, len(project.labellings) + 2).tolist()
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        description = {
            "format": FORMAT,
            **{key: getattr(project, key) for key in ("name", "shape", "voxel_size", "view")},
            "image": _write_image(archive, project, path, portion(progress, *shares[:2])),
            "recipe": project.recipe is not None,
            "labels": [
                _write_labelling(
                    archive, f"labels/{n}", one, portion(progress, *shares[n + 1 :][:2])
                )
                for n, one in enumerate(project.labellings)
            ],
            "contours": [
                _write_outlines(archive, f"contours/{n}", one)
                for n, one in enumerate(project.outlines)
            ],
        }
        if project.recipe is not None:
            write_recipe(archive, project.recipe)
        archive.writestr(DESCRIPTION, json.dumps(description, indent=1), zipfile.ZIP_DEFLATED)


def load_project(path: Path, image_file: Path | None = None, *, need_image: bool = True) -> Project:
    """Read a project. `image_file` says where its image is now.

    Raises `MissingImage` if the image is needed and not found.
    """
    with reading(path) as (archive, description):
        depth, rows, columns = map(int, description["shape"])
        size = description["voxel_size"]
        project = Project(
            (depth, rows, columns),
            name=str(description["name"]),
            voxel_size=size and (size[0], size[1], size[2]),
            view=dict(description["view"]),
        )
        try:
            if entry := description["image"]:
                project = _with_image(archive, entry, project, path.absolute().parent, image_file)
        except MissingImage as error:
            if need_image:
                raise
            project = replace(project, notes=(f"The image {error.name} was not found.",))
        try:
            project = replace(
                project, recipe=read_recipe(archive) if description["recipe"] else None
            )
        except RecipeError as error:  # the labels are worth more than the recipe
            project = replace(project, notes=(*project.notes, f"The recipe was left out: {error}"))
        labellings = [
            _read_labelling(archive, f"labels/{n}", entry, project.shape)
            for n, entry in enumerate(description["labels"])
        ]
        outlines = [
            _read_outlines(archive, f"contours/{n}", entry)
            for n, entry in enumerate(description["contours"])
        ]
        return replace(project, labellings=labellings, outlines=outlines)


def pack_pixels(pixels: Array, *values: Array) -> bytes:
    """Compress rising flat indices, with some values for each."""
    return pack(np.stack([np.diff(pixels, prepend=0), *values], dtype=np.int64, casting="unsafe"))


def unpack_pixels(packed: bytes, count: int, columns: int, shape: Point) -> tuple[Array, ...]:
    """Return the indices in a section, and the other columns."""
    steps, *values = unpack(packed, (columns, count), np.int64)
    if steps.min() < 0 or steps.sum() >= shape[1] * shape[2]:
        raise ValueError("a pixel outside the section")
    return np.cumsum(steps), *values


def names_from(entry: dict[str, Any]) -> dict[int, str]:
    """Return stored object names."""
    return {int(label): str(name) for label, name in entry["names"].items()}


def plain_names(names: dict[int, str]) -> dict[str, str]:
    """Return object names as they are stored."""
    return {str(label): name for label, name in dict(names).items()}


def _write_array(archive: zipfile.ZipFile, folder: str, data: Any, progress: Progress) -> str:
    """Store the tiles that are not all 0, and return the type of the values."""
    for z, section in enumerate(each_section(data, progress)):
        grid = Tiles(section.shape, section.dtype)
        for tile, _ in grid.tiles_in(box_of((0, 0), section.shape)):
            if section[tile].any():
                name = f"{folder}/{z}.{tile[0].start}.{tile[1].start}"
                archive.writestr(name, pack(section[tile]))
    return str(np.dtype(data.dtype).name)


def _read_array(archive: zipfile.ZipFile, folder: str, shape: Point, dtype: str) -> Any:
    tiles = Tiles(shape, dtype)
    for name in archive.namelist():
        if name.startswith(f"{folder}/"):
            corner = tuple(map(int, name.removeprefix(f"{folder}/").split(".")))
            tiles.packed[corner] = archive.read(name)
    return (
        tiles[...]
        if shape[0] == 1 or tiles.size * tiles.dtype.itemsize <= _LARGEST_UNPACKED
        else tiles
    )


def _write_image(
    archive: zipfile.ZipFile, project: Project, path: Path, progress: Progress
) -> dict[str, Any] | None:
    image = project.image
    if image is None:
        return None
    place = {"origin": list(map(float, image.origin)), "tilt": list(map(float, image.tilt))}
    if project.image_file and (link := ImageLink.to(image, project.image_file)):
        return place | link.described(path.absolute().parent)
    if math.prod(image.shape) * image.data.dtype.itemsize > spare_memory():
        raise EmsegError(
            f"'{project.name}' has no file, and is too large to go inside a project. Save it as "
            "MRC or Zarr, open that, and save the project again."
        )
    return place | {"dtype": _write_array(archive, "image", image.data, progress)}


def _with_image(
    archive: zipfile.ZipFile,
    entry: dict[str, Any],
    project: Project,
    folder: Path,
    given: Path | None,
) -> Project:
    if "path" in entry:
        link = ImageLink.found(entry, folder, given)
        image = link.read()
        if image.shape != project.shape:
            if given is None:
                raise MissingImage(link.path.name)
            raise EmsegError(
                f"{link.path.name} has the shape {image.shape}, and the project was made on one "
                f"of {project.shape}. Choose that image."
            )
        note = f"{link.path.name} is not as it was when the project was saved."
        notes = () if link.is_unchanged() else (note,)
        data, project = image.data, replace(project, image_file=link.path, notes=notes)
    else:
        data = _read_array(archive, "image", project.shape, entry["dtype"])
    origin, tilt = ((entry[key][0], entry[key][1], entry[key][2]) for key in ("origin", "tilt"))
    return replace(project, image=Volume(data, project.voxel_size, origin, tilt))


def _write_labelling(
    archive: zipfile.ZipFile, folder: str, labelling: Labelling, progress: Progress
) -> dict[str, Any]:
    entry = {
        "name": labelling.name,
        "names": plain_names(labelling.names),
        "look": labelling.look,
        **labelling.corrections.state(),
    }
    source = labelling.labels
    while isinstance(source, Tiles) and source.base is not None:
        source = source.base
    if labelling.file and (link := ImageLink.to(Volume(source), labelling.file)):
        entry["file"] = link.described(link.path.parent)
    else:
        values = portion(progress, 0, 1 if labelling.probability is None else 0.5)
        entry["dtype"] = _write_array(archive, f"{folder}/values", labelling.labels, values)
    if labelling.probability is not None:
        entry["probability"] = _write_array(
            archive, f"{folder}/probability", labelling.probability, portion(progress, 0.5, 1)
        )
    touched = labelling.corrections.touched()
    for z, columns in touched.items():
        archive.writestr(f"{folder}/touched/{z}", pack_pixels(*columns))
    return entry | {"touched": {str(z): len(pixels) for z, (pixels, _) in touched.items()}}


def _read_labelling(
    archive: zipfile.ZipFile, folder: str, entry: dict[str, Any], shape: Point
) -> Labelling:
    corrections = Corrections(shape)
    corrections.restore(entry)
    for z, count in entry["touched"].items():
        packed = archive.read(f"{folder}/touched/{z}")
        corrections.set_touched(int(z), *unpack_pixels(packed, count, 2, shape))
    if "file" in entry:
        stored = ImageLink.found(entry["file"], Path(entry["file"]["path"]).parent, None).opened()
        if stored.shape != shape:
            raise EmsegError(
                f"{entry['file']['path']} now holds other labels. Put the old ones back."
            )
        labels = Tiles(shape, stored.data.dtype.newbyteorder("="), stored.data)
    else:
        labels = _read_array(archive, f"{folder}/values", shape, entry["dtype"])
    probability = None
    if "probability" in entry:
        probability = _read_array(archive, f"{folder}/probability", shape, entry["probability"])
    look = dict(entry["look"])
    return Labelling(str(entry["name"]), labels, corrections, names_from(entry), probability, look)


def _write_outlines(archive: zipfile.ZipFile, folder: str, outlines: Outlines) -> dict[str, Any]:
    contours = outlines.contours
    table = np.array([(c.z, c.closed, c.group, len(c.points)) for c in contours], np.int64)
    points = np.concatenate([np.empty((0, 2)), *(contour.points for contour in contours)])
    archive.writestr(f"{folder}/table", pack(table))
    archive.writestr(f"{folder}/points", pack(points))
    return {"name": outlines.name, "names": plain_names(outlines.names), "count": len(contours)}


def _read_outlines(archive: zipfile.ZipFile, folder: str, entry: dict[str, Any]) -> Outlines:
    table = unpack(archive.read(f"{folder}/table"), (entry["count"], 4), np.int64)
    points = unpack(archive.read(f"{folder}/points"), (int(table[:, 3].sum()), 2), np.float64)
    lines = np.split(points, np.cumsum(table[:, 3]))[:-1]
    contours = [
        Contour(line, z, bool(closed), group)
        for line, (z, closed, group, _) in zip(lines, table.tolist(), strict=True)
    ]
    return Outlines(str(entry["name"]), contours, names_from(entry))
