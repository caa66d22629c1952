"""The small networks and the forests, by name. Listing them does not load torch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

ARCHITECTURES = {
    "cnn-rf": "A small network, and a random forest on its features (Cao et al. 2013).",
    "cnn": "The small network of cnn-rf, without the forest.",
    "cnn-rf-paper": "cnn-rf as published: sigmoid units and 500 trees. Slow, and a large file.",
    "cnn-paper": "The network of cnn-rf-paper, without the forest.",
    "forest": "A random forest on image filters. It learns in seconds, even from a few strokes.",
}


@dataclass(frozen=True)
class CnnLayout:
    """The number of maps of each convolution, and the kind of unit."""

    first: int = 6
    second: int = 12
    activation: Literal["relu", "sigmoid"] = "relu"


PAPER = CnnLayout(activation="sigmoid")
