import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

from napari_emseg.errors import EmsegError, FormatError
from napari_emseg.formats.files import read, write
from napari_emseg.geometry.contours import Contour
from napari_emseg.proofreading import project as projects
from napari_emseg.proofreading.autosave import Leftover
from napari_emseg.proofreading.boxes import box_at
from napari_emseg.proofreading.corrections import Corrections, edited_in
from napari_emseg.proofreading.image_link import MissingImage
from napari_emseg.proofreading.project import (
    Labelling,
    Outlines,
    Project,
    load_project,
    save_project,
)
from napari_emseg.recipes.bundle import recipe_of_project
from napari_emseg.recipes.recipe import Recipe, Step
from napari_emseg.volume import Volume

FIXTURES = Path(__file__).parents[1] / "fixtures"
SHAPE = 3, 20, 30


def example():
    """What the fixtures of format 1 hold."""
    image = (np.arange(1800).reshape(SHAPE) * 7 % 1000).astype(np.uint16)
    labels = np.zeros(SHAPE, np.uint16)
    labels[:2, 2:9, 3:12], labels[2, 10:, 20:], labels[1, 15, 5] = 1, 300, 4
    corrections = Corrections(SHAPE, {0, 2}, {(0, 2, 3, 2, 9, 12): "accepted"}, False)
    corrections.note(box_at((1, 15, 5)), None, np.zeros((1, 1, 1), np.uint16))
    probability = (labels > 0) * np.uint8(200)
    contours = [
        Contour(np.array([[1.5, 2], [8, 2.25], [4, 9]]), 1, True, 1),
        Contour(np.array([[0.0, 0], [5, 5]]), 2, False, 2),
    ]
    size = 50.0, 4.6, 4.6
    return Project(
        SHAPE,
        Volume(image, size, (1.0, 2.0, 3.0)),
        name="Zelle µ",
        recipe=Recipe((Step("median", {"size": 3}), Step("threshold", {"level": 99}))),
        labellings=[Labelling("cells", labels, corrections, {300: "=1+1 ミト"}, probability)],
        outlines=[Outlines("membranes", contours, {1: "outer", 2: "inner"})],
        voxel_size=size,
    )


def assert_whole(project):
    made = example()
    assert (project.name, project.voxel_size) == (made.name, made.voxel_size)
    assert [step.use for step in project.recipe.steps] == ["median", "threshold"]
    assert project.recipe.steps[1].settings["level"] == 99
    assert np.array_equal(project.image.data, made.image.data)
    assert (project.image.voxel_size, project.image.origin) == (made.voxel_size, (1, 2, 3))
    (got,), (wanted,) = project.labellings, made.labellings
    assert (got.name, got.names, got.labels.dtype) == (wanted.name, wanted.names, np.uint16)
    assert np.array_equal(got.labels, wanted.labels)
    assert np.array_equal(got.probability, wanted.probability)
    assert got.corrections.state() == wanted.corrections.state()
    edited = edited_in(got.labels[1], got.corrections.touched()[1])
    assert np.argwhere(edited).tolist() == [[15, 5]]
    (got,), (wanted,) = project.outlines, made.outlines
    assert (got.name, got.names) == (wanted.name, wanted.names)
    for one, other in zip(got.contours, wanted.contours, strict=True):
        assert (one.z, one.closed, one.group) == (other.z, other.closed, other.group)
        assert np.array_equal(one.points, other.points)


def test_the_fixtures_of_format_1_open_whole():
    assert_whole(load_project(FIXTURES / "format-1.emproj"))
    assert_whole(Leftover(FIXTURES / "autosave-format-1", "cells", None).load())


def test_an_image_with_no_file_is_stored_inside_and_large_labels_stay_packed(tmp_path, monkeypatch):
    save_project(example(), tmp_path / "a.emproj")
    assert_whole(load_project(tmp_path / "a.emproj"))
    monkeypatch.setattr(projects, "_LARGEST_UNPACKED", 10)
    packed = load_project(tmp_path / "a.emproj")
    assert not isinstance(packed.labellings[0].labels, np.ndarray)
    save_project(packed, tmp_path / "a.emproj")
    assert_whole(load_project(tmp_path / "a.emproj"))


def test_it_moves_with_its_image_and_asks_when_that_is_gone(tmp_path):
    home = tmp_path / "Größe, 1"
    (home / "raw").mkdir(parents=True)
    write(home / "raw/STACK.MRC", example().image)
    save_project(replace(example(), image_file=home / "raw/STACK.MRC"), home / "a.emproj")
    assert not any("image/" in name for name in zipfile.ZipFile(home / "a.emproj").namelist())
    moved = home.rename(tmp_path / "moved")
    assert_whole(load_project(moved / "a.emproj"))
    (moved / "raw/STACK.MRC").rename(moved / "STACK.MRC")
    assert load_project(moved / "a.emproj").image_file == moved / "STACK.MRC"
    other = (moved / "STACK.MRC").rename(tmp_path / "other.mrc")
    with pytest.raises(MissingImage, match=r"STACK\.MRC"):
        load_project(moved / "a.emproj")
    assert_whole(load_project(moved / "a.emproj", other))
    write(other, read(other).data + 1, overwrite=True)
    assert "not as it was" in load_project(moved / "a.emproj", other).notes[0]
    write(other, read(other).data[1:], overwrite=True)
    with pytest.raises(EmsegError, match="Choose that image"):
        load_project(moved / "a.emproj", other)


@pytest.mark.parametrize("kind", ["flipped", "channel", "sections", "filtered"])
def test_the_image_comes_back_as_it_was_shown(tmp_path, kind):
    image, file = example().image.data, tmp_path / "raw" / "s0.tif"
    file.parent.mkdir()
    if kind == "channel":
        tifffile.imwrite(
            file, np.stack([0 * image, image], 1), imagej=True, metadata={"axes": "ZCYX"}
        )
    elif kind == "sections":
        for z, section in enumerate(image):
            write(file.with_stem(f"s{z}"), section)
    else:
        write(file, image[:, ::-1] if kind == "flipped" else image // 2)
    save_project(replace(example(), image_file=file), tmp_path / "a.emproj")
    project = load_project(tmp_path / "a.emproj")
    assert_whole(project)
    assert (project.image_file is None) == (kind == "filtered")


def test_its_recipe_takes_its_model_along(tmp_path):
    model = tmp_path / "mine.emseg"
    model.write_bytes(b"weights")
    recipe = Recipe(
        (Step("model", {"file": str(model)}), Step("model", {"file": "membranes"}, False))
    )
    save_project(Project(SHAPE, recipe=recipe), tmp_path / "a.emproj")
    model.unlink()
    own, ready_made = (s.settings["file"] for s in recipe_of_project(tmp_path / "a.emproj").steps)
    assert (Path(own).name, Path(own).read_bytes(), ready_made) == (
        model.name,
        b"weights",
        "membranes",
    )


def test_its_recipe_runs_a_batch_in_the_terminal(tmp_path, emseg):
    made = example()
    for name in "one.tif", "two.tif":
        write(tmp_path / name, made.image)
    (tmp_path / "out").mkdir()
    images = tmp_path / "one.tif", tmp_path / "two.tif"
    emseg("run", FIXTURES / "format-1.emproj", *images, "-o", tmp_path / "out")
    results = sorted((tmp_path / "out").glob("*.tif"))
    assert len(results) == 2
    assert np.array_equal(read(results[1]).data, made.recipe.run(made.image).data)


def test_damaged_and_newer_files_get_one_sentence(tmp_path):
    path, content = tmp_path / "a.emproj", (FIXTURES / "format-1.emproj").read_bytes()
    for damaged in b"", b"hello", content[:-200], content[:80] + bytes(40) + content[120:]:
        path.write_bytes(damaged)
        with pytest.raises(FormatError, match="damaged"):
            load_project(path)
    with zipfile.ZipFile(FIXTURES / "format-1.emproj") as good:
        parts = {name: good.read(name) for name in good.namelist()}
    description = json.loads(parts["project.json"])
    objects = [{**description["labels"][0], "dtype": "O"}]
    changes = (
        ("format", 2, "newer"),
        ("shape", [3, 9, 9], "damaged"),
        ("labels", objects, "damaged"),
    )
    for key, value, words in changes:
        with zipfile.ZipFile(path, "w") as archive:
            changed = {"project.json": json.dumps(description | {key: value})}
            for name, part in (parts | changed).items():
                archive.writestr(name, part)
        with pytest.raises(FormatError, match=words):
            load_project(path)


def test_a_failed_save_leaves_the_earlier_one(tmp_path):
    path = Path(shutil.copy(FIXTURES / "format-1.emproj", tmp_path))

    def full(share):
        if share > 0.6:
            raise OSError(28, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        save_project(replace(example(), name="other"), path, full)
    assert list(tmp_path.iterdir()) == [path]
    assert_whole(load_project(path))
