"""The training loop: a budget of minutes in, the best weights out."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_emseg.learning.hardware import has_fast_bfloat16
from napari_emseg.learning.optimiser import fast_optimisers
from napari_emseg.learning.patches import Augmentation, Example, draw_batch
from napari_emseg.learning.unet import UNet

_SCORED_SECTIONS = 6


@dataclass(frozen=True)
class Regime:
    """How a network is trained."""

    patch: int = 128
    batch: int = 8
    rate: float = 6e-3
    decay: float = 0.05
    augmentation: Augmentation = field(default_factory=Augmentation)


@dataclass(frozen=True)
class Report:
    """The state of a training at one of its validations."""

    step: int
    seconds: float
    loss: float
    iou: float


def loss_of(logits: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    """Return cross-entropy plus Dice loss over the labelled pixels."""
    entropy = functional.binary_cross_entropy_with_logits(logits, target, weight, reduction="sum")
    found = logits.sigmoid() * weight
    dice = (2 * (found * target).sum() + 1) / (found.sum() + (target * weight).sum() + 1)
    loss: Tensor = entropy / weight.sum().clamp(min=1) + 1 - dice
    return loss


@torch.inference_mode()
def validation_iou(network: UNet, examples: list[Example]) -> float:
    """Return the foreground IoU on the validation sections, averaged over stacks by share."""
    network.eval()
    scores, shares = [], []
    for example in (example for example in examples if example.validation):
        both = either = 0.0
        for z in example.validation[:: -(-len(example.validation) // _SCORED_SECTIONS)]:
            image = torch.from_numpy(example.image[example.channels(z)])[None]
            rows, columns = image.shape[2:]
            multiple = network.layout.multiple[-1]
            image = functional.pad(
                image, (0, -columns % multiple, 0, -rows % multiple), "replicate"
            )
            found = network(image)[0, 0, :rows, :columns].numpy() > 0
            truth = example.target[z] > 0.5
            both += float(((found & truth) * example.weight[z]).sum())
            either += float(((found | truth) * example.weight[z]).sum())
        scores.append(both / either if either else 1.0)
        shares.append(example.share)
    network.train()
    return float(np.average(scores, weights=shares))


def fit(
    network: UNet,
    examples: list[Example],
    minutes: float,
    regime: Regime,
    seed: int = 0,
    report: Callable[[Report], None] = lambda _: None,
    steps: int | None = None,
) -> Report:
    """Train in place, and leave the network with the weights that validated best.

    With `steps`, the budget is that many steps, however long they take.
    """
    rng = np.random.default_rng(seed)
    network.to(memory_format=torch.channels_last).train()  # type: ignore[call-overload]
    optimisers = fast_optimisers(network, regime.rate, regime.decay)
    started, step, validations, losses = time.monotonic(), 0, 0, []
    best, best_weights, spent = Report(0, 0, 0, -1), network.state_dict(), 0.0
    while spent < 1:
        rate = regime.rate * min((step + 1) / 30, 1, (1 - spent) / 0.7)
        batch = draw_batch(examples, rng, regime.batch, regime.patch, regime.augmentation)
        image, target, weight = map(torch.from_numpy, batch)
        with torch.autocast("cpu", enabled=has_fast_bfloat16()):
            logits = network(image.contiguous(memory_format=torch.channels_last))
        loss = loss_of(logits.float(), target, weight)
        network.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        for optimiser in optimisers:
            for group in optimiser.param_groups:
                group["lr"] = rate
            optimiser.step()
        step += 1
        losses.append(loss.item())
        spent = step / steps if steps else (time.monotonic() - started) / (60 * minutes)
        if spent * 10 >= validations + 1:
            validations = int(spent * 10)
            iou = validation_iou(network, examples)
            latest = Report(step, time.monotonic() - started, float(np.mean(losses)), iou)
            losses.clear()
            if latest.iou > best.iou:
                best, best_weights = latest, copy.deepcopy(network.state_dict())
            report(latest)
    network.load_state_dict(best_weights)
    network.eval()
    return best
