"""Choosing, saving and resetting the recipe."""

from __future__ import annotations

from qtpy.QtWidgets import QWidget

from napari_emseg.plugin.controls import dialogs
from napari_emseg.plugin.controls.basics import combo_box, guarded, labelled, menu_button, row
from napari_emseg.plugin.messages import inform
from napari_emseg.plugin.workspace import Workspace
from napari_emseg.recipes.files import preset_names
from napari_emseg.recipes.recipe import Recipe


class RecipePicker(QWidget):
    """Lists recipes by title. Each keeps the user's changes while another is tried."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._recipe = workspace.recipe
        self._originals = {r.title: r for r in map(Recipe.load, preset_names())}
        self._latest = dict(self._originals)
        self.box = combo_box()
        self.box.addItems(list(self._originals))
        self.box.activated.connect(guarded(self._choose))
        actions = {"Save…": self.save, "Load…": self.load, "Reset": self.reset}
        self.menu = menu_button("⋯", "Save, load or reset the recipe.", dict(actions))
        row(labelled("Recipe", self.box, self.menu), on=self)
        self._recipe.changed.connect(self._show)
        self._show()

    def save(self) -> None:
        """Ask for a file, and save the recipe there."""
        if path := dialogs.ask_to_save(self, "Save the recipe", "recipe.toml", "Recipes (*.toml)"):
            self._recipe.value.save(path, overwrite=True)
            inform(f"Saved {path.name}.")

    def load(self) -> None:
        """Ask for a recipe or a model, and use it."""
        if path := dialogs.ask_to_open(self, "Load", "Recipes and models (*.toml *.emseg *.onnx)"):
            recipe = Recipe.load(path)
            self._originals[path.name] = Recipe(
                recipe.steps, path.name, recipe.description, recipe.window
            )
            self._recipe.value = self._originals[path.name]

    def reset(self) -> None:
        """Go back to the recipe as it was loaded."""
        self._recipe.value = self._originals[self.box.currentText()]

    def _choose(self) -> None:
        self._recipe.value = self._latest[self.box.currentText()]

    def _show(self) -> None:
        recipe = self._recipe.value
        title = recipe.title or "My recipe"
        self._originals.setdefault(title, recipe)
        self._latest[title] = recipe
        if self.box.findText(title) < 0:
            self.box.addItem(title)
        self.box.setCurrentText(title)
        self.box.setToolTip(recipe.description)
