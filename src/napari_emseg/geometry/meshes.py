"""Smoothing closed meshes, and their normals and volume."""

from __future__ import annotations

import numpy as np

from napari_emseg.geometry.figures import Mesh
from napari_emseg.kernels import kernel
from napari_emseg.volume import Array

_ROUNDS = 16
_SHRINK, _SWELL = 0.6, -0.63
_LARGEST_OFFSET = 0.6  # voxels


def vertex_normals(vertices: Array, faces: Array) -> Array:
    """Return unit normals, to which each triangle adds by its area."""
    normals = _area_vectors(np.ascontiguousarray(vertices, float), np.ascontiguousarray(faces))
    return np.asarray(normals / np.maximum(_lengths(normals), 1e-30)[:, None])


def smoothed(mesh: Mesh, slack: Array, volume: float) -> Mesh:
    """Smooth a closed mesh, and then move it along its normals until it holds `volume`.

    The smoothing is Taubin's (1995), and moves no vertex further than its `slack`.
    """
    corner = mesh.vertices.min(axis=0)
    vertices = np.ascontiguousarray(mesh.vertices - corner, float)
    faces = np.ascontiguousarray(mesh.faces)
    _smooth(vertices, faces, np.ascontiguousarray(slack, float))
    normals, offset = vertex_normals(vertices, faces), 0.0
    for _ in range(6):  # Newton's method: the area vectors are the volume's gradient
        gradient = _area_vectors(vertices, faces)
        missing = volume - np.vdot(gradient, vertices) / 3
        rate = float(np.vdot(gradient, normals))
        if abs(missing) < 1e-4 * volume or rate <= 0:
            break
        step = min(max(offset + missing / rate, -_LARGEST_OFFSET), _LARGEST_OFFSET) - offset
        vertices += step * normals
        offset += step
    return Mesh(vertices + corner, faces)


def _lengths(vectors: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)))


@kernel
def _area_vectors(vertices: Array, faces: Array) -> Array:
    """Give each vertex a third of the area vector of each of its triangles."""
    sums = np.zeros(vertices.shape)
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        for axis in range(3):
            u, v = (axis + 1) % 3, (axis + 2) % 3
            first = (vertices[b, u] - vertices[a, u]) * (vertices[c, v] - vertices[a, v])
            second = (vertices[b, v] - vertices[a, v]) * (vertices[c, u] - vertices[a, u])
            share = (first - second) / 6
            sums[a, axis] += share
            sums[b, axis] += share
            sums[c, axis] += share
    return sums


@kernel
def _neighbours(count: int, faces: Array) -> tuple[Array, Array]:
    """Return where each vertex's neighbours start, and all of them end to end."""
    starts = np.zeros(count + 1, np.int64)
    for vertex in faces.ravel():
        starts[vertex + 1] += 1
    starts = np.cumsum(starts)
    filled, neighbours = starts.copy(), np.empty(faces.size, np.uint32)
    for face in range(len(faces)):
        for corner in range(3):  # in a closed mesh, each edge is walked once in each direction
            vertex = faces[face, corner]
            neighbours[filled[vertex]] = faces[face, corner - 1]
            filled[vertex] += 1
    return starts, neighbours


@kernel
def _smooth(vertices: Array, faces: Array, slack: Array) -> None:
    starts, neighbours = _neighbours(len(vertices), faces)
    home, old, new = vertices.copy(), vertices, np.empty_like(vertices)
    for step in range(2 * _ROUNDS):
        pull = _SWELL if step % 2 else _SHRINK
        for i in range(len(vertices)):
            z = y = x = 0.0
            for at in range(starts[i], starts[i + 1]):
                other = neighbours[at]
                z, y, x = z + old[other, 0], y + old[other, 1], x + old[other, 2]
            weight = pull / (starts[i + 1] - starts[i])
            z = weight * z + (1 - pull) * old[i, 0] - home[i, 0]
            y = weight * y + (1 - pull) * old[i, 1] - home[i, 1]
            x = weight * x + (1 - pull) * old[i, 2] - home[i, 2]
            squared, kept = z * z + y * y + x * x, 1.0
            if step % 2 and squared > slack[i] ** 2:
                kept = slack[i] / np.sqrt(squared)
            new[i, 0] = home[i, 0] + kept * z
            new[i, 1] = home[i, 1] + kept * y
            new[i, 2] = home[i, 2] + kept * x
        old, new = new, old
