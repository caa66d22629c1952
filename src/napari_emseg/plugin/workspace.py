"""What the tabs share: the chosen layers, the recipe and the threads."""

from __future__ import annotations

import atexit
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer
from psygnal import Signal

from napari_emseg.engine.preview import Preview
from napari_emseg.errors import EmsegError
from napari_emseg.plugin.jobs import Jobs
from napari_emseg.plugin.layers import is_preview, placement_of
from napari_emseg.plugin.messages import reporting
from napari_emseg.recipes.recipe import Recipe
from napari_emseg.truth import Coverage
from napari_emseg.volume import Volume

T = TypeVar("T")

IS_RESULT = "emseg.is_result"


class Watched(Generic[T]):
    """A value that tells when it is replaced."""

    changed = Signal()

    def __init__(self, value: T) -> None:
        self._value = value

    @property
    def value(self) -> T:
        """The value now."""
        return self._value

    @value.setter
    def value(self, value: T) -> None:
        if value is not self._value:
            self._value = value
            self.changed.emit()


class LayerChoice(Watched[Any]):
    """A chosen layer, or None. Unless it is optional, one is chosen whenever there is any."""

    options_changed = Signal()

    def __init__(
        self, workspace: Workspace, kind: type | tuple[type, ...], missing: str, optional: bool
    ) -> None:
        super().__init__(None)
        self._layers, self._kind = workspace.viewer.layers, kind
        self.missing, self.optional = missing, optional
        events = self._layers.events
        for event in events.inserted, events.removed, events.renamed, events.reordered:
            workspace.listen(event, self._refresh)
        self._refresh()

    @property
    def options(self) -> list[Layer]:
        """The layers that can be chosen."""
        return [lay for lay in self._layers if isinstance(lay, self._kind) and not is_preview(lay)]

    def required(self) -> Any:
        """Return the layer, or say what is missing."""
        if self.value is None:
            raise EmsegError(self.missing)
        return self.value

    def _refresh(self) -> None:
        options = self.options
        if self.value not in options:
            results = [layer for layer in options if layer.metadata.get(IS_RESULT, True)]
            self.value = results[-1] if results and not self.optional else None
        self.options_changed.emit()


class Workspace:
    """The state behind one dock. Widgets show it and change it, and keep none of their own.

    Attributes
    ----------
    labels
        The result that is corrected, measured and exported.
    truth, coverage, invert_truth
        What results are scored, tuned and trained against. See `truth_picker.truth_of`.
    region
        What the recipe is restricted to.
    preview
        What the overlay shows.
    ran
        Emitted with a run's new layer, and the labels layer that was chosen before it.
    tab_wanted
        Emitted with the title of a tab, to bring it to the front.
    tune_wanted, train_wanted
        Emitted with a `Truth`, to tune the recipe or to fine-tune its model on it.
    """

    ran = Signal(object, object)
    tab_wanted = Signal(str)
    tune_wanted = Signal(object)
    train_wanted = Signal(object)
    closing = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        self.viewer = viewer
        self.jobs = Jobs()
        self._listeners: list[tuple[Any, Callable[..., None]]] = []
        self._closed = False
        atexit.register(self.close)  # a script may end with the window open; Qt must outlive us
        self.image = LayerChoice(
            self, Image, "Open a stack first: drop it here, or try File > Open Sample.", False
        )
        self.labels = LayerChoice(
            self, Labels, "There are no labels yet. Run a recipe, or open some.", False
        )
        self.truth = LayerChoice(self, Labels, "Choose a layer with the right answer.", True)
        self.coverage, self.invert_truth = Watched(Coverage.SECTIONS), Watched(False)
        self.region = LayerChoice(self, Labels, "Choose a layer that marks the region.", True)
        self.recipe = Watched(Recipe.load("lchf"))
        self.preview: Watched[Preview | None] = Watched(None)

    def listen(self, event: Any, action: Callable[[], object]) -> Callable[[], None]:
        """Follow a napari event until the dock closes, or the returned function is called."""

        def listener(*_: object) -> None:
            with reporting():
                action()

        def stop() -> None:
            if entry in self._listeners:
                self._listeners.remove(entry)
                event.disconnect(listener)

        entry = event, listener
        event.connect(listener)
        self._listeners.append(entry)
        return stop

    def follow(self, choice: LayerChoice, events: list[str], action: Callable[[], object]) -> None:
        """Act when another layer is chosen, and on the named events of whichever one is."""
        stops: list[Callable[[], None]] = []

        def attach() -> None:
            while stops:
                stops.pop()()
            if choice.value is not None:
                stops.extend(self.listen(choice.value.events[name], action) for name in events)

        attach()
        choice.changed.connect(attach)
        self.listen(choice.changed, action)

    def add_result(
        self, image: Layer, result: Volume, name: str, kind: str = "labels", is_result: bool = True
    ) -> Any:
        """Add a new layer that lies on an image. Strokes and regions are not results."""
        data = result.data[0] if image.ndim == 2 else result.data
        options = {"rgb": False} if kind == "image" else {}
        layer = Layer.create(data, {"name": name, **options, **placement_of(image)}, kind)
        layer.metadata[IS_RESULT] = is_result
        return self.viewer.add_layer(layer)

    def close(self) -> None:
        """Stop all work, and let go of the viewer."""
        if self._closed:
            return
        self._closed = True
        atexit.unregister(self.close)
        for event, listener in self._listeners:
            event.disconnect(listener)
        self._listeners.clear()
        try:
            self.closing.emit()
        finally:
            self.jobs.close()
