"""A recipe inside a project, together with the model files that it needs."""

from __future__ import annotations

import hashlib
import zipfile
from pathlib import Path

import platformdirs

from napari_emseg.errors import RecipeError
from napari_emseg.formats.archive import reading
from napari_emseg.formats.atomic import replacing
from napari_emseg.recipes.files import from_toml, to_toml, with_paths
from napari_emseg.recipes.recipe import Recipe

_RECIPE = "recipe.toml"


def write_recipe(archive: zipfile.ZipFile, recipe: Recipe) -> None:
    """Add a recipe and its files. A file that is gone keeps its path, so that saving goes on."""
    root = Path(archive.filename or "").absolute()

    def inside(path: Path) -> Path:
        if not path.is_file():
            return path
        content = path.read_bytes()
        name = f"models/{_digest(content)}/{path.name}"
        if name not in archive.namelist():
            archive.writestr(name, content)
        return root / name

    archive.writestr(_RECIPE, to_toml(with_paths(recipe, inside), root))


def read_recipe(archive: zipfile.ZipFile) -> Recipe:
    """Return a project's recipe. Its files are unpacked into the user's data folder."""

    def unpacked(path: Path) -> Path:
        if path.as_posix() not in archive.namelist():
            return path
        content = archive.read(path.as_posix())
        folder = platformdirs.user_data_path("napari-emseg") / "models" / _digest(content)
        if not (folder / path.name).is_file():
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(folder / path.name) as draft:
                draft.write_bytes(content)
        return folder / path.name

    return with_paths(from_toml(archive.read(_RECIPE).decode()), unpacked)


def recipe_of_project(path: Path) -> Recipe:
    """Return the recipe of a project file, without reading its image or labels."""
    with reading(path) as (archive, _):
        try:
            return read_recipe(archive)
        except RecipeError as error:
            raise RecipeError(f"{path.name}: {error}") from None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
