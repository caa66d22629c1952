"""The `mitochondria` network against eager float32 PyTorch with the same weights."""

import numpy as np
import torch
from timing import DATA, compare, seconds

from napari_emseg import read
from napari_emseg.learning.hardware import has_fast_bfloat16
from napari_emseg.learning.inference import Inference
from napari_emseg.learning.predictors import Predictor, loaded
from napari_emseg.learning.unet_predictor import unet_of


class Eager(Predictor):
    def __init__(self, model):
        self.network = unet_of(model)
        self.multiple = self.network.layout.multiple

    @torch.inference_mode()
    def __call__(self, image):
        return self.network(torch.from_numpy(image)[None])[0, 0].sigmoid().numpy()


def main():
    model, fast = loaded("mitochondria")
    raw = read(DATA / "lucchi_pp/train_raw.tif")
    slab, truth = raw.sections(149), read(DATA / "lucchi_pp/train_mito.tif").sections(149) > 0
    times, ious = [], []
    for predictor in fast, Eager(model):
        inference = Inference(predictor, model.sampling, raw.voxel_size)
        times.append(seconds(lambda run=inference.predict: run(slab), repeats=3) / len(slab))
        found = inference.predict(slab) > 0.5
        ious.append(np.sum(found & truth) / np.sum(found | truth))
    compare("a 768x1024 section", times[0], "eager float32", times[1], 2.5)
    print(f"IoU {ious[0]:.4f} against {ious[1]:.4f}; bfloat16 in hardware: {has_fast_bfloat16()}")


if __name__ == "__main__":
    main()
