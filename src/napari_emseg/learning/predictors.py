"""What every kind of model does for inference, and which module provides it."""

from __future__ import annotations

import abc
import functools
import importlib
import threading
from pathlib import Path

from napari_emseg.errors import FormatError
from napari_emseg.learning.model_file import Model, load_model, model_path
from napari_emseg.learning.sampling import standardise
from napari_emseg.volume import Array

# Each has a function `predictor(model)`. They are imported on demand, since most need torch.
_MODULES = {
    "unet": "unet_predictor",
    "onnx": "onnx_networks",
    "cnn": "cnn_rf.predictor",
    "cnn-rf": "cnn_rf.predictor",
    "forest": "forest.predictor",
}
_LOADING = threading.Lock()


class Predictor(abc.ABC):
    """Turns an image on a model's grid into probabilities. Several threads may call it at once.

    Attributes
    ----------
    multiple
        What the sides ([z,] y, x) of an input must be divisible by.
    patch
        The only size of input that it takes, if it is not free.
    """

    multiple: tuple[int, ...] = (1, 1)
    patch: tuple[int, ...] | None = None

    def normalise(self, section: Array) -> Array:
        """Bring a whole section of float32 grey levels to the scale that the model learnt on."""
        return standardise(section)

    @abc.abstractmethod
    def __call__(self, image: Array) -> Array:
        """Map float32 (channel, [z,] y, x) to float32 ([z,] y, x), or raise MemoryError."""

    def adapted(self, grey_scale: str, output: int) -> Predictor:
        """Return it with the settings that a foreign network does not record."""
        return self

    def retreat(self) -> bool:
        """Move from a GPU that is out of memory to the CPU. Return whether there was such a way."""
        return False


def predictor_for(model: Model) -> Predictor:
    """Make a model ready to predict."""
    if model.architecture not in _MODULES:
        raise FormatError(
            f"This napari-emseg has no architecture '{model.architecture}'. Update napari-emseg."
        )
    module = importlib.import_module(f"{__package__}.{_MODULES[model.architecture]}")
    try:
        predictor: Predictor = module.predictor(model)
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        raise FormatError(
            "The model file is damaged: its weights do not fit its description. Copy it again."
        ) from error
    return predictor


def loaded(source: str) -> tuple[Model, Predictor]:
    """Return a model and its predictor. A process loads each version of a file once."""
    path = model_path(source)
    status = path.stat()
    with _LOADING:
        return _load(path.absolute(), status.st_mtime_ns, status.st_size)


@functools.lru_cache(maxsize=4)
def _load(path: Path, *version: int) -> tuple[Model, Predictor]:
    model = load_model(path)
    return model, predictor_for(model)
