"""How an image is brought to the grid and the grey scale that a network works on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from napari_emseg.volume import Array, Triple


@dataclass(frozen=True)
class Sampling:
    """The grid of a model.

    Attributes
    ----------
    voxel_size
        (z, y, x) in nm, where z is the distance between the sections that it sees together.
    binning, section_step
        The same in pixels and sections of the training images, for when a size is unknown.
    context
        How many sections on each side it sees as further channels.
    """

    voxel_size: Triple | None = None
    binning: float = 1.0
    section_step: float = 1.0
    context: int = 0

    def __post_init__(self) -> None:
        if self.voxel_size is not None:
            z, y, x = map(float, self.voxel_size)
            object.__setattr__(self, "voxel_size", (z, y, x))
        lengths = *(self.voxel_size or ()), self.binning
        plausible = all(0 < length < math.inf for length in lengths)
        if not (plausible and 0 <= self.section_step <= 1000 and self.context in range(16)):
            raise ValueError(f"{self} is no grid")

    def zoom(self, voxel_size: Triple | None) -> tuple[float, float]:
        """Return the factors (y, x) that bring an image to this grid."""
        if voxel_size is None or self.voxel_size is None:
            return 1 / self.binning, 1 / self.binning
        return voxel_size[1] / self.voxel_size[1], voxel_size[2] / self.voxel_size[2]

    def step(self, voxel_size: Triple | None) -> float:
        """Return how many sections of an image lie between two that the model sees."""
        if voxel_size is None or self.voxel_size is None:
            return self.section_step
        return self.voxel_size[0] / voxel_size[0]

    def offsets(self, voxel_size: Triple | None) -> list[int]:
        """Return the sections to show as channels, relative to the one that is predicted."""
        step = self.step(voxel_size)
        return [round(k * step) for k in range(-self.context, self.context + 1)]


def resize(section: Array, shape: tuple[int, int]) -> Array:
    """Resample one section to float32, averaging where it shrinks."""
    section = section.astype(np.float32, copy=False)
    if section.shape == shape:
        return section
    method = cv2.INTER_AREA if shape[0] < section.shape[0] else cv2.INTER_LINEAR
    return np.asarray(cv2.resize(section, shape[::-1], interpolation=method))


def zoomed_shape(shape: tuple[int, ...], zoom: tuple[float, float]) -> tuple[int, int]:
    """Return the size of a section on the model's grid."""
    return max(round(shape[-2] * zoom[0]), 1), max(round(shape[-1] * zoom[1]), 1)


def standardise(section: Array) -> Array:
    """Centre a section on its median and scale it by its spread, ignoring blank padding."""
    sample = np.sort(section[::3, ::3], axis=None)  # which makes the percentiles quicker
    inner = sample[(sample > sample.min()) & (sample < sample.max())]
    low, middle, high = np.percentile(inner if inner.size > 16 else sample, [16, 50, 84])
    scaled: Array = (section - np.float32(middle)) / np.float32(max((high - low) / 2, 1.0))
    return scaled


def prepare(sections: Array, zoom: tuple[float, float]) -> Array:
    """Bring grey sections to the model's grid and grey scale."""
    shape = zoomed_shape(sections.shape, zoom)
    return np.stack([standardise(resize(section, shape)) for section in sections])
