"""Adding, moving and removing the steps of a recipe."""

from __future__ import annotations

from napari_emseg.errors import RecipeError
from napari_emseg.recipes.recipe import Recipe, Step


def added(recipe: Recipe, use: str) -> Recipe:
    """Return the recipe with a new stage, at the last place where it fits."""
    steps, new = recipe.steps, Step(use)
    for place in range(len(steps), -1, -1):
        try:
            return recipe.with_steps((*steps[:place], new, *steps[place:]))
        except RecipeError:
            continue
    needs = " or ".join(kind.value for kind in new.stage.takes)
    gives = f" and gives {new.stage.gives.value}" if new.stage.gives else ""
    raise RecipeError(
        f"'{new.stage.title}' needs {needs}{gives}, which fits nowhere in this recipe. "
        "Add or remove another stage first."
    )


def moved(recipe: Recipe, index: int, by: int) -> Recipe:
    """Return the recipe with one step further up or down."""
    steps = list(recipe.steps)
    steps.insert(max(index + by, 0), steps.pop(index))
    return recipe.with_steps(steps)


def removed(recipe: Recipe, index: int) -> Recipe:
    """Return the recipe without one step."""
    return recipe.with_steps(recipe.steps[:index] + recipe.steps[index + 1 :])
