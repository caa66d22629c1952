"""Training the small network."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable

import numpy as np
import torch

from napari_emseg.learning.allocator import keeping_freed_memory
from napari_emseg.learning.architectures import UNetLayout
from napari_emseg.learning.cnn_rf.network import MARGIN, Cnn
from napari_emseg.learning.examples import Example
from napari_emseg.learning.fitting import Report
from napari_emseg.learning.hardware import leaving_a_core
from napari_emseg.learning.learner import loss_of
from napari_emseg.learning.optimiser import Muon
from napari_emseg.learning.patches import draw_batch
from napari_emseg.learning.regimes import Augmentation, Regime
from napari_emseg.learning.validation import Validation
from napari_emseg.progress import Progress
from napari_emseg.volume import Array

# Neighbouring windows teach the same, so a step learns from every third, at a ninth of the cost.
_STEP = 3
_REGIME = Regime(139, 4, 0.02, 0.01, Augmentation(0.1, 0, 0.3, 0, 0.2))
_ANY_SIZE = UNetLayout((1,))
_VALIDATIONS = 20


@keeping_freed_memory()
@leaving_a_core()
def fit_cnn(
    network: Cnn,
    examples: list[Example],
    seconds: float,
    seed: int,
    *,
    pretrained: bool,
    progress: Progress,
    report: Callable[[Report], None],
    stopped: Callable[[], bool],
) -> Report:
    """Train in place, and leave the network with the weights that validated best."""
    deadline, rng = time.monotonic() + seconds, np.random.default_rng(seed)
    validation = Validation(examples, _ANY_SIZE, 1)
    rate = _REGIME.rate / (4 if pretrained else 1)
    named = dict(network.named_parameters())
    convolutions = [named.pop("first.weight"), named.pop("second.weight")]
    optimisers = [
        Muon(convolutions, rate, _REGIME.decay),
        torch.optim.Adam(named.values(), rate, betas=(0.9, 0.99), fused=True),
    ]
    began = time.monotonic()  # a process's first optimiser takes seconds to import
    seconds = max(deadline - began, seconds / 2)
    history: list[tuple[Report, dict[str, torch.Tensor]]] = []
    step, losses, pause, due = 0, list[float](), 0.0, seconds / _VALIDATIONS

    def validate() -> None:
        iou = validation.iou(lambda images: network.logits(images[0]).numpy()[None, None])
        loss = float(np.mean(losses)) if losses else math.nan
        latest = Report(step, time.monotonic() - began, loss, iou)
        history.append((latest, copy.deepcopy(network.state_dict())))
        losses.clear()
        report(latest)

    if pretrained:
        validate()
    spent, is_over = 0.0, False
    while not is_over:
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = rate * min((step + 1) / 50, 1, (1 - spent) / 0.7)
        losses.append(_learn(network, optimisers, *draw_batch(examples, rng, _REGIME)))
        step, elapsed = step + 1, time.monotonic() - began
        spent = (elapsed + pause) / seconds
        if (is_over := spent >= 1 or stopped()) or elapsed >= due:
            validate()
            pause = time.monotonic() - began - elapsed
            due = elapsed + max(seconds / _VALIDATIONS, 15 * pause)
        progress(min(spent, 1))
    best, weights = max(reversed(history), key=lambda entry: entry[0].iou)
    network.load_state_dict(weights)
    return best


def _learn(
    network: Cnn, optimisers: list[torch.optim.Optimizer], images: Array, labels: Array
) -> float:
    centres = slice(MARGIN, -MARGIN, _STEP)
    logits = network(torch.from_numpy(images), _STEP)
    loss = loss_of(logits, torch.from_numpy(labels[..., centres, centres]), dice=False)
    network.zero_grad()
    loss.backward()
    for optimiser in optimisers:
        optimiser.step()
    return loss.item()
