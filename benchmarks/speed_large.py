"""A volume of many gigabytes through `lchf`, `objects` and IMOD export."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from commands import emseg, make_stack, save_lchf_with_objects

DISK_PER_BYTE = 4  # the stack, the labels, the model, and its contours while they are sorted

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gigabytes", type=float, nargs="?", default=8)
    parser.add_argument("--side", type=int, default=2048, help="of a section, in pixels")
    parser.add_argument("--folder", default=tempfile.gettempdir(), help="on a disk, not in memory")
    given = parser.parse_args()
    needed, free = DISK_PER_BYTE * given.gigabytes, shutil.disk_usage(given.folder).free / 1e9
    if free < needed:
        sys.exit(f"This needs {needed:.0f} GB in {given.folder}, which has {free:.0f} GB free.")
    with tempfile.TemporaryDirectory(dir=given.folder) as name:
        stack, labels, model = (Path(name, file) for file in ("in.tif", "out.zarr", "out.mod"))
        sections = -int(-given.gigabytes * 1e9 // given.side**2)
        voxels = make_stack(stack, sections, given.side)
        print(f"{sections} x {given.side} x {given.side} voxels, {voxels / 1e9:.1f} GB", flush=True)
        run = emseg("run", save_lchf_with_objects(Path(name, "r.toml")), stack, "-o", labels)
        print(f"lchf and objects: {run}; {voxels / 1e6 / run.seconds:.0f} MB/s", flush=True)
        stack.unlink()
        export = emseg("export", labels, "-o", model)
        print(f"IMOD export: {export}; the model has {model.stat().st_size / 1e9:.2f} GB")
        peak = max(run.peak, export.peak)
        print(f"peak {peak:.0f} MB (target 2000), {peak * 1e6 / voxels:.0%} of the volume")
