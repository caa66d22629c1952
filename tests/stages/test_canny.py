import numpy as np
import pytest
from scipy import ndimage
from skimage import feature

from napari_emseg import Recipe, Volume
from napari_emseg.engine.run import run
from napari_emseg.recipes.recipe import Step
from napari_emseg.stages.canny import canny


def test_canny_matches_scikit_image(sample):
    grey = sample.image.data[2]
    values = ndimage.gaussian_filter(grey.astype(float), 2)
    strongest = np.hypot(ndimage.sobel(values, 0), ndimage.sobel(values, 1)).max()
    theirs = feature.canny(grey * 1.0, 2, 0.1 * strongest, 0.2 * strongest, mode="reflect")
    ours = canny(grey, 2, 0.1, 0.2)
    assert ndimage.binary_dilation(ours, np.ones((3, 3)))[theirs].mean() > 0.95
    assert ndimage.binary_dilation(theirs, np.ones((3, 3)))[ours].mean() > 0.95


@pytest.mark.parametrize("thickness", [1, 2])
def test_canny_in_3d_seals_a_ball_with_a_thin_shell(thickness):
    z, y, x = np.ogrid[-20:21:thickness, -20:21, -20:21]
    radius = np.sqrt(z**2 + y**2 + x**2)
    ball = np.clip(128 + 50 * (12.3 - radius), 0, 255).astype(np.uint8)
    edges = canny(ball, in_3d=True, voxel_size=(5.0 * thickness, 5.0, 5.0))
    assert np.abs(radius[edges] - 12.3).max() <= 0.5 + 0.6 * thickness
    assert ndimage.binary_fill_holes(edges)[radius < 10].all()  # at the poles too, unlike in 2D


def test_canny_in_3d_is_the_same_in_slabs_of_any_size():
    noise = np.random.default_rng(0).integers(0, 256, (20, 24, 24), np.uint8)
    recipe = Recipe((Step("canny", {"in_3d": True, "sigma": 1, "low": 0.3, "high": 0.8}),))
    whole = canny(noise, 1, 0.3, 0.8, in_3d=True)
    assert 0 < whole.sum() < canny(noise, 1, 0.3, 0.3, in_3d=True).sum()
    assert np.array_equal(run(recipe, Volume(noise), slab=1).result.sections(), whole)
