import json
import signal

import numpy as np
import pytest

from napari_emseg import Recipe, write
from napari_emseg.cli import tune


@pytest.fixture(autouse=True)
def files(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    membranes = (sample.membranes.data[:2] != 0).astype(np.uint8)
    write("stack.tif", sample.image.data[:2])
    write("truth.tif", membranes)
    write("cells.tif", 1 - membranes)


def test_score(emseg):
    scores = json.loads(emseg("score", "truth.tif", "truth.tif", "--json").out)
    assert {scores[key] for key in ("precision", "recall", "f1", "iou", "v_rand")} == {1}
    assert "add --invert-truth" in emseg("score", "truth.tif", "cells.tif").err
    printed = emseg("score", "truth.tif", "cells.tif", "--invert-truth", "--per-section")
    assert printed.err == ""
    assert "F1                1.0000  (section mean 1.0000)" in printed.out
    assert printed.out.splitlines()[2].split() == ["1", *["1.0000"] * 5]
    assert "V_rand" not in emseg("score", "truth.tif", "truth.tif", "--measures", "Pixels").out
    write("small.tif", np.ones((5, 5), np.uint8))
    assert "shape" in emseg("score", "small.tif", "truth.tif", fails=True).err


def test_tune_writes_a_recipe_that_scores_better(emseg):
    words = "tune", "lchf", "stack.tif", "cells.tif", "--invert-truth", "--trials", 15
    more = "--set", "threshold.level=30", "--lock", "median, clahe.tile", "--sections", 0
    printed = emseg(*words, *more, "-o", "tuned.toml")
    assert "Best so far" in printed.err
    assert "after 15 trials" in printed.out
    tuned = Recipe.load("tuned.toml")
    assert (tuned.steps[0].settings["size"], tuned.steps[1].settings["tile"]) == (5, 32)
    emseg("run", "tuned.toml", "stack.tif", "-o", "result.tif")
    assert json.loads(emseg("score", "result.tif", "truth.tif", "--json").out)["f1"] > 0.6
    assert "--overwrite" in emseg(*words, "-o", "tuned.toml", fails=True).err
    assert ".toml" in emseg(*words, "-o", "stack.tif", "--overwrite", fails=True).err


def test_a_recipe_of_contours_is_tuned_only_as_far_as_its_mask(emseg):
    words = "tune", "tomogram", "stack.tif", "truth.tif", "-o", "tuned.toml", "--trials", 2
    assert "--until threshold" in emseg(*words, fails=True).err
    quick = "--set", "diffuse.enabled=false", "--lock", "diffuse", "--set", "threshold.keep=dark"
    emseg(*words, *quick, "--until", "threshold")
    assert Recipe.load("tuned.toml").names == Recipe.load("tomogram").names


def test_ctrl_c_keeps_the_best_so_far(emseg, monkeypatch):
    def press_once(_):
        monkeypatch.setattr(tune, "tell", print)
        signal.raise_signal(signal.SIGINT)

    usual = signal.getsignal(signal.SIGINT)
    monkeypatch.setattr(tune, "tell", press_once)
    words = "tune", "lchf", "stack.tif", "truth.tif", "--set", "threshold.level=0"
    emseg(*words, "--seconds", 600, "-o", "tuned.toml")
    assert Recipe.load("tuned.toml").steps[3].settings["level"] > 0
    assert signal.getsignal(signal.SIGINT) is usual
