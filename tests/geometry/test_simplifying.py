import numpy as np
import pytest
from scipy import ndimage

from napari_emseg.geometry.outlines import area, outlines
from napari_emseg.geometry.simplifying import simplified


def furthest(points, polygon):
    """How far points, and the middles between them, get from a closed line."""
    points = np.vstack([points, (points + np.roll(points, 1, axis=0)) / 2])[:, None]
    sides = np.roll(polygon, -1, axis=0) - polygon
    along = (((points - polygon) * sides).sum(-1) / (sides**2).sum(-1)).clip(0, 1)
    return np.linalg.norm(points - polygon - along[..., None] * sides, axis=-1).min(axis=1).max()


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("tolerance", [0.3, 1.0, 4.0])
def test_the_tolerance_holds_both_ways(tolerance, smooth):
    mask = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 60)), 1.2) > 0.05
    for contour in outlines(mask):
        points = simplified(contour.points, True, tolerance, smooth)
        assert area(points) > 0
        assert furthest(points, contour.points) <= tolerance + 1e-6
        assert furthest(contour.points, points) <= tolerance + 1e-6


def test_a_smoothed_disc_is_round_and_has_few_points():
    (contour,) = outlines(np.hypot(*np.mgrid[-45:46, -45:46]) < 40)
    points = simplified(contour.points, True, 1.0, True)
    assert len(points) < len(contour.points) / 3
    assert np.hypot(*(points - 45).T).std() < np.hypot(*(contour.points - 45).T).std() / 1.5
    assert area(points) == pytest.approx(area(contour.points), rel=0.01)


def test_an_open_line_keeps_its_ends():
    stairs = np.array([(step // 2, (step + 1) // 2) for step in range(41)], np.float32)
    assert simplified(stairs, False, 1.0, False).tolist() == [[0, 0], [20, 20]]
    assert simplified(stairs, False, 1.0, True)[[0, -1]].tolist() == [[0, 0], [20, 20]]
