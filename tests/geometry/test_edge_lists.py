from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from skimage import draw

from napari_emseg.geometry.edge_lists import bridged, edge_lists, without_spurs


def ring():
    edges = np.zeros((30, 30), bool)
    edges[draw.circle_perimeter(15, 15, 8)] = True
    return edges


def closedness(edges):
    return sorted(contour.closed for contour in edge_lists(edges))


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=12), fill=st.nothing()))
def test_every_pixel_is_used_and_steps_are_between_neighbours(edges):
    used, steps, passed = Counter(), Counter(), set()
    for contour in edge_lists(edges):
        points = [tuple(point) for point in contour.points.astype(int).tolist()]
        assert len(set(points)) == len(points) >= (3 if contour.closed else 1)
        for here, there in zip(points, points[1:] + points[:1] * contour.closed, strict=False):
            assert np.abs(np.subtract(here, there)).max() == 1
            steps[frozenset((here, there))] += 1
        used.update(points)
        passed.update(points[1:-1])
    assert used.keys() == {tuple(pixel) for pixel in np.argwhere(edges).tolist()}
    assert set(steps.values()) <= {1}
    assert all(used[pixel] == 1 for pixel in passed)  # lists meet only at their ends


def test_rings_staircases_and_junctions():
    assert closedness(ring()) == [True]
    assert closedness(np.eye(9, dtype=bool) | np.eye(9, k=1, dtype=bool)) == [False]
    cross = np.zeros((9, 9), bool)
    cross[4] = cross[:, 4] = True
    assert [len(contour.points) for contour in edge_lists(cross)] == [5] * 4


def test_spurs_are_trimmed_and_gaps_bridged():
    edges = ring()
    edges[15, 24:27] = edges[15, 4:7] = edges[1, 1:4] = True
    assert True not in closedness(without_spurs(edges, 2))
    assert closedness(without_spurs(edges, 3)) == [False, True]
    edges = ring()
    edges[14:17, 23] = False
    assert closedness(bridged(edges, 2)) == [False]
    assert closedness(bridged(edges, 3)) == [True]
    assert not bridged(np.zeros((4, 4), bool), 3).any()
