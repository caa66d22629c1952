"""Steadier labels for a ready-made model: the mean of its own answer and an unlike network's.

The second network starts from ResNet-18, which is downloaded: pip install huggingface_hub
"""

import copy
import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from safetensors.torch import load_file
from torch import nn
from torch.nn import functional

from napari_emseg.learning.allocator import keeping_freed_memory
from napari_emseg.learning.learner import loss_of, running_average
from napari_emseg.learning.optimiser import fast_optimisers
from napari_emseg.learning.patches import draw_batch
from napari_emseg.learning.tiling import averaged

RESNET = "timm/resnet18.a1_in1k"


def normed(inputs, width, size, stride=1):
    return nn.Conv2d(inputs, width, size, stride, size // 2, bias=False), nn.BatchNorm2d(width)


def unit(inputs, width, size=3):
    return nn.Sequential(*normed(inputs, width, size), nn.ReLU(True))


class Residual(nn.Module):
    """Its parts are named as in the published weights."""

    def __init__(self, inputs, width):
        super().__init__()
        stride = width // inputs
        self.conv1, self.bn1 = normed(inputs, width, 3, stride)
        self.conv2, self.bn2 = normed(width, width, 3)
        self.downsample = nn.Sequential(*(normed(inputs, width, 1, 2) if stride > 1 else ()))

    def forward(self, x):
        inner = self.bn1(self.conv1(x)).relu_()
        return (self.bn2(self.conv2(inner)) + self.downsample(x)).relu_()


class Encoder(nn.Module):
    """ResNet-18 without its last stage. At first it sees the middle section alone, as grey."""

    def __init__(self, channels):
        from huggingface_hub import hf_hub_download

        super().__init__()
        self.conv1, self.bn1 = normed(channels, 64, 7, 2)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(Residual(inputs, width), Residual(width, width))
            for inputs, width in ((64, 64), (64, 128), (128, 256))
        )
        weights = load_file(hf_hub_download(RESNET, "model.safetensors"))
        entry = torch.zeros_like(self.conv1.weight)
        entry[:, channels // 2] = weights["conv1.weight"].sum(1)
        weights["conv1.weight"] = entry
        self.load_state_dict({name: weights[name] for name in self.state_dict()})

    def forward(self, x):
        half = self.bn1(self.conv1(x)).relu_()
        quarter = self.layer1(functional.max_pool2d(half, 3, 2, 1))
        eighth = self.layer2(quarter)
        return self.layer3(eighth), eighth, quarter, half


class Decoder(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.skips = nn.ModuleList([unit(128, 96, 1), unit(64, 48, 1), unit(64, 32, 1)])
        self.enlarge = nn.ModuleList(
            nn.ConvTranspose2d(*widths, 2, 2) for widths in itertools.pairwise((256, 96, 48, 32))
        )
        self.blocks = nn.ModuleList([unit(96, 96), unit(48, 48), nn.Identity()])
        self.detail = nn.Conv2d(channels, 32, 4, 2, 1)
        self.head = nn.Sequential(unit(32, 32), unit(32, 32), nn.Conv2d(32, 4, 1))

    def forward(self, image, x, *maps):
        for level, beside in enumerate(maps):
            x = self.blocks[level](self.enlarge[level](x) + self.skips[level](beside))
        return functional.pixel_shuffle(self.head(x + self.detail(image)).contiguous(), 2)


class Teacher(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.encoder, self.decoder = Encoder(channels), Decoder(channels)

    def forward(self, image):
        image = image.contiguous(memory_format=torch.channels_last)
        return self.decoder(image, *self.encoder(image))


def trained_teacher(examples, regime, steps):
    """Return the running average of the weights. The encoder learns five times more slowly."""
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    network = Teacher(len(examples[0].offsets)).to(memory_format=torch.channels_last)
    kept = copy.deepcopy(network)
    average = running_average(kept, network)
    optimisers = [
        *fast_optimisers(network.decoder, regime.rate, regime.decay),
        *fast_optimisers(network.encoder, regime.rate / 5, 0.02),
    ]
    rates = [optimiser.param_groups[0]["lr"] for optimiser in optimisers]
    with keeping_freed_memory():
        for step in range(steps):
            images, labels = map(torch.from_numpy, draw_batch(examples, rng, regime))
            network.zero_grad()
            loss_of(network(images), labels, regime.dice).backward()
            pace = min((step + 1) / 100, 1, (1 - step / steps) / 0.7)
            for optimiser, rate in zip(optimisers, rates, strict=True):
                optimiser.param_groups[0]["lr"] = rate * pace
                optimiser.step()
            average(step)
    return kept


@torch.no_grad()
def probabilities(network, image):
    return network.eval()(torch.from_numpy(image.copy())[None])[0, 0].sigmoid().numpy()


def softened(example, teachers, trust):
    """Blend dense labels with the teachers' mean probability, which has the share `trust`."""
    predictors = [averaged(partial(probabilities, teacher), views=8) for teacher in teachers]
    blended = {}
    for z, labels in example.training.items():
        image = np.stack([example.image[at] for at in example.channels(z)])
        found = np.mean([predict(image) for predict in predictors], axis=0)
        shares = (1 - trust) * labels + trust * 255 * np.dstack([found, 1 - found])
        blended[z] = np.rint(shares).astype(np.uint8)
    return replace(example, training=blended)
