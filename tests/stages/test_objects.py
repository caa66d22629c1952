import numpy as np
import pytest

from napari_emseg import Recipe, Volume
from napari_emseg.engine.run import run
from napari_emseg.recipes.recipe import Step
from napari_emseg.stages.objects import cells


def numbered(mask, *stages, slab=None):
    steps = Step("threshold", {"level": 0}), *(Step(*stage) for stage in stages)
    return run(Recipe(steps), Volume(mask.view(np.uint8)), slab=slab).result.data


def ball(centre, radius, shape=(50, 50, 50)):
    return (
        sum((axis - at) ** 2 for axis, at in zip(np.indices(shape), centre, strict=True))
        <= radius**2
    )


@pytest.mark.parametrize("other", [(33, 15, 15), (15, 15, 33), (15, 28, 28)])
def test_touching_balls_are_separated_in_any_direction(other):
    first, second = ball((15, 15, 15), 10), ball(other, 10)
    assert numbered(first | second, ("objects",)).max() == 1
    labels = numbered(first | second, ("separate",))
    assert labels.max() == 2
    assert np.array_equal(labels > 0, first | second)
    assert (labels[first] == 1).mean() > 0.97
    assert (labels[second] == 2).mean() > 0.97
    assert np.array_equal(numbered(first | second, ("separate",), slab=3), labels)


def test_a_rod_and_a_ring_are_not_cut():
    y, x = np.ogrid[-40:40, -40:40]
    shapes = (abs(np.hypot(y, x) - 30) < 6) | ((abs(y - x) < 8) & (abs(y + x) < 22))
    assert numbered(shapes, ("separate",)).max() == 2


def test_profiles_are_linked_across_a_shift_but_not_by_a_graze():
    mask = np.zeros((3, 60, 90), bool)
    for z, x in enumerate([5, 17, 6]):
        mask[z, 5:13, x : x + 8] = True
    mask[:2, 30:50, 10:40] = mask[2, 30:50, 38:80] = True
    assert numbered(mask, ("objects",)).max() == 4
    labels = numbered(mask, ("link",))
    assert labels[[0, 1, 2], 8, [8, 20, 8]].tolist() == [1, 1, 1]
    assert labels[:, 40, 39].tolist() == [2, 2, 3]


def test_branches_are_an_option():
    mask = np.zeros((2, 20, 60), bool)
    mask[0, 5:15, 5:55] = mask[1, 5:15, 5:25] = mask[1, 5:15, 40:55] = True
    assert numbered(mask, ("link",)).max() == 2
    assert numbered(mask, ("link", {"branches": True})).max() == 1


def test_membranes_with_a_gap_become_cells_that_link_through_the_stack():
    membranes = np.zeros((3, 40, 60), bool)
    membranes[:, :, 28:32] = True
    membranes[:, 18:21] = False
    assert cells(membranes[0], gap=0).max() == 1
    right = np.broadcast_to(np.where(np.arange(60) < 30, 1, 2), membranes.shape)
    assert np.array_equal(cells(membranes[0])[:15], right[0, :15])
    assert cells(membranes[0].astype(np.float32) * 0.9).max() == 2
    assert numbered(membranes, ("cells",)).max() == 6
    assert np.array_equal(numbered(membranes, ("cells",), ("link",))[:, :15], right[:, :15])
