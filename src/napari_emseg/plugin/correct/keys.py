"""Buttons that have a key."""

from __future__ import annotations

from collections.abc import Callable

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QPushButton, QSizePolicy

from napari_emseg.plugin.controls.basics import button, guarded
from napari_emseg.plugin.workspace import Workspace


def captioned(text: str, key: str) -> str:
    """Return a button's text with its key."""
    return f"{text}  ({key.replace('Shift-', '⇧')})"


def bind(workspace: Workspace, key: str, action: Callable[[], object]) -> None:
    """Bind a key until the dock closes, unless the user has given it another use.

    It also brings the tab to the front, where the user reads what it did.
    """

    def pressed() -> None:
        workspace.tab_wanted.emit("Correct")
        action()

    viewer = workspace.viewer
    try:
        viewer.bind_key(key, guarded(pressed))
    except ValueError:
        return
    workspace.closing.connect(lambda: viewer.bind_key(key, None))


def key_button(
    workspace: Workspace, text: str, key: str, tooltip: str, action: Callable[[], object]
) -> QPushButton:
    """Return a button that shows its key."""
    made = button(captioned(text, key), f"{tooltip} Key: {key.replace('-', '+')}", action)
    made.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # or Space, held to pan, would press it again
    made.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    bind(workspace, key, action)
    return made
