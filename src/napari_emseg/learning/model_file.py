"""A model as one file: safetensors arrays, with a JSON description in the header."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from safetensors.numpy import save_file

from napari_emseg.formats.atomic import replacing
from napari_emseg.learning.sampling import Sampling
from napari_emseg.volume import Array

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Model:
    """All that a model file holds.

    `layout` is what decides which `arrays` the architecture has. `recipe` is TOML.
    """

    architecture: str
    layout: dict[str, Any]
    arrays: dict[str, Array]
    sampling: Sampling
    normalisation: str = "section median and spread"
    training: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, float] = field(default_factory=dict)
    recipe: str = ""


def save_model(model: Model, path: Path, *, overwrite: bool = False) -> None:
    """Write a model file."""
    described = {key: value for key, value in asdict(model).items() if key != "arrays"}
    header = json.dumps({"format": FORMAT, **described})
    with replacing(path, overwrite=overwrite) as draft:
        save_file(model.arrays, draft, {"emseg": header})
