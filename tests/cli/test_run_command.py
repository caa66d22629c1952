from pathlib import Path

import numpy as np
import pytest

from napari_emseg import Recipe, read, write
from napari_emseg.clock import Clock
from napari_emseg.engine.batch import output_names

LCHF = Recipe.load("lchf")


@pytest.fixture(autouse=True)
def stacks(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for day, part in ("day 1", slice(0, 2)), ("二日目", slice(2, 5)):
        Path(day).mkdir()
        write(f"{day}/stack.mrc", sample.image.with_data(sample.image.data[part]))
    write("a.tif", sample.image)


def test_the_options_reach_the_run_and_its_recipe(emseg, sample):
    region = np.zeros(sample.image.shape, bool)
    region[1:, :90] = True
    write("region.tif", region)
    words = "--set", "threshold.level=otsu", "--until", "fill_holes", "--region", "region.tif"
    emseg("run", "lchf", "a.tif", "-o", "b.mrc", *words, "--voxel-size", "9,2,2", "--memory", "1GB")
    resolved, result = Recipe.load("b.mrc.recipe.toml"), read("b.mrc")
    assert isinstance(resolved.steps[3].settings["level"], float)
    assert resolved.names[-1] == "fill_holes"
    assert result.voxel_size == pytest.approx((9, 2, 2))
    assert np.array_equal(result.data, resolved.run(sample.image, region=region).data)
    assert "--overwrite" in emseg("run", "lchf", "a.tif", "-o", "b.mrc", fails=True).err


def test_a_batch_goes_past_a_bad_file_and_skips_what_is_done(emseg, sample):
    Path("bad.tif").write_text("not an image")
    words = "run", "lchf", "day 1/stack.mrc", "bad.tif", "二日目/stack.mrc", "-o", "out"
    first = emseg(*words, fails=True)
    assert "bad.tif" in first.err
    assert "1 of 3 stacks failed" in first.err
    assert (first.out.count(" done "), first.out.count(" failed")) == (2, 1)
    assert np.array_equal(read("out/二日目_stack.tif").data, LCHF.run(sample.image).data[2:5])
    made = Path("out/day 1_stack.tif").stat().st_mtime_ns
    write("bad.tif", sample.image, overwrite=True)
    assert emseg(*words).out.count("done before") == 2
    other = emseg(*words, "--set", "median.size=3", fails=True)
    assert other.err.count("already exists") == 3
    assert Path("out/day 1_stack.tif").stat().st_mtime_ns == made
    assert "before" not in emseg(*words, "--set", "median.size=3", "--overwrite").out


def test_a_folder_of_stacks_is_a_batch_and_one_of_sections_is_not(emseg, sample):
    write("day 1/other.zarr", sample.image)
    Path("sections").mkdir()
    for z in range(2):
        write(f"sections/{z}.tif", sample.image.data[z])
    emseg("run", "lchf", "day 1", "sections", "?.tif", "a.tif", "-o", "new/out", "--format", ".MRC")
    made = {path.stem: read(path).shape[0] for path in Path("new/out").glob("*.mrc")}
    assert made == {"other": 6, "stack": 2, "sections": 2, "a": 6}


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        (["a.mrc", "a.tif", "b.ome.tif", "c.mrc.gz"], ["a_mrc", "a_tif", "b", "c"]),
        (["x/r/s.tif", "y/r/S.tif", "run.2"], ["x_r_s", "y_r_S", "run.2"]),
    ],
)
def test_namesakes_get_names_of_their_own(paths, names):
    assert output_names([Path(path) for path in paths]) == names


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["day 1/stack.mrc", "-o", "b.tif"], "cannot go into the one file"),
        (["-o", "a.tif", "--overwrite"], "is an input"),
        (["-o", ".", "--overwrite"], "would replace an input"),
        (["-o", "b.mod", "--until", "clahe"], "cannot hold"),
        (["-o", "b.tif", "--format", "mrc"], "contradicts"),
        (["-o", "out", "--format", "zar"], "Did you mean 'zarr'"),
        (["-o", "b.tif", "--memory", "20MB"], "needs about"),
        (["-o", "b.tif", "--workers", "2", "--scheduler", "127.0.0.1:1"], "only one"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(emseg, words, message):
    before = set(Path().iterdir())
    assert message in emseg("run", "lchf", "a.tif", *words, fails=True).err
    assert set(Path().iterdir()) == before


def test_the_time_left_ignores_the_start_up():
    clock = Clock(iter([0, 100, 110, 115]).__next__)
    told = [clock.left(share) for share in (0, 0.1, 0.2, 0.2)]
    assert told == ["", "", "about 1 min 20 s left", "about 1 min 15 s left"]
