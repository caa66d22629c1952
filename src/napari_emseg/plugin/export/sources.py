"""Layers as objects to export."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Points, Shapes, Surface
from napari.utils.color import ColorValue

from napari_emseg.formats.labels import Labelled
from napari_emseg.geometry.figures import Figure, Line, Mesh, default_colour
from napari_emseg.plugin.contours.layer import drawing_of
from napari_emseg.plugin.contours.picture import colour_of as group_colour
from napari_emseg.plugin.export.ground import Ground
from napari_emseg.plugin.layers import names_of, volume_of
from napari_emseg.volume import Array, Triple

OBJECT = "object"
"""The feature of shapes and points that names their object."""
NODES = "emseg.nodes"
"""Marks the metadata of points that only repeat the nodes of a model's lines."""
DRAWN = Shapes, Points, Surface

_MOST_SURFACE_COLOURS = 1000  # more than that are a texture, not objects


def labelled_of(layer: Labels) -> Labelled:
    """Return labels or contours, with the names and colours that they have in the viewer."""
    if drawing := drawing_of(layer):
        return Labelled(drawing, colour_of=lambda group: _rgb(ColorValue(group_colour(group))))
    colours = layer.colormap.model_copy(update={"use_selection": False})

    def colour_of(label: int) -> Triple:
        colour = np.ravel(colours.map(label))
        return _rgb(colour) if colour[3] else default_colour(label)

    return Labelled(volume_of(layer), dict(names_of(layer)), colour_of)


def figures_of(layer: Layer, ground: Ground) -> list[Figure]:
    """Return shapes, points or a surface in the ground's voxels, an object for each colour."""
    matrix = ground.from_layer(layer)
    figures = _shapes if isinstance(layer, Shapes) else _points
    figures = _surfaces if isinstance(layer, Surface) else figures
    return [figure.moved(matrix) for figure in figures(layer)]


def _shapes(layer: Shapes) -> Iterator[Figure]:
    shapes, kinds = layer.data, layer.shape_type
    for (name, colour), members in _groups(layer, layer.edge_color).items():
        lines = [
            Line(
                _in_3d(_ellipse(shapes[at]) if kinds[at] == "ellipse" else shapes[at]),
                closed=kinds[at] not in ("line", "path"),
            )
            for at in members
        ]
        yield Figure(name, colour, "closed" if any(one.closed for one in lines) else "open", lines)


def _points(layer: Points) -> Iterator[Figure]:
    for (name, colour), members in _groups(layer, layer.face_color).items():
        line = Line(_in_3d(layer.data[members]), radii=layer.size[members] / 2)
        yield Figure(name, colour, "scattered", [line])


def _surfaces(layer: Surface) -> Iterator[Figure]:
    vertices, faces = _in_3d(layer.vertices), np.asarray(layer.faces)
    colours, which = np.array([default_colour(1)]), np.zeros(len(faces), int)
    if layer.vertex_colors is not None and np.ndim(layer.vertex_colors) == 2:
        found = np.unique(layer.vertex_colors[faces[:, 0]], axis=0, return_inverse=True)
        colours, which = found if len(found[0]) <= _MOST_SURFACE_COLOURS else (colours, which)
    for number, colour in enumerate(colours):
        used, renumbered = np.unique(faces[which == number], return_inverse=True)
        if len(used):
            mesh = Mesh(vertices[used], renumbered.reshape(-1, 3))
            yield Figure(layer.name, _rgb(colour), "closed", meshes=[mesh])


def _groups(layer: Layer, colours: Array) -> dict[tuple[str, Triple], list[int]]:
    names = layer.features.get(OBJECT, [""] * len(layer.data))
    groups = defaultdict(list)
    for at, name in enumerate(names):
        groups[name if name and isinstance(name, str) else layer.name, _rgb(colours[at])].append(at)
    return groups


def _ellipse(corners: Array) -> Array:
    """Return points round the ellipse that napari holds as the corners of its box."""
    first, second = (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)[:, None]
    return np.asarray(corners.mean(axis=0) + np.cos(angles) * first + np.sin(angles) * second)


def _in_3d(points: Any) -> Array:
    return np.pad(np.asarray(points, float), ((0, 0), (3 - np.shape(points)[1], 0)))


def _rgb(colour: Array) -> Triple:
    red, green, blue = np.clip(colour[:3], 0, 1).tolist()
    return red, green, blue
