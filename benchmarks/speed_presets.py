"""Each preset from file to file, against merely converting the file."""

import argparse
import tempfile
from pathlib import Path

from commands import emseg, make_stack

from napari_emseg.recipes.files import preset_names

SECTIONS = {"lchf": 400, "reticula": 60}  # and 24 for the slower ones

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="*", default=preset_names())
    for preset in parser.parse_args().presets:
        with tempfile.TemporaryDirectory() as name:
            folder, sections = Path(name), SECTIONS.get(preset, 24)
            stack, tiny = folder / "stack.tif", folder / "tiny.tif"
            voxels = make_stack(stack, sections)
            make_stack(tiny, 3, 128)
            suffix = ".mod" if preset == "tomogram" else ".tif"
            words = "-o", folder / f"out{suffix}", "--overwrite"
            start = min(emseg("run", preset, tiny, *words) for _ in range(2))
            whole = emseg("run", preset, stack, *words)
            copy = emseg("convert", stack, folder / "copy.tif")
            print(
                f"{preset}, {sections} sections: {whole}; start-up {start.seconds:.1f} s; then "
                f"{voxels / 1e6 / (whole.cpu - start.cpu):.3g} million voxels a second and core; "
                f"{whole.seconds / copy.seconds:.1f} times the time of converting",
                flush=True,
            )
