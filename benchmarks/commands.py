"""Timing whole `emseg` commands on stacks of any size, each in a process of its own."""

import math
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
from timing import DATA

from napari_emseg import Recipe, Volume, read, write
from napari_emseg.formats.lazy import LazyStack
from napari_emseg.recipes.recipe import Step

# Linux's own count, since `resource` would report the parent's memory if that was more.
_MEASURED = """
import os, sys
if cores := int(sys.argv[1]):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
from napari_emseg.cli import main
code = main(sys.argv[2:])
with open("/proc/self/status") as status:
    print(next(line.split()[1] for line in status if line.startswith("VmHWM")), sum(os.times()[:4]))
sys.exit(code)
"""


class Cost(NamedTuple):
    """Seconds on the clock and of the processor, and the main process's peak in megabytes."""

    seconds: float
    cpu: float
    peak: float

    def __str__(self):
        return f"{self.seconds:.1f} s ({self.cpu:.1f} s of CPU), peak {self.peak:.0f} MB"


def emseg(*words, cores=0):
    """Run a command, on only so many cores if that is given."""
    if sys.platform != "linux":
        sys.exit("This benchmark reads the memory and sets the cores in Linux's way.")
    started = time.perf_counter()
    command = [sys.executable, "-c", _MEASURED, str(cores), *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True)
    seconds = time.perf_counter() - started
    if done.returncode:
        sys.exit(done.stderr)
    kibibytes, cpu = map(float, done.stdout.split()[-2:])
    return Cost(seconds, cpu, kibibytes * 1024 / 1e6)


def make_stack(path, sections, side=1024):
    """Write real tissue at any size, by mirroring the nerve cord stack along each axis."""
    tissue = read(DATA / "vnc/stack1/raw").sections()
    order = np.pad(np.arange(len(tissue)), (0, sections), "reflect")
    more = max(side - tissue.shape[1], 0)

    def section(z, rows):
        return np.pad(tissue[order[z]], (0, more), "reflect")[:side, :side][rows]

    shape = sections, side, side
    write(path, Volume(LazyStack(shape, tissue.dtype, section), (50, 4.6, 4.6)))
    return math.prod(shape)


def save_lchf_with_objects(path):
    """Write the `lchf` preset, followed by `objects`."""
    lchf = Recipe.load("lchf")
    lchf.with_steps([*lchf.steps, Step("objects")]).save(path)
    return path
