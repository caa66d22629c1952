import pytest

from napari_emseg import Recipe
from napari_emseg.errors import RecipeError
from napari_emseg.recipes.files import from_toml, preset_names, to_toml
from napari_emseg.recipes.recipe import Step


@pytest.mark.parametrize("name", preset_names())
def test_presets_survive_saving(name, tmp_path):
    Recipe.load(name).save(tmp_path / "saved.toml")
    assert Recipe.load(tmp_path / "saved.toml") == Recipe.load(name)


def test_stages_that_do_not_fit_are_both_named():
    with pytest.raises(RecipeError, match=r"'fill_holes' needs a mask.*'median'"):
        Recipe((Step("median"), Step("fill_holes")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_from_windows_editors_load(encoding, tmp_path):
    recipe = Recipe.load("lchf")
    (tmp_path / "r.toml").write_bytes(to_toml(recipe).replace("\n", "\r\n").encode(encoding))
    assert Recipe.load(tmp_path / "r.toml") == recipe


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('use = "medain"', "Did you mean 'median'"),
        ('use = "median"\nsise = 3', "Did you mean 'size'"),
        ('use = "median"\nsize = 4', "in steps of 2"),
        ('use = "median"\nsize = nan', "from 1 to 15"),
        ('use = "threshold"\nlevel = "otsoo"', "Did you mean 'otsu'"),
        ("size = 3", "does not say what it is"),
        ("use = median", "not valid TOML"),
    ],
)
def test_mistakes_are_named(lines, message):
    with pytest.raises(RecipeError, match=message):
        from_toml(f"format = 1\n[[stage]]\n{lines}")


def test_a_newer_format_is_refused():
    with pytest.raises(RecipeError, match="newer"):
        from_toml("format = 2")
