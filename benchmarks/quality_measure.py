"""Errors on digital solids, each at several random positions and rotations."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import elliprg

from napari_emseg import Volume
from napari_emseg.geometry.measurements import measure

SOLIDS = {"sphere": (20, 20, 20), "rod": (45, 12, 12), "disc": (35, 35, 8)}
TRIALS = 8


def errors(radii, spacing, random):
    reach = max(radii) + 2 * max(spacing)
    axes = [np.arange(-reach, reach, step) + step * random.random() for step in spacing]
    points = (
        np.stack(np.meshgrid(*axes, indexing="ij"), -1) @ Rotation.random(rng=random).as_matrix()
    )
    values = measure(Volume(np.square(points / radii).sum(-1) <= 1, spacing)).values
    ball = 4 * np.pi * np.prod(radii)
    true = {
        "volume": ball / 3,
        "surface": ball * elliprg(*np.power(radii, -2.0)),
        "length": 2 * max(radii),
    }
    return [abs(values[key][0] / value - 1) for key, value in true.items()]


def main():
    random = np.random.default_rng(0)
    print(f"Largest error in {TRIALS} trials: volume, surface, length")
    for name, radii in SOLIDS.items():
        for spacing in (1, 1, 1), (3, 1, 1), (10, 1, 1):
            worst = np.max([errors(radii, spacing, random) for _ in range(TRIALS)], axis=0)
            print(f"{name} {radii}, voxels {spacing}:", *(f"{error:.1%}" for error in worst))


if __name__ == "__main__":
    main()
