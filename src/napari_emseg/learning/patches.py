"""Random, augmented training patches."""

from __future__ import annotations

from dataclasses import dataclass, field

import cv2
import numpy as np

from napari_emseg.learning.sampling import Sampling, prepare, resize
from napari_emseg.volume import Array, Triple


@dataclass
class Example:
    """A labelled stack on the model's grid.

    `target` is the share of structure among each pixel's labelled area, and `weight` the share
    of the pixel that is labelled. Patches come from `training`; `validation` is only scored.
    """

    image: Array
    target: Array
    weight: Array
    offsets: list[int]
    training: list[int]
    validation: list[int]
    share: float = 1.0
    _centres: dict[bool, Array] = field(default_factory=dict, repr=False)

    @classmethod
    def on_grid(
        cls,
        grey: Array,
        structure: Array,
        labelled: Array | None,
        voxel_size: Triple | None,
        sampling: Sampling,
        validation_share: float = 0.1,
    ) -> Example:
        """Resample a stack, and set its last labelled sections aside for validation."""
        image = prepare(grey, sampling.zoom(voxel_size))
        shape = image.shape[1], image.shape[2]
        if labelled is None:
            weight = np.broadcast_to(np.float32(1), image.shape)
        else:
            weight = np.stack([resize(section, shape) for section in labelled])
            structure = structure & labelled
        target = np.stack([resize(section, shape) for section in structure])
        target /= np.maximum(weight, 1e-6)
        usable = [z for z in range(len(image)) if weight[z].any()]
        kept = len(usable) - round(len(usable) * validation_share)
        offsets = sampling.offsets(voxel_size)
        return cls(image, target, weight, offsets, usable[:kept], usable[kept:])

    def channels(self, z: int) -> list[int]:
        """Return the sections that the network sees for section `z`."""
        return [min(max(z + offset, 0), len(self.image) - 1) for offset in self.offsets]

    def centre(self, rng: np.random.Generator, on_structure: bool) -> tuple[int, int, int]:
        """Draw a labelled pixel of a training section."""
        if on_structure not in self._centres:
            usable = self.weight[self.training] > 0
            if on_structure and (structure := usable & (self.target[self.training] > 0.5)).any():
                usable = structure
            places = np.flatnonzero(usable)
            self._centres[on_structure] = rng.choice(places, min(len(places), 500_000))
        shape = (len(self.training), *self.image.shape[1:])
        index, y, x = np.unravel_index(rng.choice(self._centres[on_structure]), shape)
        return self.training[index], int(y), int(x)


@dataclass(frozen=True)
class Augmentation:
    """How far patches stray from the data. Turns and flips are always on."""

    zoom: float = 0.15
    elastic: float = 1.5
    intensity: float = 1.0
    lone_section: float = 0.1
    on_structure: float = 0.4


def _warp(rng: np.random.Generator, size: int, how: Augmentation) -> Array:
    """Return the (x, y) at which each patch pixel is read, relative to the patch's centre."""
    angle = rng.uniform(0, 2 * np.pi)
    stretch = np.exp(rng.uniform(-how.zoom, how.zoom) + rng.uniform(-how.zoom, how.zoom, 2) / 2)
    stretch[0] *= rng.choice([-1, 1])
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * stretch
    line = np.arange(size, dtype=np.float32) - size / 2
    grid: Array = np.stack(np.meshgrid(line, line), axis=-1) @ turn.T.astype(np.float32)
    if how.elastic:
        knots = rng.normal(0, how.elastic, (size // 32 + 1, size // 32 + 1, 2)).astype(np.float32)
        grid += cv2.resize(knots, (size, size), interpolation=cv2.INTER_CUBIC)
    return grid


def _vary_intensity(rng: np.random.Generator, patch: Array, strength: float) -> Array:
    """Imitate another microscope: its focus, grey curve, contrast, brightness and noise."""
    if rng.random() < 0.2 * strength:
        sigma = rng.uniform(0.4, 1.1)
        patch = np.stack([cv2.GaussianBlur(plane, (0, 0), sigma) for plane in patch])
    bend = np.float32(rng.uniform(-0.12, 0.12) * strength)
    patch = patch + bend * np.minimum(patch * patch, 9)
    patch *= np.exp(rng.uniform(-0.25, 0.25) * strength)
    patch += rng.uniform(-0.3, 0.3) * strength
    if rng.random() < 0.3 * strength:
        patch += rng.standard_normal(patch.shape, dtype=np.float32) * rng.uniform(0, 0.35)
    return patch


def draw_patch(
    example: Example, rng: np.random.Generator, size: int, how: Augmentation
) -> tuple[Array, Array, Array]:
    """Return one patch as image (channel, y, x), target (1, y, x) and weight (1, y, x)."""
    z, y, x = example.centre(rng, rng.random() < how.on_structure)
    grid = _warp(rng, size, how)
    grid += (np.array([x, y]) + rng.uniform(-size / 4, size / 4, 2)).astype(np.float32)

    def read(section: Array) -> Array:
        if not section.flags.c_contiguous:  # a broadcast constant
            return np.full((size, size), section[0, 0], np.float32)
        return cv2.remap(section, grid, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)  # type: ignore[call-overload,no-any-return]

    sections = example.channels(z)[:: rng.choice([-1, 1])]
    if rng.random() < how.lone_section:
        sections = [z] * len(sections)
    planes = {section: read(example.image[section]) for section in set(sections)}
    image = np.stack([planes[section] for section in sections])
    if how.intensity:
        image = _vary_intensity(rng, image, how.intensity)
    return image, read(example.target[z])[None], read(example.weight[z])[None]


def draw_batch(
    examples: list[Example], rng: np.random.Generator, count: int, size: int, how: Augmentation
) -> list[Array]:
    """Return images, targets and weights of `count` patches."""
    shares = np.array([example.share for example in examples])
    chosen = rng.choice(len(examples), count, p=shares / shares.sum())
    patches = [draw_patch(examples[index], rng, size, how) for index in chosen]
    return [np.stack(part) for part in zip(*patches, strict=True)]
