"""The `reticula` preset on Kasthuri AC4, and on profiles planted into its sections.

Settings were chosen on sections 0-9, so each half is reported too.
"""

import numpy as np
from scipy import ndimage
from timing import DATA

import napari_emseg as emseg

FOLDER = DATA / "kasthuri11_ac4"


def centres_of(section):
    labels = np.unique(section[section > 0])
    centres = ndimage.center_of_mass(section > 0, section, labels)
    return np.rint(centres).astype(int).reshape(-1, 2)


def against_neurites(tracks, neurites):
    inside = np.concatenate(
        [
            traced[tuple(centres_of(found).T)] > 0
            for found, traced in zip(tracks, neurites, strict=True)
        ]
    )
    both = (tracks > 0) & (neurites > 0)
    pairs = np.unique(np.column_stack([tracks[both], neurites[both]]), axis=0)
    touched = np.bincount(pairs[:, 0], minlength=int(tracks.max()) + 1)[np.unique(tracks)[1:]]
    return (
        f"{len(inside) / len(tracks):.0f} profiles a section, {inside.mean():.1%} centred in a "
        f"neurite, {np.mean(touched <= 1):.1%} of {len(touched)} tracks touch at most one, "
        f"{np.mean(touched == 1):.1%} exactly one"
    )


def planted(image, neurites, rng, count=150):
    """Paint dark spots into neurites: tracks of 3-6 sections, and as many lone look-alikes.

    Returns the image, and rows of (z, y, x, is part of a track).
    """
    image, spots = image.astype(np.float32), []
    room = np.stack(
        [
            (ndimage.minimum_filter(traced, 15) == ndimage.maximum_filter(traced, 15))
            & (traced > 0)
            for traced in neurites
        ]
    )
    # Cytoplasm: no membrane or organelle lies under the spot.
    room &= ndimage.minimum_filter(ndimage.gaussian_filter(image, (0, 2, 2)), (1, 11, 11)) > 110
    room[:, :16] = room[:, -16:] = room[:, :, :16] = room[:, :, -16:] = False
    y, x = np.mgrid[-10:11, -10:11]
    lengths = [*rng.integers(3, 7, count), *[1] * (4 * count)]
    while lengths:
        start = rng.integers(0, [len(image) - lengths[-1] + 1, *image.shape[1:]])
        steps = np.column_stack([np.ones(lengths[-1]), rng.normal(0, 1.5, (lengths[-1], 2))])
        path = np.rint(start + np.cumsum(steps, axis=0) - steps[0]).astype(int)
        if (path >= image.shape).any() or not room[tuple(path.T)].all():
            continue
        for z, row, column in path:
            distance = np.hypot(y / rng.uniform(2, 4.5), x / rng.uniform(2, 4.5))
            cover = 1 / (1 + np.exp(6 * (distance - 1)))
            patch = image[z, row - 10 : row + 11, column - 10 : column + 11]
            patch += cover * (rng.uniform(15, 55) + rng.normal(0, 8, cover.shape) - patch)
            spots.append((z, row, column, len(path) > 1))
        for z, row, column in path:
            room[max(z - 1, 0) : z + 2, row - 16 : row + 17, column - 16 : column + 17] = False
        lengths.pop()
    return np.clip(image, 0, 255).astype(np.uint8), np.array(spots)


def on_planted(recipe, volume, neurites):
    image, spots = planted(volume.data, neurites, np.random.default_rng(0))
    found = recipe.run(volume.with_data(image)).data[tuple(spots[:, :3].T)] > 0
    real = spots[:, 3] > 0
    return (
        f"precision {real[found].mean():.3f}, recall {found[real].mean():.3f} "
        f"({real.sum()} planted profiles, {(~real).sum()} look-alikes)"
    )


def main():
    stack, traced = emseg.read(FOLDER / "raw.tif"), emseg.read(FOLDER / "neurite_ids.tif")
    recipe = emseg.Recipe.load("reticula")
    for first, last in (0, 9), (10, 19), (0, 19):
        volume = stack.with_data(stack.sections(first, last + 1))
        neurites = traced.sections(first, last + 1)
        print(f"sections {first}-{last}: {against_neurites(recipe.run(volume).data, neurites)}")
        print(f"  planted: {on_planted(recipe, volume, neurites)}")


if __name__ == "__main__":
    main()
