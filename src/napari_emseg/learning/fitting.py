"""The training loop: a budget of minutes in, the best weights out."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import astuple, dataclass, field

import numpy as np
import torch

from napari_emseg.errors import Cancelled
from napari_emseg.learning.allocator import keeping_freed_memory
from napari_emseg.learning.checkpoint import Checkpoint
from napari_emseg.learning.examples import Example
from napari_emseg.learning.learner import Learner, load_weights
from napari_emseg.learning.patches import draw_batch
from napari_emseg.learning.regimes import Regime
from napari_emseg.learning.unet import UNet
from napari_emseg.learning.validation import Validation
from napari_emseg.progress import Progress, silent
from napari_emseg.volume import Array

_PAUSES = 0.07  # the share of the time that validation and checkpoints may take
_LONGEST_GAP = 30.0  # seconds between two of them, if they are quick enough


@dataclass(frozen=True)
class Report:
    """The state of a training at one of its validations. Before the first step, loss is NaN."""

    step: int
    seconds: float
    loss: float
    iou: float


@dataclass
class _Course:
    """How far a training has come. `spent` is the share of its budget."""

    step: int = 0
    seconds: float = 0.0
    spent: float = 0.0
    history: list[Report] = field(default_factory=list)
    best_weights: dict[str, Array] = field(default_factory=dict)

    @property
    def best(self) -> Report:
        return max(reversed(self.history), key=lambda report: report.iou)

    def validate(self, learner: Learner, validation: Validation, losses: list[float]) -> Report:
        loss = float(np.mean(losses)) if losses else math.nan
        latest = Report(self.step, self.seconds, loss, validation.iou(learner.logits))
        losses.clear()
        self.history.append(latest)
        if self.best is latest:
            self.best_weights = learner.weights()
        return latest

    def save(self, learner: Learner, checkpoint: Checkpoint | None) -> None:
        if checkpoint:
            history = [astuple(report) for report in self.history]
            facts = {"course": [self.step, self.seconds, self.spent], "history": history}
            checkpoint.save(facts, {**learner.state(), "best": self.best_weights})

    @classmethod
    def resumed(cls, learner: Learner, checkpoint: Checkpoint | None) -> _Course:
        if not (saved := checkpoint.load() if checkpoint else None):
            return cls()
        facts, groups = saved
        learner.restore(groups)
        step, seconds, spent = facts["course"]
        return cls(step, seconds, spent, [Report(*row) for row in facts["history"]], groups["best"])


def fit(
    network: UNet,
    examples: list[Example],
    minutes: float,
    regime: Regime,
    seed: int = 0,
    report: Callable[[Report], None] = lambda _: None,
    steps: int | None = None,
    *,
    device: torch.device | None = None,
    pretrained: bool = False,
    checkpoint: Checkpoint | None = None,
    progress: Progress = silent,
    stopped: Callable[[], bool] = lambda: False,
) -> Report:
    """Train in place, and leave the network with the weights that validated best.

    With `steps`, the budget is that many steps, however long they take, and the result depends
    on the seed alone. The weights of a `pretrained` network compete with those that it learns.
    The checkpoint is resumed from, kept up to date, and removed when the budget is used up.
    """
    began = time.monotonic()
    learner = Learner(network, regime, device or torch.device("cpu"))
    validation = Validation(examples, network.layout, regime.depth)
    course, losses = _Course.resumed(learner, checkpoint), list[float]()
    if pretrained and not course.history:
        course.validate(learner, validation, losses)
    for earlier in course.history:
        report(earlier)
    epoch = _steps_in_epoch(examples, regime) if regime.epochs else math.inf
    budget, seconds_before, spent_before = 60 * minutes, course.seconds, course.spent
    pause, due = 0.0, 0.0
    with keeping_freed_memory():
        while course.spent < 1 and not (stopped() and course.history):
            losses.append(_step(learner, examples, regime, seed, course))
            course.step += 1
            elapsed = time.monotonic() - began
            course.seconds = seconds_before + elapsed
            if steps:
                course.spent = course.step / steps
                is_due = course.step % math.ceil(steps / 10) == 0
            else:
                course.spent = spent_before + (elapsed + pause) / budget
                is_due = elapsed >= max(due, min(budget / 40, _LONGEST_GAP))
            if regime.epochs and _has_converged(course, regime, epoch):
                course.spent = 1.0
            if is_due or course.spent >= 1 or stopped():
                report(course.validate(learner, validation, losses))
                if course.spent < 1:
                    course.save(learner, checkpoint)
                pause = time.monotonic() - began - elapsed
                due = elapsed + max(min(budget / 40, _LONGEST_GAP), pause / _PAUSES)
            try:
                progress(min(course.spent, 1.0))
            except Cancelled:
                if course.spent < 1:
                    course.save(learner, checkpoint)
                raise
    if losses:
        report(course.validate(learner, validation, losses))
        course.save(learner, checkpoint)
    if checkpoint and course.spent >= 1:
        checkpoint.path.unlink(missing_ok=True)
    load_weights(network.cpu().eval(), course.best_weights)
    return course.best


def _step(
    learner: Learner, examples: list[Example], regime: Regime, seed: int, course: _Course
) -> float:
    # Seeding each step anew lets a resumed training draw what an unbroken one would.
    rng = np.random.default_rng((seed, course.step))
    if any(learner.network.layout.dropout):
        torch.manual_seed(int(rng.integers(2**63)))
    rate = regime.rate
    if regime.optimiser == "muon":
        rate *= min(max((course.step + 1) / 30, course.spent / 0.1), 1, (1 - course.spent) / 0.7)
    images, labels = draw_batch(examples, rng, regime)
    return learner.step(images, labels, rate, course.step)


def _steps_in_epoch(examples: list[Example], regime: Regime) -> float:
    labelled = sum(example.labelled_pixels for example in examples)
    return math.ceil(labelled / (regime.batch * math.prod(regime.shape)))


def _has_converged(course: _Course, regime: Regime, epoch: float) -> bool:
    if not course.history:
        return False
    idle = course.history[-1].step - max(course.history, key=lambda report: report.iou).step
    return course.step >= regime.epochs * epoch or idle >= regime.patience * epoch
