import numpy as np
import pytest
import tifffile

from napari_emseg.geometry.interpolation import between


def disc(y, x, radius):
    rows, columns = np.indices((90, 120))
    return np.hypot(rows - y, columns - x) <= radius


def iou(first, second):
    return (first & second).sum() / (first | second).sum()


@pytest.mark.parametrize("travel", [0, 10, 60])
def test_a_shape_travels_and_grows_evenly(travel):
    masks = between(disc(40, 25, 12), disc(40, 25 + travel, 16), 3)
    assert masks.shape == (3, 90, 120)
    for step, mask in enumerate(masks, 1):
        assert iou(mask, disc(40, 25 + travel * step / 4, 12 + step)) > 0.9


def test_equal_ends_give_equal_masks_also_at_the_edge_and_when_full():
    for mask in disc(0, 0, 30), disc(40, 40, 20) & ~disc(40, 40, 17), disc(0, 0, 500):
        assert (between(mask, mask.astype(np.uint8) * 7, 2) == mask).all()


def test_a_piece_without_a_partner_closes_where_it_is():
    stays, ends = disc(30, 30, 12), disc(60, 90, 15)
    masks = between(stays | ends, stays, 4)
    assert ((masks & ~ends) == stays).all()
    areas = (masks & ends).sum((1, 2))
    assert ends.sum() > areas[0] > areas[1] > areas[3] == 0


def test_nothing_to_do():
    empty = np.zeros((5, 6), bool)
    assert not between(empty, empty, 2).any()
    assert between(~empty, ~empty, 0).shape == (0, 5, 6)


def test_lucchi_from_every_fifth_section(data):
    truth = tifffile.imread(data / "lucchi_pp/test_mito.tif") > 0
    starts = range(0, len(truth) - 5, 5)
    made = np.stack([between(truth[z], truth[z + 5], 4) for z in starts])
    assert iou(made, np.stack([truth[z + 1 : z + 5] for z in starts])) >= 0.935
