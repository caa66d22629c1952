"""Labels, drawings and figures as an IMOD model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_emseg.errors import EmsegError
from napari_emseg.formats.imod import layout, placing
from napari_emseg.formats.imod.codec import packed, packed_object_head
from napari_emseg.formats.imod.objects import as_stored, head_of, parts_of
from napari_emseg.formats.imod.packing import Packer
from napari_emseg.formats.imod.records import Chunk, record
from napari_emseg.formats.labels import Labelled, in_parallel, surfaces
from napari_emseg.formats.spill import Spill
from napari_emseg.geometry.contours import Drawing
from napari_emseg.geometry.figures import Figure, Line, Mesh, turning_rows
from napari_emseg.geometry.simplifying import simplified
from napari_emseg.progress import Progress, portion, silent
from napari_emseg.volume import Array, Volume

LARGEST_TOLERANCE = 20.0


@dataclass(frozen=True)
class Options:
    """How objects are written. The defaults lose nothing.

    Attributes
    ----------
    tolerance
        How many pixels a contour may stray from the exact one, so as to have fewer points.
    smooth
        Spend part of that on rounding off the steps of the pixels.
    centres
        Write a line through each label's centre on each section, in place of its outlines.
    mesh, mesh_step
        Add surfaces, for which only every so many pixels are looked at.
    register
        Let IMOD move and scale the model to fit the image that it is opened on. This is right
        for MRC files, and wrong for TIFF files, of which IMOD does not read the voxel size.
    """

    tolerance: float = 0.0
    smooth: bool = False
    centres: bool = False
    mesh: bool = False
    mesh_step: int = 1
    flip_y: bool = False
    register: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.tolerance <= LARGEST_TOLERANCE:
            raise EmsegError(
                f"The tolerance is from 0 to {LARGEST_TOLERANCE:g} pixels, not {self.tolerance}."
            )
        if self.smooth and not self.tolerance:
            raise EmsegError("Smoothing moves contours. Give a tolerance above 0, such as 1.")
        if self.mesh_step < 1:
            raise EmsegError(f"The step of a mesh is 1 pixel or more, not {self.mesh_step}.")

    def to_model(self, image: Volume) -> Array:
        """Return the transform from an image's section, row and column to a model's points."""
        matrix = placing.to_model(image)
        return np.asarray(matrix @ turning_rows(image.shape[1])) if self.flip_y else matrix


EXACT = Options()


class Counts(NamedTuple):
    """What was written."""

    objects: int
    contours: int
    triangles: int

    def __str__(self) -> str:
        counts = [(count, name) for name, count in self._asdict().items() if count]
        words = [f"{count:,} {name[:-1] if count == 1 else name}" for count, name in counts]
        return ", ".join(words) or "no objects, as there are no labels"


class _Ready(NamedTuple):
    """An object in a model's coordinates. The contours of labels come already packed."""

    figure: Figure
    contours: int = 0
    blocks: Iterable[bytes] = ()


def write_imod(path: Path, volume: Volume, progress: Progress = silent) -> None:
    """Write one object for each label, or each group of a `Drawing`, in rising order."""
    write_objects(path, [Labelled(volume)], volume, progress=progress)


def write_objects(
    path: Path,
    sources: Sequence[Labelled | Figure],
    image: Volume,
    options: Options = EXACT,
    progress: Progress = silent,
) -> Counts:
    """Write what lies on an image straight to `path`. Labels are read a few sections at a time."""
    objects = contours = triangles = 0
    z_scale = placing.z_scale_of(image)
    minx = placing.minx_for(image) if options.register else None
    with path.open("wb") as file:
        file.write(layout.MAGIC + bytes(layout.HEADER.itemsize))
        for at, source in enumerate(sources):
            part = portion(progress, at / len(sources), (at + 1) / len(sources))
            for figure, count, blocks in _objects(source, image, options, part, path.parent):
                count += len(figure.lines)
                if at and isinstance(source, Labelled):  # its labels could clash with the first's
                    figure = replace(figure, label=None)
                file.write(packed_object_head(head_of(figure), count, len(figure.meshes)))
                file.writelines(blocks)
                file.writelines(map(packed, parts_of(figure)))
                for mesh in figure.meshes:
                    file.write(packed(as_stored(mesh, z_scale)))
                    triangles += len(mesh.faces)
                objects, contours = objects + 1, contours + count
        file.write((packed(Chunk(b"MINX", minx)) if minx else b"") + layout.END)
        file.seek(len(layout.MAGIC))
        file.write(_header(image, objects, minx is not None).tobytes())
    progress(1.0)
    return Counts(objects, contours, triangles)


def _header(image: Volume, objects: int, registered: bool) -> Array:
    size = image.voxel_size
    return record(
        layout.HEADER,
        name=b"napari-emseg",
        image_size=image.shape[::-1],
        objects=objects,
        flags=layout.NEW_MODEL | registered * (layout.HOLDS_ORIGIN | layout.ROTATION_COUNTS),
        draw_mode=1,
        mouse_mode=2,
        white=255,
        scale=(1, size[1] / size[2] if size else 1, placing.z_scale_of(image)),
        current=-1,
        resolution=3,
        threshold=128,
        pixel_size=size[2] if size else 1,
        units=layout.NANOMETRES if size else layout.PIXELS,
    )


def _objects(
    source: Labelled | Figure, image: Volume, options: Options, progress: Progress, folder: Path
) -> Iterator[_Ready]:
    matrix = options.to_model(image)
    if isinstance(source, Figure):
        yield _Ready(_simplified(source, options).moved(matrix))
        return
    tracing = portion(progress, 0, 0.15) if options.mesh else progress
    found = _contours(source, matrix, options, tracing, folder)
    if options.mesh:
        z_scale, meshing = placing.z_scale_of(image), portion(progress, 0.15, 1)
        meshes = surfaces(source, z_scale, options.mesh_step, meshing, folder)
        found = _with_meshes(found, ((label, mesh.moved(matrix)) for label, mesh in meshes))
    yield from found


def _with_meshes(found: Iterator[_Ready], meshes: Iterator[tuple[int, Mesh]]) -> Iterator[_Ready]:
    """Pair the two by label. An object may be too small or too open to have a surface."""
    label, mesh = -math.inf, None
    for ready in found:
        while label < (ready.figure.label or 0):
            label, mesh = next(meshes, (math.inf, None))
        if mesh and label == ready.figure.label:
            ready = ready._replace(figure=replace(ready.figure, meshes=[mesh]))
        yield ready


def _simplified(figure: Figure, options: Options) -> Figure:
    """Simplify the lines that lie in one section."""
    if not options.tolerance or figure.kind == "scattered":
        return figure
    lines = []
    for line in figure.lines:
        if not np.ptp(line.points[:, 0]):
            flat = np.ascontiguousarray(line.points[:, 1:], np.float32)
            flat = simplified(flat, bool(line.closed), float(options.tolerance), options.smooth)
            line = Line(np.insert(flat, 0, line.points[0, 0], axis=1), line.closed)
        lines.append(line)
    return replace(figure, lines=lines)


def _contours(
    source: Labelled, matrix: Array, options: Options, progress: Progress, folder: Path
) -> Iterator[_Ready]:
    """Go through the sections once, and then yield the objects."""
    packer = Packer(matrix, float(options.tolerance), options.smooth)
    reading = portion(progress, 0, 0.8)
    is_drawn = isinstance(source.volume, Drawing) and not options.centres
    if is_drawn:
        batches = packer.drawn(source.contours(), source.volume.shape[0], reading)
    else:
        pack = packer.centres if options.centres else packer.outlines
        batches = in_parallel(pack, enumerate(source.sections(reading)))
    with closing(Spill(folder)) as spill:
        for batch in batches:
            spill.add(*batch)
        for share, label, count, blocks in spill.groups():
            if not options.mesh:  # which tells of its own progress meanwhile
                progress(0.8 + 0.2 * share)
            figure = source.bare_figure(label)
            if options.centres:
                line = Line(np.frombuffer(b"".join(blocks), np.float32).reshape(-1, 3))
                yield _Ready(replace(figure, kind="open", lines=[line]))
            elif is_drawn and label not in packer.closed_groups:
                yield _Ready(replace(figure, kind="open"), count, blocks)
            else:
                yield _Ready(figure, count, blocks)
