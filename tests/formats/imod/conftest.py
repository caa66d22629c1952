import shutil
import subprocess

import numpy as np
import pytest

from napari_emseg.volume import Volume


@pytest.fixture
def labels():
    """A shell with an island in it, and two touching boxes, on thick sections with an origin."""
    z, y, x = np.mgrid[-4:4, -14:22, -16:28]
    radius = np.sqrt((3 * z) ** 2 + y**2 + x**2)
    data = np.where(((radius > 6) & (radius < 11)) | (radius < 2), 7, 0).astype(np.uint16)
    data[2:6, 26:32, 30:36], data[2:6, 26:32, 36:] = 300, 2
    return Volume(data, (6.0, 2.0, 2.0), (30.0, -40.0, 100.0))


@pytest.fixture
def imod():
    """Run one of IMOD's programs and return what it prints."""

    def run(program, *words):
        if not shutil.which(program):
            pytest.skip(f"IMOD's {program} is not on PATH")
        command = [program, *map(str, words)]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    return run
