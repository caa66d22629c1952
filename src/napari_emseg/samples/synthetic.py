"""A synthetic stack that imitates stained nerve tissue, with its ground truth."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage, spatial

from napari_emseg.volume import Array, Volume

VOXEL_SIZE = (30.0, 6.0, 6.0)
_CELL_WIDTH = 74  # px, on average


@dataclass(frozen=True, eq=False)
class Sample:
    """The image, and labels of what was drawn into it. Each mitochondrion has its own number."""

    image: Volume
    membranes: Volume
    mitochondria: Volume
    reticula: Volume


@functools.lru_cache(maxsize=4)
def synthetic_stack(shape: tuple[int, int, int] = (16, 512, 512), seed: int = 0) -> Sample:
    """Generate the stack. It is cached and read-only: copy what is to be edited."""
    tissue = _Tissue(shape, np.random.default_rng(seed))
    stacks = [np.stack(part) for part in zip(*map(tissue.section, range(shape[0])), strict=True)]
    for stack in stacks:
        stack.flags.writeable = False
    return Sample(*(Volume(stack, VOXEL_SIZE) for stack in stacks))


class _Tissue:
    """Cells are the regions nearest to centres that drift along z, seen through a smooth warp."""

    def __init__(self, shape: tuple[int, int, int], rng: np.random.Generator) -> None:
        self.rng, self.depth, self.size = rng, shape[0], shape[1:]
        count = max(round(shape[1] * shape[2] / _CELL_WIDTH**2), 3)
        self.centres = rng.uniform(0, 1, (count, 2)) * self.size
        self.drift = rng.normal(0, 0.7, (count, 2))
        self.shade = rng.normal(172, 10, count)
        # 0 holds a mitochondrion, 1 vesicles, and the others a reticulum.
        self.content = np.arange(count) % 4
        self.middle = rng.uniform(0.2, 0.8, count) * self.depth
        self.angle = rng.uniform(0, np.pi, count)
        self.warps = [[self.noise(30) * 9 + self.noise(8) * 1.3 for _ in "yx"] for _ in "ab"]
        self.pixels = np.indices(self.size, dtype=np.float32)
        self.homes: dict[int, tuple[Array, float]] = {}
        cells, depth_inside = self.cells(self.depth // 2)
        for cell in np.unique(cells).tolist():
            inside = np.where(cells == cell, depth_inside, 0)
            self.homes[cell] = np.array(np.unravel_index(inside.argmax(), self.size)), inside.max()

    def noise(self, sigma: float) -> Array:
        """Return smooth noise of unit spread."""
        step = max(int(sigma / 2), 1)
        coarse = self.rng.standard_normal([n // step + 2 for n in self.size], dtype=np.float32)
        coarse = cv2.GaussianBlur(coarse, (0, 0), sigma / step)
        fine = cv2.resize(coarse, None, fx=step, fy=step, interpolation=cv2.INTER_CUBIC)
        return np.asarray(fine[: self.size[0], : self.size[1]] / fine.std())

    def cells(self, z: int) -> tuple[Array, Array]:
        """Return each pixel's cell, and its distance from that cell's membrane."""
        turn = (z - self.depth // 2) * 0.04
        seen = self.pixels + np.cos(turn) * np.array(self.warps[0])
        seen += np.sin(turn) * np.array(self.warps[1])
        tree = spatial.KDTree(self.centres + self.drift * (z - self.depth // 2))
        cells = tree.query(np.moveaxis(seen, 0, -1))[1]
        inner = ndimage.minimum_filter(cells, 2) == ndimage.maximum_filter(cells, 2)
        distance = cv2.distanceTransform(inner.view(np.uint8), cv2.DIST_L2, 5)
        return cells, cv2.GaussianBlur(np.minimum(distance, 200), (0, 0), 1.0)

    def section(self, z: int) -> tuple[Array, Array, Array, Array]:
        """Return the image, the membranes, the mitochondria and the reticula."""
        cells, distance = self.cells(z)
        image = self.shade[cells] + 8 * self.noise(2.2) - 22 * np.maximum(self.noise(1.6) - 1, 0)
        mitochondria, reticula = np.zeros((2, *self.size), np.uint16)
        wobble = self.noise(6)
        for cell, (home, room) in self.homes.items():
            centre = home + self.drift[cell] * (z - self.depth // 2)
            box = tuple(slice(max(int(at) - 60, 0), max(int(at) + 60, 1)) for at in centre)
            free = np.where(cells[box] == cell, distance[box], 0)
            y, x = self.pixels[:, box[0], box[1]] - centre[:, None, None]
            if self.content[cell] == 0 and room > 14:
                inside = self.mitochondrion(image[box], cell, z, y, x, free, wobble[box])
                mitochondria[box][inside] = cell // 4 + 1
            elif self.content[cell] == 1:
                self.vesicles(image[box], free)
            elif room > 12:
                inside = (np.hypot(y * 1.2, x) < 3.2 + 0.5 * wobble[box]) & (free > 6)
                image[box][inside], reticula[box][inside] = 22, cell + 1
        width = 2.6 + 0.45 * self.noise(9)
        stain = np.exp(-((distance / width) ** 4)) * (0.9 + 0.05 * self.noise(7))
        image += (48 - image) * stain
        image = cv2.GaussianBlur(image, (0, 0), 0.9) * (1 + 0.05 * self.noise(70))
        image += self.rng.normal(0, 3) + 11 * self.noise(0.6)
        grey = np.clip(image, 0, 255).astype(np.uint8)
        return grey, (distance < width).view(np.uint8), mitochondria, reticula

    def mitochondrion(
        self, image: Array, cell: int, z: int, y: Array, x: Array, free: Array, wobble: Array
    ) -> Array:
        """Draw a dark oval with an outer membrane and cristae, and return its pixels."""
        reach = max(self.depth * 0.45, 2)
        taper = np.sqrt(max(1 - ((z - self.middle[cell]) / reach) ** 2, 0))
        radius = min(self.homes[cell][1] - 7, 26) * taper
        cosine, sine = np.cos(self.angle[cell]), np.sin(self.angle[cell])
        along, across = x * cosine + y * sine, y * cosine - x * sine
        within = np.minimum(radius - np.hypot(along / 1.35, across) + 0.7 * wobble, free - 7)
        inside: Array = (within > 0) & (radius > 5)
        cristae = np.sin(along * 0.75 + 1.4 * wobble + z) * (within > 4)
        image[inside] = (image - 72 + 24 * cristae - 38 * (within < 2.2))[inside]
        return inside

    def vesicles(self, image: Array, free: Array) -> None:
        """Draw small rings."""
        places, rings = np.argwhere(free > 9), np.zeros(image.shape, np.uint8)
        for y, x in self.rng.permutation(places)[: len(places) // 130].tolist():
            cv2.circle(rings, (x, y), 4, 0, -1)
            cv2.circle(rings, (x, y), 3, 255, 1, cv2.LINE_AA)
        image -= rings * 0.3
