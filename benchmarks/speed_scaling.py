"""How whole commands scale: with ten times the sections, and with a second core."""

import argparse
import statistics
import tempfile
from pathlib import Path

from commands import emseg, make_stack, save_lchf_with_objects

from napari_emseg.threads import cores


def ten_times(folder, sections):
    recipe = save_lchf_with_objects(folder / "objects.toml")
    costs = {}
    for count in 2, sections, 10 * sections:  # the first compiles the kernels
        stack, labels = folder / f"{count}.tif", folder / f"labels{count}.tif"
        make_stack(stack, count)
        for name, words in {
            "run lchf": ("run", "lchf", stack, "-o", folder / f"mask{count}.mrc"),
            "run lchf and objects": ("run", recipe, stack, "-o", labels),
            "export": ("export", labels, "-o", labels.with_suffix(".mod")),
            "measure": ("measure", labels, "-o", labels.with_suffix(".csv")),
            "score": ("score", labels, folder / f"mask{count}.mrc"),
        }.items():
            costs[name, count] = large = emseg(*words)
            if count == 10 * sections:
                small = costs[name, sections]
                print(
                    f"{name}, {sections} sections: {small}; {count}: {large}; "
                    f"memory {large.peak / small.peak - 1:+.0%} (target +30%), "
                    f"time {large.seconds / small.seconds:.1f} times (target 11)",
                    flush=True,
                )


def two_cores(folder, sections):
    make_stack(folder / "long.tif", sections)
    words = "run", "lchf", folder / "long.tif", "-o", folder / "long.zarr", "--overwrite"
    one, two = emseg(*words, cores=1), emseg(*words, cores=2)
    ratio = one.seconds / two.seconds
    print(f"lchf, {sections} sections, one core: {one}; two: {two}; {ratio:.2f} times (target 1.6)")
    workers = emseg(*words, "--workers", 2, cores=2).seconds
    print(f"the same on two workers: {workers:.1f} s; {one.seconds / workers:.2f} times")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", type=int, default=40, help="of the smaller stack")
    sections = parser.parse_args().sections
    help_seconds = statistics.median(emseg("--help").seconds for _ in range(5))
    print(f"emseg --help: {help_seconds:.2f} s (target 0.5)", flush=True)
    with tempfile.TemporaryDirectory() as name:
        ten_times(Path(name), sections)
        if cores() > 1:
            two_cores(Path(name), 25 * sections)
