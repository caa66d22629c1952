import imodmodel
import numpy as np
import pytest
from scipy import ndimage

from napari_emseg import Recipe, Volume, write
from napari_emseg.engine.preview import Previewer
from napari_emseg.engine.run import run
from napari_emseg.samples.tomogram import agreement, synthetic_tomogram
from napari_emseg.stages import flow
from napari_emseg.stages.canny import canny
from napari_emseg.stages.linking import link_edges, snap_contours, tidy_edges

PRESET = Recipe.load("tomogram")


@pytest.fixture(scope="module")
def tomogram():
    return synthetic_tomogram((8, 256, 320), seed=3)


@pytest.fixture(scope="module")
def small():
    return synthetic_tomogram((5, 96, 120))


@pytest.fixture(scope="module")
def previewer(tomogram):
    return Previewer(tomogram.image)


def computed(previewer, recipe):
    evaluator = previewer.evaluator(recipe)
    return evaluator.placed(len(evaluator.plan.nodes), 0, previewer.volume.shape[0])


@pytest.mark.parametrize("in_3d", [False, True])
def test_contours_follow_the_true_boundary(tomogram, previewer, in_3d):
    sections = computed(previewer, PRESET.set("canny.in_3d", in_3d))
    contours = [contour for section in sections for contour in section]
    assert min(agreement(contours, tomogram.membranes.data)) >= 0.95


def test_sliders_after_the_diffusion_do_not_repeat_it(previewer, monkeypatch):
    before = previewer.preview(PRESET, 4)
    assert {name for _, name in before.plan.evidence} == {"contrast", "steps", "level"}
    monkeypatch.setattr(flow, "_bilateral", lambda *_: pytest.fail("not cached"))
    assert len(previewer.preview(PRESET.set("threshold.level", 170), 4).data) > len(before.data)


def test_filtering_sorting_and_filling(small):
    previewer = Previewer(small.image)
    closed = PRESET.set("filter_contours.keep", "closed").set("filter_contours.shortest", 80)
    closed = closed.set("snap_contours.enabled", False)  # which changes lengths
    contours = previewer.preview(closed.set("sort_contours.enabled", True), 4).data
    assert all(contour.closed and contour.length >= 80 for contour in contours)
    outer, *inner = sorted(contours, key=lambda contour: -contour.area)
    assert (outer.group, {contour.group for contour in inner}) == (2, {3})
    filling = PRESET.set("fill_contours.enabled", True)
    for holes, truth, least in (False, small.mitochondrion, 0.9), (True, small.membranes, 0.8):
        ours = previewer.preview(filling.set("fill_contours.holes", holes), 4).data > 0
        right = truth.data[4] > 0
        assert (ours & right).sum() / (ours | right).sum() > least


def test_a_region_cuts_an_organelle_off_and_its_outline_closes(small):
    region = np.zeros(small.image.shape, bool)
    region[1:4, 4:92, 4:70] = True  # through the middle
    contours = PRESET.run(small.image, region=region).contours
    assert {contour.z for contour in contours} == {1, 2, 3}
    assert all(region[c.z][*np.rint(c.points).astype(int).T].all() for c in contours)
    assert max(contours, key=lambda contour: contour.length).closed
    uncut = PRESET.set("isolate.enabled", False).run(small.image, region=region).contours
    assert not max(uncut, key=lambda contour: contour.length).closed


def test_snapping_finds_an_edge_to_a_fraction_of_a_pixel():
    radius = np.hypot(*np.ogrid[-30:31, -30:31])
    ring = np.clip(200 - 60 * (2.5 - abs(radius - 18.3)) - 75, 50, 200).astype(np.uint8)
    for start, edge in (22.5, 20.8), (14.5, 15.8):
        (line,) = snap_contours(link_edges(tidy_edges(canny(radius < start))), ring)
        assert np.abs(np.hypot(*(line.points - 30).T) - edge).max() < 0.35
        assert np.hypot(*np.diff(line.points, axis=0).T).max() <= np.sqrt(2)


def test_one_image_and_a_deeper_type(small):
    section = small.image.data[2]
    for image in section, section * np.float32(0.01) - 7:
        contours = PRESET.run(image).contours
        assert min(agreement(contours, small.membranes.data[2:3], tolerance=2)) > 0.85


@pytest.mark.parametrize("in_3d", [False, True])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 40), (4, 30, 30)])
def test_nothing_to_find_gives_a_note(shape, in_3d):
    outcome = run(PRESET.set("canny.in_3d", in_3d), Volume(np.full(shape, 9, np.uint8)))
    assert not outcome.result.contours
    assert outcome.notes


def test_the_command_writes_open_and_closed_contours(small, emseg, tmp_path):
    cut = ndimage.shift(small.image.data, (0, 0, 30), order=0, mode="nearest")  # runs off the edge
    write(tmp_path / "in.mrc", Volume(cut, (3, 3, 3)))
    emseg("run", "tomogram", tmp_path / "in.mrc", "-o", tmp_path / "out.mod")
    objects = imodmodel.ImodModel.from_file(tmp_path / "out.mod").objects
    written = [
        (len(contour.points), not (int(o.header.flags) | int(contour.header.flags)) & 8)
        for o in objects
        for contour in o.contours
    ]
    made = PRESET.run(Volume(cut, (3, 3, 3))).contours
    assert sorted(written) == sorted((len(contour.points), contour.closed) for contour in made)
    assert {closed for _, closed in written} == {True, False}
