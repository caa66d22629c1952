"""File > Open Sample."""

from __future__ import annotations

from napari.utils import progress

from napari_emseg.plugin.layers import LayerData, layer_data
from napari_emseg.plugin.messages import inform, reporting
from napari_emseg.samples.drosophila import CREDIT, drosophila_stack
from napari_emseg.samples.synthetic import synthetic_stack
from napari_emseg.samples.tomogram import synthetic_tomogram
from napari_emseg.volume import Volume


def synthetic() -> list[LayerData]:
    """Return the synthetic stack, and its ground truth as hidden layers."""
    return _generated("synthetic tissue", synthetic_stack())


def tomogram() -> list[LayerData]:
    """Return the synthetic tomogram of a mitochondrion, and its ground truth as hidden layers."""
    return _generated("synthetic tomogram", synthetic_tomogram())


def drosophila() -> list[LayerData]:
    """Download the Drosophila stack if need be, and return it with its authors' labels."""
    with reporting(), progress(total=100, desc="Downloading") as bar:
        parts = drosophila_stack(lambda share: bar.update(round(100 * share) - bar.n))
        inform(CREDIT)
        return _layers("Drosophila", parts.pop("raw"), parts)
    return []


def _generated(name: str, sample: object) -> list[LayerData]:
    parts = {part: v.with_data(v.data.copy()) for part, v in vars(sample).items()}
    return _layers(name, parts.pop("image"), parts)


def _layers(name: str, image: Volume, truths: dict[str, Volume]) -> list[LayerData]:
    labels = [layer_data(v, f"true {part}", "labels", visible=False) for part, v in truths.items()]
    return [layer_data(image, name), *labels]
