import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from skimage import measure

from napari_emseg.geometry.outlines import fill, outlines

ISLAND_IN_HOLE = np.pad(np.pad([[1]], 1), 1, constant_values=1).astype(np.uint8)


@given(
    arrays(np.uint8, array_shapes(min_dims=2, max_dims=2, max_side=14), elements=st.integers(0, 2))
)
@example(ISLAND_IN_HOLE)
@example(np.eye(6, dtype=np.uint8))
@example(np.ones((1, 7), np.uint8))
def test_outlines_painted_back_are_the_labels(labels):
    contours = outlines(labels)
    centres = np.argwhere(np.ones(labels.shape))
    for label in 1, 2:
        polygons = [contour.points for contour in contours if contour.group == label]
        assert np.array_equal(fill(polygons, labels.shape), labels == label)
        nesting = sum((measure.points_in_poly(centres, p) for p in polygons), np.zeros(labels.size))
        assert np.array_equal(nesting % 2, (labels == label).ravel())


def test_a_straight_side_has_no_points_along_it():
    (contour,) = outlines(np.ones((30, 40), bool))
    assert len(contour.points) == 8


def test_tracings_that_overlap_are_joined_and_those_outside_are_cut_off():
    square = np.array([[0, 0], [0, 4], [4, 4], [4, 0]]) - 0.5
    assert fill([square, square + 2], (9, 9)).sum() == 28
    assert fill([square - 2, square + 7, square - 20, square + 20], (9, 9)).sum() == 8
