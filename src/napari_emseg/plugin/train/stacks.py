"""The stacks to train on: the chosen image and truth, and any that were put on the list."""

from __future__ import annotations

from dataclasses import dataclass, replace

from napari.layers import Layer
from qtpy.QtWidgets import QWidget

from napari_emseg.plugin.controls.basics import Note, button, column, row
from napari_emseg.plugin.layers import volume_of
from napari_emseg.plugin.truth_picker import truth_of
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.truth import Truth
from napari_emseg.volume import Volume


@dataclass(frozen=True)
class _Pair:
    image: Layer
    labels: Layer
    truth: Truth


class StackList(QWidget):
    """A truth layer belongs to one image: the one that it was listed with."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self._pairs: dict[Layer, _Pair] = {}
        self.listing = Note()
        self.add = button(
            "Add to the list",
            "Keep this image and its truth for training. Then choose the next image and its truth.",
            self._add,
        )
        self.clear = button("Clear the list", "Train on the chosen image alone.", self._clear)
        column(self.listing, row(self.add, self.clear), on=self)
        for changed in workspace.image.changed, workspace.truth.changed:
            changed.connect(self._show)
        workspace.truth.options_changed.connect(self._show)
        self._show()

    @property
    def listed(self) -> int:
        """How many stacks are on the list."""
        return len(self._pairs)

    def gathered(self) -> dict[str, tuple[Volume, Truth]]:
        """Return the listed stacks and the chosen one as they are now, by name."""
        workspace, pairs = self._workspace, dict(self._pairs)
        known = pairs.get(workspace.truth.value)
        is_new = workspace.truth.value is not None and known is None
        if not pairs or is_new or (known and known.image is workspace.image.value):
            pairs[workspace.truth.value] = self._chosen()
        return {
            f"{pair.image.name} ({pair.labels.name})": (
                volume_of(pair.image),
                replace(pair.truth, labels=volume_of(pair.labels)),
            )
            for pair in pairs.values()
        }

    def _chosen(self) -> _Pair:
        workspace = self._workspace
        return _Pair(workspace.image.required(), workspace.truth.required(), truth_of(workspace))

    def _add(self) -> None:
        pair = self._chosen()
        self._pairs[pair.labels] = pair
        self._show()

    def _clear(self) -> None:
        self._pairs.clear()
        self._show()

    def _show(self) -> None:
        workspace, layers = self._workspace, self._workspace.viewer.layers
        kept = [p for p in self._pairs.values() if p.image in layers and p.labels in layers]
        self._pairs = {pair.labels: pair for pair in kept}
        lines = [f"• {pair.image.name}, with {pair.labels.name}" for pair in kept]
        self.listing.say("\n".join(lines) or "Add each image with its truth to train on them all.")
        self.add.setEnabled(workspace.image.value is not None and workspace.truth.value is not None)
        self.clear.setEnabled(bool(kept))
