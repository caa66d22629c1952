"""Surfaces as OBJ, STL and PLY files, written one object at a time."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from napari_emseg.geometry.figures import Figure, Mesh
from napari_emseg.geometry.meshes import vertex_normals
from napari_emseg.volume import Array

_ROWS_AT_ONCE = 1 << 16
_STL_FACE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_PLY_VERTEX = np.dtype([("place", "<f4", 3), ("normal", "<f4", 3), ("colour", "u1", 3)])
_PLY_FACE = np.dtype([("count", "u1"), ("corners", "<u4", 3)])
_PLY_HEADER = """\
ply
format binary_little_endian 1.0
comment {title}
element vertex {vertices}
property float x
property float y
property float z
property float nx
property float ny
property float nz
property uchar red
property uchar green
property uchar blue
element face {faces}
property list uchar uint vertex_indices
comment {padding}
end_header
"""


def text_rows(pattern: str, table: Array) -> Iterator[str]:
    """Format each row of a table by a % pattern, many rows at a time."""
    for start in range(0, len(table), _ROWS_AT_ONCE):
        rows = table[start : start + _ROWS_AT_ONCE]
        yield pattern * len(rows) % tuple(rows.ravel().tolist())


def write_obj(path: Path, figures: Iterable[Figure], title: str) -> None:
    """Write named objects, with normals and with a colour on each vertex."""
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(f"# {title}\n")
        first = 1
        for figure, mesh in _meshes(figures):
            colour = " ".join(f"{part:.3g}" for part in figure.colour)
            file.write(f"o {'_'.join(figure.name.split())}\n")
            file.writelines(text_rows(f"v %.8g %.8g %.8g {colour}\n", mesh.vertices))
            normals = vertex_normals(mesh.vertices, mesh.faces)
            file.writelines(text_rows("vn %.3f %.3f %.3f\n", normals))
            corners = np.repeat(mesh.faces.astype(np.int64) + first, 2, axis=1)
            file.writelines(text_rows("f %d//%d %d//%d %d//%d\n", corners))
            first += len(mesh.vertices)


def write_stl(path: Path, figures: Iterable[Figure], title: str) -> None:
    """Write bare triangles: the format has no objects, names or colours."""
    with path.open("wb") as file:
        file.write(title.encode().ljust(84))
        count = 0
        for _, mesh in _meshes(figures):
            for start in range(0, len(mesh.faces), _ROWS_AT_ONCE):
                corners = mesh.vertices[mesh.faces[start : start + _ROWS_AT_ONCE]]
                normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
                lengths = np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
                faces = np.zeros(len(corners), _STL_FACE)
                faces["normal"], faces["corners"] = normals / lengths, corners
                file.write(faces.tobytes())
            count += len(mesh.faces)
        file.seek(80)
        file.write(count.to_bytes(4, "little"))


def write_ply(path: Path, figures: Iterable[Figure], title: str) -> None:
    """Write one mesh, with normals and with each object's colour on its vertices."""

    def header(vertices: int, faces: int) -> bytes:
        padding = "." * (40 - len(f"{vertices}{faces}"))  # so that the counts can be filled in last
        counts = {"vertices": vertices, "faces": faces}
        return _PLY_HEADER.format(title=title, padding=padding, **counts).encode()

    with path.open("wb") as file, tempfile.TemporaryFile(dir=path.parent) as later:
        file.write(header(0, 0))
        vertex_count = face_count = 0
        for figure, mesh in _meshes(figures):
            vertices = np.empty(len(mesh.vertices), _PLY_VERTEX)
            vertices["place"] = mesh.vertices
            vertices["normal"] = vertex_normals(mesh.vertices, mesh.faces)
            vertices["colour"] = np.rint(np.multiply(figure.colour, 255))
            faces = np.empty(len(mesh.faces), _PLY_FACE)
            faces["count"], faces["corners"] = 3, mesh.faces.astype(np.int64) + vertex_count
            file.write(vertices.tobytes())
            later.write(faces.tobytes())
            vertex_count, face_count = vertex_count + len(vertices), face_count + len(faces)
        later.seek(0)
        shutil.copyfileobj(later, file)
        file.seek(0)
        file.write(header(vertex_count, face_count))


MESH_WRITERS: dict[str, Callable[[Path, Iterable[Figure], str], None]] = {
    ".obj": write_obj,
    ".stl": write_stl,
    ".ply": write_ply,
}


def _meshes(figures: Iterable[Figure]) -> Iterator[tuple[Figure, Mesh]]:
    return ((figure, mesh) for figure in figures for mesh in figure.meshes)
