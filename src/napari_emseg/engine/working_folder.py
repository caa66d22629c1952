"""The folder beside an output that holds a run until it is finished."""

from __future__ import annotations

import contextlib
import json
import shutil
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from napari_emseg.engine.store import DiskStore
from napari_emseg.errors import EmsegError, FormatError
from napari_emseg.formats.atomic import replacing

FORMAT = 1
_MANIFEST, _LOCK = "run.json", "lock"
_ABOUT = "An unfinished run of napari-emseg. Repeat its command to go on, or delete this folder."


def working_folder_of(output: Path) -> Path:
    """Return where the run that makes an output keeps its work."""
    return output.absolute().with_name(f"{output.name}.unfinished")


@contextlib.contextmanager
def working_store(
    output: Path, identity: Mapping[str, str] | None, restart: bool
) -> Iterator[DiskStore]:
    """Yield a run's store, with what the same run left there before. Success removes the folder.

    `identity` has a digest for each thing that the result depends on. The work of another run is
    refused, or with `restart` thrown away. A run without an identity can never be resumed.
    """
    folder = working_folder_of(output)
    if folder.exists() and not (folder / _LOCK).exists() and any(folder.iterdir()):
        raise FormatError(f"{folder} is in the way. Move it, or choose another output.")
    folder.mkdir(exist_ok=True)
    spent = identity is None
    try:
        with _locked(folder, output):
            resumed = _resumed(folder, identity, restart) if identity else None
            store = resumed or _fresh(folder, identity or {})
            try:
                yield store
                spent = True
            finally:
                spent = spent or not any(store.folder.glob("*.[0-9]*"))
                _clear(folder, keep=() if spent else (_MANIFEST, store.folder.name))
    finally:
        if [path.name for path in folder.iterdir()] in ([], [_LOCK]):
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def _locked(folder: Path, output: Path) -> Iterator[None]:
    import locket

    with contextlib.ExitStack() as held:
        try:
            held.enter_context(locket.lock_file(str(folder / _LOCK), timeout=0))
        except locket.LockError:
            raise EmsegError(
                f"Another run is writing {output.name} now. Wait for it, or choose another output."
            ) from None
        except OSError:
            (folder / _LOCK).touch()  # some cluster file systems have no locks
        yield


def _resumed(folder: Path, identity: Mapping[str, str], restart: bool) -> DiskStore | None:
    try:
        manifest: dict[str, Any] = json.loads((folder / _MANIFEST).read_bytes())
        if manifest["format"] > FORMAT:
            differing = ["version of napari-emseg (a newer one)"]
        else:
            differing = [key for key in identity if manifest["identity"].get(key) != identity[key]]
            store = DiskStore(folder / f"sections-{uuid.UUID(manifest['store']).hex}")
    except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
        return None
    if differing and not restart:
        raise EmsegError(
            f"{folder.name} holds an unfinished run with a different {' and '.join(differing)}. "
            "Repeat that run's command to finish it, or add --overwrite to start afresh."
        )
    if differing or not store.folder.is_dir():
        return None
    _clear(folder, keep=(_MANIFEST, store.folder.name))
    store.drop_damaged()
    return store


def _fresh(folder: Path, identity: Mapping[str, str]) -> DiskStore:
    _clear(folder, keep=())
    # A new name each time, so that the stray workers of an abandoned run cannot write into it.
    name = uuid.uuid4().hex
    with replacing(folder / _MANIFEST) as draft:
        manifest = {"format": FORMAT, "about": _ABOUT, "identity": dict(identity), "store": name}
        draft.write_text(json.dumps(manifest, indent=2), encoding="utf-8")
    (folder / f"sections-{name}").mkdir()
    return DiskStore(folder / f"sections-{name}")


def _clear(folder: Path, keep: tuple[str, ...]) -> None:
    for path in folder.iterdir():
        if path.name not in (*keep, _LOCK):
            shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink()
