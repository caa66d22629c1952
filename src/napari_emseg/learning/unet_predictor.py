"""A U-Net made fast for inference."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch

from napari_emseg.learning import hardware
from napari_emseg.learning.allocator import keep_freed_memory
from napari_emseg.learning.fusing import folded, fuse_for_cpu
from napari_emseg.learning.model_file import Model
from napari_emseg.learning.predictors import Predictor
from napari_emseg.learning.unet import UNet, UNetLayout
from napari_emseg.volume import Array


def unet_of(model: Model) -> UNet:
    """Return a model's network with its weights, in float32 on the CPU."""
    entries: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in model.layout.items()
    }
    layout = UNetLayout(**entries)
    channels = 2 * model.sampling.context + 1
    if len(layout.filters) > len(model.arrays) or layout.channels != channels:
        raise ValueError("the layout does not fit")
    # Without storage, a damaged layout cannot claim memory before the weights disprove it.
    with torch.device("meta"):
        network = UNet(layout)
    network.load_state_dict({k: torch.tensor(v) for k, v in model.arrays.items()}, assign=True)
    return network.eval()


class UNetPredictor(Predictor):
    """Runs on the best device, with channels last, and in bfloat16 where that is faster."""

    def __init__(self, network: UNet) -> None:
        self.multiple = network.layout.multiple
        self._float32 = folded(network)
        self._order = torch.channels_last if network.layout.dims == 2 else torch.channels_last_3d
        self._move(hardware.best_device())

    def __call__(self, image: Array) -> Array:
        network, device, dtype = self._placed
        hardware.share_cores()
        try:
            with torch.inference_mode():
                batch = torch.from_numpy(np.ascontiguousarray(image))[None]
                logits = network(batch.to(device, dtype).contiguous(memory_format=self._order))
                found: Array = logits[0, 0].float().sigmoid().cpu().numpy()
        except RuntimeError as error:
            if hardware.is_out_of_memory(error):
                raise MemoryError from error
            raise
        return found

    def retreat(self) -> bool:
        if self._placed[1].type == "cpu":
            return False
        self._move(torch.device("cpu"))
        return True

    def _move(self, device: torch.device) -> None:
        dtype = torch.bfloat16 if hardware.prefers_bfloat16(device) else torch.float32
        network = copy.deepcopy(self._float32).to(device, dtype, memory_format=self._order)  # type: ignore[call-overload]
        if device.type == "cpu":
            fuse_for_cpu(network)
            keep_freed_memory()
        self._placed = network, device, dtype


def predictor(model: Model) -> Predictor:
    """Make a U-Net ready to predict."""
    return UNetPredictor(unet_of(model))
