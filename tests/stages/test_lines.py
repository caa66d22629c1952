"""The stages that bring out membranes, against scikit-image and SciPy."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import morphology

from napari_emseg import Recipe, read, score
from napari_emseg.stages.intensity import flatten
from napari_emseg.stages.lines import fill_spots, ridges
from napari_emseg.stages.morphology import fill_holes


@pytest.fixture
def grey(sample):
    return sample.image.data[2]


def test_filling_spots_is_filling_holes_at_every_level(grey):
    seed = grey.copy()
    seed[1:-1, 1:-1] = 255
    filled = fill_spots(grey)
    cross = morphology.diamond(1)
    assert np.array_equal(filled, morphology.reconstruction(seed, grey, "erosion", cross))
    for level in 60, 120, 180:
        assert np.array_equal(filled > level, fill_holes(grey > level))


def test_ridges_follow_the_hessian(grey):
    smooth = ndimage.gaussian_filter(grey * 1.0, 3)
    yy, xx = (ndimage.correlate1d(smooth, [1, -2, 1], axis) for axis in (0, 1))
    xy = ndimage.correlate(smooth, np.outer([-1, 0, 1], [-1, 0, 1]) / 4)
    smaller, larger = np.linalg.eigvalsh(np.array([[yy, xy], [xy, xx]]).transpose(2, 3, 0, 1)).T
    wanted = np.maximum(grey - 2 * 9 * np.maximum(larger - abs(smaller), 0).T, 0)
    assert np.abs(ridges(grey, 3, 2) - wanted).max() < 0.51


def test_ridges_darken_a_line_but_not_a_spot():
    image = np.full((40, 80), 200, np.uint8)
    image[:, 18:23] = image[18:23, 58:63] = 150
    darkened = ridges(image, 2.5, 2)
    assert darkened[20, 20] < 110
    assert darkened[20, 60] == 150


def test_flattening_removes_shading(grey):
    shaded = (grey // 2 + np.linspace(0, 120, grey.shape[1])).astype(np.uint8)
    gap = flatten(shaded, 33).astype(int) - flatten(grey // 2, 33)
    assert np.abs(gap[:, 25:-25]).max() <= 1
    assert np.all(flatten(np.full((5, 7), 9, np.uint8), 1001) == 128)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1)])
def test_the_long_chain_takes_any_shape(shape):
    image = np.arange(np.prod(shape), dtype=np.uint8).reshape(shape)
    assert Recipe.load("lchf_ridges").run(image).shape == (1, *shape)


def test_the_long_chain_on_the_sections_that_it_was_not_chosen_on(data):
    result = Recipe.load("lchf_ridges").run(read(data / "isbi2012/raw.tif").sections(3))
    membranes = read(data / "isbi2012/labels.tif").sections(3) == 0
    assert score(result, membranes, measures=["pixels"])["mean_f1"] > 0.75
