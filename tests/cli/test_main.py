import subprocess
import sys

import imodmodel
import pytest

from napari_emseg import read


def test_help_loads_nothing_heavy():
    code = (
        "import sys, napari_emseg; from napari_emseg.cli import main; main(['--help']);"
        "sys.exit(' '.join({'torch', 'qtpy', 'napari', 'numpy'} & sys.modules.keys()) or None)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display_the_job_is_done_in_the_terminal(emseg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "DISPLAY", "WAYLAND_DISPLAY":
        monkeypatch.delenv(name, raising=False)
    labels, model = (line.split(": ")[1] for line in emseg().out.splitlines())
    assert read(labels).sections().any()
    assert imodmodel.ImodModel.from_file(model).objects[0].contours


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["rnu"], "run"),
        (["info", "absent.tif"], "does not exist"),
        (["run", "lhcf", "a.tif", "-o", "b.tif"], "Did you mean 'lchf'"),
        (["run", "lchf", "a.tif", "-o", "b.tif", "--set", "median.size"], "gives no value"),
    ],
)
def test_mistakes_are_named(emseg, words, message):
    assert message in emseg(*words, fails=True).err
