import numpy as np
import pytest
from scipy import ndimage

from napari_emseg import Recipe, Volume, read
from napari_emseg.engine.preview import PROVISIONAL, Previewer
from napari_emseg.engine.run import run
from napari_emseg.errors import Cancelled
from napari_emseg.recipes.recipe import Step
from napari_emseg.stages import denoise

LCHF = Recipe.load("lchf")


def mean_f1(result, truth):
    result, truth = result > 0, truth > 0
    return np.mean(2 * (result & truth).sum((1, 2)) / (result.sum((1, 2)) + truth.sum((1, 2))))


def numbering(**settings):
    return Recipe((Step("threshold", {"level": 127}), Step("objects", settings)))


def test_lchf_reproduces_its_paper(data, emseg, tmp_path):
    emseg("run", "lchf", data / "isbi2012/raw.tif", "-o", tmp_path / "out.tif")
    truth = read(data / "isbi2012/labels.tif").data == 0
    assert mean_f1(read(tmp_path / "out.tif").sections(), np.asarray(truth)) >= 0.71


@pytest.mark.parametrize("level", [104, "otsu"])
def test_the_preview_is_that_section_of_the_run(sample, level):
    recipe, previewer = LCHF.set("threshold.level", level), Previewer(sample.image)
    for z, section in enumerate(recipe.run(sample.image).data):
        assert np.array_equal(previewer.preview(recipe, z).data, section)


def test_the_preview_recomputes_from_the_changed_stage(sample, monkeypatch):
    previewer = Previewer(sample.image)
    before = previewer.preview(LCHF, 1)
    monkeypatch.setattr(denoise.cv2, "medianBlur", lambda *_: pytest.fail("not cached"))
    assert previewer.preview(LCHF.set("threshold.level", 130), 1).data.sum() > before.data.sum()


@pytest.mark.parametrize("dtype", ["u2", "i2", "f4", "f2", ">u2", ">f4"])
def test_other_types_score_like_the_8_bit_copy(sample, dtype):
    grey, truth = sample.image.data, sample.membranes.data
    deep = (grey * 16.0 - (1000 if "u" not in dtype else 0)).astype(dtype)
    deep[:, 3, 5:9] = 30_000
    if "f" in dtype:
        deep[:, 7, 5:9] = np.nan
    right = mean_f1(LCHF.run(grey).data, truth)
    assert mean_f1(LCHF.run(deep).data, truth) == pytest.approx(right, abs=0.02)


@pytest.mark.parametrize("value", [0, 200, np.nan])
def test_a_constant_image_gives_an_empty_result_with_a_note(value):
    outcome = run(LCHF, Volume(np.full((2, 40, 40), value, np.float32)))
    assert not outcome.result.data.any()
    assert outcome.notes


@pytest.mark.parametrize("slab", [1, 3, 20])
def test_objects_match_scipy_in_slabs_of_any_size(slab):
    mask = np.random.default_rng(0).random((9, 40, 40)) > 0.75
    ours = run(numbering(), Volume(mask), slab=slab).result.data
    assert np.array_equal(ours, ndimage.label(mask)[0])
    sizes = np.bincount(ours.ravel())
    large = run(numbering(min_size=6), Volume(mask), slab=slab).result.data
    assert np.array_equal(large > 0, mask & (sizes[ours] >= 6))


def test_label_types_widen():
    dots = np.zeros((2, 400, 400), bool)
    dots[:, ::2, ::2] = True
    assert numbering(connect="2d").run(dots).data.max() == 80_000
    assert numbering(connect="3d").run(dots).data.max() == 40_000
    assert PROVISIONAL in Previewer(Volume(dots)).preview(numbering(), 0).notes


def test_a_region_restricts_the_work(sample):
    region = np.zeros(sample.image.shape, bool)
    region[2:4, 40:120, 50:150] = True
    result = LCHF.run(sample.image, region=region).data
    assert result[region].any()
    assert not result[~region].any()
    preview = Previewer(sample.image, Volume(region)).preview(LCHF, 3)
    assert np.array_equal(preview.data, result[3])


def test_progress_reaches_the_end_and_can_cancel(sample):
    shares = []
    LCHF.run(sample.image, progress=shares.append)
    assert max(shares) == 1

    def cancel(_):
        raise Cancelled

    with pytest.raises(Cancelled):
        LCHF.run(sample.image, progress=cancel)
