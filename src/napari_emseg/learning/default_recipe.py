"""The recipe that a newly trained U-Net carries, as TOML."""

from __future__ import annotations

import tomllib

import tomli_w

from napari_emseg.learning.architectures import UNetLayout
from napari_emseg.learning.ensembles import members
from napari_emseg.learning.model_file import Model

_RECIPE = """format = 1

[[stage]]
use = "model"
file = ""
views = "{views}"

[[stage]]
use = "median_z"
enabled = {median}
size = 5

[[stage]]
use = "threshold"
level = 0.5
"""


def default_recipe(model: Model, layout: UNetLayout, start: Model | None) -> str:
    """Keep a recipe that was made for the starting model, and else fit ours to these sections."""
    views = 8 if layout.fold > 1 else 1  # the published networks would stall the preview
    plain, with_median = (_RECIPE.format(views=views, median=on) for on in ("false", "true"))
    if start and start.recipe not in ("", plain, with_median):
        # Views steady a lone network as the other networks did before fine-tuning dropped them.
        is_left_alone = len(members(model)) < len(members(start))
        return _with_views(start.recipe, views) if is_left_alone else start.recipe
    # Where the network can skip sections, the structure outlasts five of them.
    return with_median if model.sampling.context and model.sampling.section_step >= 3 else plain


def _with_views(recipe: str, views: int) -> str:
    """Give the model's own stage so many views, unless the recipe sets them."""
    try:
        table = tomllib.loads(recipe)
        for stage in table["stage"]:
            if stage["use"] == "model" and not stage.get("file"):
                stage.setdefault("views", str(views))
    except (ValueError, KeyError, TypeError, RecursionError):
        return recipe  # its fault is named when it is loaded, and must not cost the training
    return tomli_w.dumps(table)
