"""The `lchf` recipe and the live preview at 1024x1024. The on-screen figures need a display."""

import itertools
import os
import statistics
import sys
import time

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import exposure
from timing import DATA, compare, seconds

from napari_emseg import Recipe, Volume, read
from napari_emseg.engine.preview import Previewer

SECTION = np.asarray(Image.open(min((DATA / "vnc/stack1/raw").iterdir())).convert("L"))


def plain_chain():
    even = exposure.equalize_adapthist(ndimage.median_filter(SECTION, 5), 32, 0.01)
    return ~ndimage.binary_fill_holes(even > 104 / 255)


def slider_seconds(previewer, recipe, setting, values, z=0):
    """Time the preview after a slider's move to a value that is not in the cache."""
    values = iter(values)
    return seconds(lambda: previewer.preview(recipe.set(setting, next(values)), z), repeats=7)


def engine():
    lchf, volume = Recipe.load("lchf"), Volume(SECTION)
    ours = seconds(lambda: Previewer(volume).preview(lchf, 0), repeats=21)
    compare("lchf", ours, "SciPy and scikit-image", seconds(plain_chain, repeats=3), 50)
    moved = slider_seconds(Previewer(volume), lchf, "threshold.level", itertools.count(90))
    print(f"threshold moved, mask ready: {moved * 1e3:.1f} ms (target 16)")
    previewer = Previewer(read(DATA / "kasthuri11_ac4/raw.tif"))
    for setting, start, step in [
        ("bilateral.sigma", 1.1, 0.05),
        ("sharpen.amount", 0.1, 0.05),
        ("profiles.seed", 40, 1),
        ("profiles.surround", 115, 1),
        ("profiles.largest", 80, 1),
        ("track.distance", 30, 1),
    ]:
        values = itertools.count(start, step)
        moved = slider_seconds(previewer, Recipe.load("reticula"), setting, values, z=10)
        print(f"reticula, {setting} moved: {moved * 1e3:.0f} ms (target 100)")


def on_screen():
    import napari
    from qtpy.QtWidgets import QApplication

    from napari_emseg.plugin.launch import dock_into

    def until_drawn(dock, started):
        while not dock.workspace.jobs.idle or dock.workspace.preview.value is None:
            QApplication.processEvents()
            time.sleep(0.0005)
        shown = time.perf_counter() - started
        viewer.window._qt_viewer.canvas.native.repaint()
        return shown, time.perf_counter() - started

    viewer = napari.Viewer()
    viewer.add_image(np.stack([SECTION] * 3))
    QApplication.processEvents()
    started = time.perf_counter()
    dock = dock_into(viewer)
    print(
        f"first preview after opening the widget: {until_drawn(dock, started)[1]:.2f} s (target 1)"
    )
    slider, times = dock.segment.stages.card("threshold").settings["level"].number.slider, []
    for level in range(80, 101):
        QApplication.processEvents()
        started = time.perf_counter()
        slider.setValue(level)
        times.append(until_drawn(dock, started))
    in_layer, drawn = (statistics.median(column) * 1e3 for column in zip(*times, strict=True))
    print(f"threshold moved: in the layer after {in_layer:.0f} ms, on screen after {drawn:.0f} ms")
    viewer.close()


if __name__ == "__main__":
    if sys.platform != "linux" or os.environ.get("DISPLAY"):
        on_screen()
    engine()
