import subprocess
import sys
import time

import numpy as np
import pytest
import zarr

from napari_emseg.proofreading import autosave
from napari_emseg.proofreading.autosave import Autosave, Leftover, leftovers
from napari_emseg.proofreading.boxes import box_at
from napari_emseg.proofreading.corrections import Corrections
from napari_emseg.proofreading.project import Labelling, Project, load_project
from napari_emseg.proofreading.tiles import Tiles

SHAPE = 4, 30, 40

# Edits, autosaves and saves without end, and prints each step once it is on disk.
WORKER = """
import itertools, sys
from pathlib import Path
import numpy as np
from napari_emseg.proofreading.autosave import Autosave
from napari_emseg.proofreading.corrections import Corrections
from napari_emseg.proofreading.project import Labelling, Project, save_project

labels = np.zeros((4, 300, 300), np.uint32)
labelling = Labelling("cells", labels, Corrections(labels.shape))
project, saver = Project(labels.shape, labellings=[labelling]), Autosave()
saver.start(project)
box = slice(0, 4), slice(0, 50), slice(0, 50)
for step in itertools.count(1):
    labelling.corrections.note(box, None, labels[box].copy())
    labels[box] = step
    saver.append(labelling, range(4))
    def halt(share):
        if step == 4 and share > 0.8 and sys.argv[2] == "saving":
            print(step, flush=True)
            sys.stdin.read()
    if step < 5:
        save_project(project, Path(sys.argv[1]), halt)
    print(step, flush=True)
"""


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))


def paint(labelling, point, label):
    labelling.corrections.note(box_at(point), None, labelling.labels[box_at(point)].copy())
    labelling.labels[point] = label


def restored(saver):
    return Leftover(saver.folder, "", None).load().labellings[0]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux follows XDG_DATA_HOME")
@pytest.mark.parametrize("moment", ["editing", "saving"])
def test_a_killed_process_loses_nothing_that_was_written(tmp_path, moment):
    command = sys.executable, "-c", WORKER, tmp_path / "a.emproj", moment
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as worker:
        try:
            steps = [int(worker.stdout.readline()) for _ in range(4 if moment == "saving" else 9)]
            assert leftovers() == []
            time.sleep(0.01)
        finally:
            worker.kill()
    (leftover,) = leftovers()
    (step,) = np.unique(leftover.load().labellings[0].labels[:, :50, :50])
    assert step >= steps[-1]
    saved = load_project(tmp_path / "a.emproj").labellings[0].labels
    assert (saved[:, :50, :50] == (3 if moment == "saving" else 4)).all()
    leftover.discard()
    assert not list(autosave.autosave_folder().iterdir())


def test_a_journal_cut_anywhere_gives_the_last_whole_step():
    labelling, saver = Labelling("a", np.ones(SHAPE, np.uint8), Corrections(SHAPE)), Autosave()
    saver.start(Project(SHAPE, labellings=[labelling]))
    journal, ends = saver.folder / "journal", []
    for step in 1, 2:
        paint(labelling, (step, 5, 5), 7)
        saver.append(labelling, [step])
        ends.append(journal.stat().st_size)
    content = journal.read_bytes()
    for length in *range(0, len(content), 13), len(content):
        for rest in b"", bytes(20):
            journal.write_bytes(content[:length] + rest)
            whole = sum((content[:length] + rest).startswith(content[:end]) for end in ends)
            assert (restored(saver).labels == 7).sum() == whole


def test_the_journal_stays_short_and_follows_a_wider_type(monkeypatch):
    monkeypatch.setattr(autosave, "_ROOM", 500)
    record, saver = Corrections(SHAPE), Autosave()
    saver.start(Project(SHAPE, labellings=[Labelling("a", np.zeros(SHAPE, np.uint8), record)]))
    labelling = Labelling("b", np.zeros(SHAPE, np.uint16), record, {1000: "x"})
    for step in range(40):
        paint(labelling, (step % 4, 5, 5), 1000 + step)
        saver.append(labelling, [step % 4])
    assert (saver.folder / "journal").stat().st_size < 2000
    back = restored(saver)
    assert (back.name, back.names) == ("b", {1000: "x"})
    assert np.array_equal(back.labels, labelling.labels)


def test_labels_on_disk_are_not_copied(tmp_path):
    values = np.random.default_rng(0).integers(0, 255, SHAPE, np.uint8)
    store = zarr.create_array(tmp_path / "big.zarr", data=values)
    labels = Tiles(SHAPE, np.uint16, store)
    labelling = Labelling("a", labels, Corrections(SHAPE), file=tmp_path / "big.zarr")
    paint(labelling, (2, 3, 4), 999)
    saver = Autosave()
    saver.start(Project(SHAPE, labellings=[labelling]))
    assert sum(file.stat().st_size for file in saver.folder.iterdir()) < values.size / 2
    assert np.array_equal(restored(saver).labels, labels)
    assert np.array_equal(store[:], values)
