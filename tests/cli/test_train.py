import signal

import pytest

import napari_emseg
from napari_emseg.cli import train
from napari_emseg.learning.model_file import load_model


@pytest.fixture
def files(sample, tmp_path):
    paths = tmp_path / "stack, é.tif", tmp_path / "truth.tif"
    for path, volume in zip(paths, (sample.image, sample.membranes), strict=True):
        napari_emseg.write(path, volume.with_data(volume.data[:3, :64, :64]))
    return paths


def test_train_then_fine_tune_on_two_stacks_one_with_an_imod_model(emseg, files, tmp_path):
    first, second, contours = (tmp_path / name for name in ("a.emseg", "b.emseg", "truth.mod"))
    printed = emseg("train", *files, "-o", first, "--steps", 2, "--sections", 1)
    assert "validation IoU" in printed.err
    assert load_model(first).training["data"][0]["labelled_sections"] == 1
    emseg("export", files[1], "-o", contours)
    emseg("train", *files, files[0], contours, "-o", second, "--from", first, "--steps", 1)
    from_labels, from_contours = load_model(second).training["data"]
    assert from_labels == from_contours
    emseg("run", second, files[0], "-o", tmp_path / "out.tif")
    assert not list(tmp_path.glob("*checkpoint*"))


def test_ctrl_c_keeps_a_model_and_the_same_command_resumes(emseg, files, tmp_path, monkeypatch):
    output = tmp_path / "model.emseg"
    words = "train", *files, "-o", output, "--steps", 3
    usual = signal.getsignal(signal.SIGINT)
    with monkeypatch.context() as patch:
        patch.setattr(train, "_show", lambda _: signal.raise_signal(signal.SIGINT))
        assert "Repeat the command" in emseg(*words, fails=True).err
    assert signal.getsignal(signal.SIGINT) is usual
    assert load_model(output).training["steps"] == 1
    assert "other data or settings" in emseg(*words, "--seed", 1, fails=True).err
    assert "Resuming" in emseg(*words).err
    assert not load_model(output).training["stopped"]
    assert "already exists" in emseg(*words, fails=True).err


def test_other_architectures_are_listed_and_reached(emseg, files, tmp_path):
    names = [line.split()[0] for line in emseg("train", "--list-arch").out.splitlines()]
    assert {"compact", "attention-3d", "cnn", "cnn-rf"} <= set(names)
    emseg("train", *files, "-o", tmp_path / "cnn.emseg", "--arch", "CNN", "--minutes", 0.01)
    model = load_model(tmp_path / "cnn.emseg")
    assert (model.architecture, model.training["data"][0]["name"]) == ("cnn", files[0].name)


def test_mistakes_are_named_before_any_training(emseg, files, tmp_path):
    output = tmp_path / "model.emseg"
    for words, message in [
        ((files[0], "-o", output), "each image with its labels"),
        ((*files, "-o", tmp_path / "model.pt"), "ends in .emseg"),
        ((*files, "-o", tmp_path / "nowhere/model.emseg"), "does not exist"),
        ((*files, "-o", output, "--from", files[0]), "not a napari-emseg model"),
        ((*files, "-o", output, "--from", "mitocondria"), "Did you mean 'mitochondria'"),
        ((*files, "-o", output, "--minutes", 0), "above 0"),
        ((*files, "-o", output, "--truth-covers", "strokes"), "strokes on the rest"),
    ]:
        assert message in emseg("train", *words, fails=True).err
    assert not output.exists()
