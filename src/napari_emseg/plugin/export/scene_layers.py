"""Figures as layers."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.utils.colormaps import DirectLabelColormap

from napari_emseg.errors import EmsegWarning
from napari_emseg.formats.imod.importing import Scene
from napari_emseg.geometry.figures import Figure, Line, default_colour
from napari_emseg.geometry.painting import can_be_filled
from napari_emseg.plugin.export.ground import DRAWN_ON
from napari_emseg.plugin.export.sources import NODES, OBJECT
from napari_emseg.plugin.layers import NAMES, LayerData, layer_data, placement_of

MOST_SHAPES = 10_000
"""napari is slow to open and to edit more."""

_MOST_COLOURS = 20_000  # napari is slow to set up more
_SPARE_COLOURS = 255  # for the labels that the user adds
_MARK = 6.0  # pixels across, for a point that has no radius

_Owned = list[tuple[Figure, Line]]


def placement_for(scene: Scene, image: Layer | None) -> dict[str, Any]:
    """Return the arguments that make a layer lie on the image, open or not, of a scene."""
    if image is not None:
        return placement_of(image)
    settings = layer_data(scene.image, "", "labels")[1]
    settings["metadata"][DRAWN_ON] = scene.image
    return settings


def layers_of(
    scene: Scene, name: str, placement: dict[str, Any], *, as_shapes: bool = False
) -> list[LayerData]:
    """Return a layer for each kind of thing that a model holds."""
    ndim = (
        len(placement["scale"]) if "scale" in placement else 2 if scene.image.shape[0] == 1 else 3
    )
    filled: _Owned = []
    shapes: _Owned = []
    points: _Owned = []
    for figure in scene.figures:
        for line in figure.lines:
            if line.radii is not None or len(line.points) == 1:
                points.append((figure, line))
            else:
                (filled if can_be_filled(line) and not as_shapes else shapes).append((figure, line))
    too_many = len(shapes) > MOST_SHAPES
    if too_many:
        message = f"{name} has {len(shapes):,} lines, too many for shapes, so they became labels."
        warnings.warn(message, EmsegWarning, stacklevel=1)
        filled, shapes = filled + shapes, []
    # napari shows a path that runs through sections only in 3D.
    nodes = [(figure, line) for figure, line in shapes if line.flat_axis != 0]
    solid = [figure for figure in scene.figures if figure.meshes and ndim == 3]
    layers: list[LayerData] = []

    def add(title: str, data: Any, settings: dict[str, Any], kind: str) -> None:
        metadata = placement["metadata"] | settings.get("metadata", {})
        layers.append((data, placement | settings | {"name": title, "metadata": metadata}, kind))

    if filled:
        add(name, *_labels(scene, ndim, line_width=int(too_many)))
    if shapes:
        add(f"{name} lines", *_shapes(shapes, ndim))
    if nodes:
        add(f"{name} nodes", *_points(nodes, ndim, metadata={NODES: True}))
    if points:
        add(f"{name} points", *_points(points, ndim))
    if solid:
        add(f"{name} surfaces", *surface_of(solid, placement | {"visible": not (filled or shapes)}))
    return layers


def surface_of(figures: Sequence[Figure], settings: dict[str, Any]) -> LayerData:
    """Return the meshes of figures as one surface, where `settings` would place their voxels."""
    meshes = [mesh for figure in figures for mesh in figure.meshes]
    counts = [len(mesh.vertices) for mesh in meshes]
    starts = np.cumsum([0, *counts[:-1]])
    vertices = np.concatenate([mesh.vertices for mesh in meshes], dtype=np.float32)
    faces = np.concatenate([mesh.faces + at for mesh, at in zip(meshes, starts, strict=True)])
    colours = np.array([(*figure.colour, 1) for figure in figures for _ in figure.meshes], "f4")
    look = {"vertex_colors": colours.repeat(counts, axis=0), "shading": "smooth"}
    # napari lights a surface as if its scale were the same along all axes, so make it so.
    scale = np.array(settings.get("scale", (1, 1, 1)), float)
    vertices *= scale / scale[-1]
    return (vertices, faces), look | settings | {"scale": (scale[-1],) * 3}, "surface"


def _labels(scene: Scene, ndim: int, line_width: int) -> LayerData:
    data = scene.labels(line_width=line_width).data
    names = {figure.label: figure.name for figure in scene.figures if figure.name}
    settings: dict[str, Any] = {"metadata": {NAMES: names}}
    if len(scene.figures) <= _MOST_COLOURS:
        spare = {label: default_colour(label) for label in range(1, _SPARE_COLOURS + 1)}
        colours = spare | {figure.label: figure.colour for figure in scene.figures}
        known: dict[Any, Any] = {label: (*colour, 1) for label, colour in colours.items()}
        known |= {None: "white", 0: "transparent"}
        settings["colormap"] = DirectLabelColormap(color_dict=known)
    return data[0] if ndim == 2 else data, settings, "labels"


def _shapes(owned: _Owned, ndim: int) -> LayerData:
    paths = []
    for _, line in owned:
        points = line.points.copy()
        if line.flat_axis == 0:
            points[:, 0] = np.floor(points[0, 0] + 0.5)
        elif line.closed:  # napari fills only flat polygons
            points = np.vstack([points, points[:1]])
        paths.append(points[:, -ndim:])
    is_polygon = [can_be_filled(line) and line.flat_axis == 0 for _, line in owned]
    settings = {
        "shape_type": ["polygon" if closed else "path" for closed in is_polygon],
        "edge_color": np.array([figure.colour for figure, _ in owned]),
        "face_color": "transparent",
        "opacity": 1.0,
        "features": {OBJECT: [_name(figure) for figure, _ in owned]},
    }
    return paths, settings, "shapes"


def _points(owned: _Owned, ndim: int, **more: Any) -> LayerData:
    counts = [len(line.points) for _, line in owned]
    sizes = 2 * np.concatenate(
        [np.zeros(len(line.points)) if line.radii is None else line.radii for _, line in owned]
    )
    settings = {
        "size": np.where(sizes > 0, sizes, _MARK),
        "face_color": np.repeat([figure.colour for figure, _ in owned], counts, axis=0),
        "features": {OBJECT: np.repeat([_name(figure) for figure, _ in owned], counts)},
        "shading": "spherical",
        "border_width": 0,
    }
    return np.concatenate([line.points for _, line in owned])[:, -ndim:], settings | more, "points"


def _name(figure: Figure) -> str:
    return figure.name or f"object {figure.label}"
