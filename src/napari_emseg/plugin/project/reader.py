"""Opening a project that is dropped on napari."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from napari_emseg.formats.archive import PROJECT_SUFFIX


def get_reader(path: str | list[str]) -> Callable[[str], list[tuple[None]]] | None:
    """Offer to read one project."""
    return _read if isinstance(path, str) and path.lower().endswith(PROJECT_SUFFIX) else None


def _read(path: str) -> list[tuple[None]]:
    import napari

    from napari_emseg.errors import EmsegError
    from napari_emseg.plugin.launch import dock_into
    from napari_emseg.plugin.project.opening import open_project

    viewer = napari.current_viewer()
    if viewer is None:
        raise EmsegError("A project opens in a napari window, and there is none.")
    # A project is more than layers, so the dock opens it, and napari is told that there are none.
    open_project(dock_into(viewer).workspace, Path(path))
    return [(None,)]
