"""Train a ready-made model: python scripts/train_presets.py NAME OUT.emseg

The public data is found through EMSEG_DATA. Only training sections are read. The last tenth of
them validates.
"""

import os
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import tifffile
import torch
from PIL import Image

from napari_emseg.learning.architectures import COMPACT
from napari_emseg.learning.examples import Example
from napari_emseg.learning.fitting import fit
from napari_emseg.learning.model_file import Model, save_model
from napari_emseg.learning.regimes import Regime
from napari_emseg.learning.sampling import Sampling
from napari_emseg.learning.unet import UNet
from napari_emseg.recipes.files import PRESETS

DATA = Path(os.environ.get("EMSEG_DATA", "../shared/data"))
RECORDS = {
    preset: {
        "data": [{"name": name}, {"name": "Drosophila nerve cord 0-15 (Gerhard et al. 2013)"}],
        "terms": "CC BY-NC-SA 3.0",
    }
    for preset, name in [
        ("mitochondria", "Lucchi++ training stack (Lucchi et al.; Casser et al.)"),
        ("membranes", "ISBI 2012 0-23 (Cardona et al. 2010)"),
    ]
}


def drosophila(structure, sampling, share):
    def first_16(folder):
        paths = sorted((DATA / "vnc/stack1" / folder).iterdir())[:16]
        return np.stack([np.asarray(Image.open(path).convert("L")) for path in paths])

    truth = first_16(structure) > 127
    example = Example.on_grid(first_16("raw"), truth, None, (50, 4.6, 4.6), sampling)
    return replace(example, share=share)


def mitochondria():
    sampling = Sampling((15, 10, 10), binning=2, section_step=3, context=2)
    raw = tifffile.imread(DATA / "lucchi_pp/train_raw.tif")
    truth = tifffile.imread(DATA / "lucchi_pp/train_mito.tif") > 0
    upright = Example.on_grid(raw, truth, None, (5, 5, 5), sampling)
    examples = [replace(upright, share=0.62), drosophila("mitochondria", sampling, 0.18)]
    # The voxels are cubes, so cuts along the other axes are further sections.
    kept = len(upright.training)
    for order in (1, 0, 2), (2, 0, 1):
        cut = [np.ascontiguousarray(stack[:kept].transpose(order)) for stack in (raw, truth)]
        examples.append(replace(Example.on_grid(*cut, None, (5, 5, 5), sampling, 0), share=0.1))
    layout = replace(COMPACT, filters=(32, 48, 64, 96, 128), channels=5)
    return examples, sampling, layout, Regime(patch=128, batch=8, rate=4e-3), 18_000


def membranes():
    sampling = Sampling((50, 4, 4), context=1)
    raw = tifffile.imread(DATA / "isbi2012/raw.tif")[:24]
    truth = tifffile.imread(DATA / "isbi2012/labels.tif")[:24] == 0
    isbi = replace(Example.on_grid(raw, truth, None, (50, 4, 4), sampling), share=0.75)
    examples = [isbi, drosophila("membranes", sampling, 0.25)]
    layout = replace(COMPACT, filters=(32, 48, 64, 96), channels=3)
    return examples, sampling, layout, Regime(patch=128, batch=8, rate=4e-3), 6_000


def main(name, out):
    examples, sampling, layout, regime, steps = {
        "mitochondria": mitochondria,
        "membranes": membranes,
    }[name]()
    torch.manual_seed(0)
    network = UNet(layout)
    best = fit(network, examples, 0, regime, report=lambda r: print(r, flush=True), steps=steps)
    arrays = {key: value.contiguous().numpy() for key, value in network.state_dict().items()}
    training = {"steps": best.step, "regime": asdict(regime), **RECORDS[name]}
    scores = {"validation_iou": best.iou}
    recipe = (PRESETS / f"{name}.toml").read_text().replace(f'file = "{name}"', 'file = ""')
    model = Model(
        "unet", asdict(layout), arrays, sampling, training=training, scores=scores, recipe=recipe
    )
    save_model(model, Path(out), overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
