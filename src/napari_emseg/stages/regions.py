"""Choosing pieces by their shape."""

from typing import Annotated, Literal

import numpy as np

from napari_emseg.stages.declaration import Mask, stage
from napari_emseg.stages.parameters import About, Slider

_NO_LARGEST, _NO_LOWEST = 1_000_000, -50
_AREA = Slider(1, _NO_LARGEST, unit="px²", log=True)
_EULER = Slider(_NO_LOWEST, 1)
_SHARE = Slider(0, 1, 0.01)
_ON_EULER = "The Euler number is 1 less the number of holes."
_ON_SOLIDITY = "Solidity is 1 for a shape without dents or holes, and near 0 for a net."
_ON_ECCENTRICITY = "Eccentricity is 0 for a disc, and near 1 for a line."


def _crossed_limits(
    min_area: int,
    max_area: int,
    min_euler: int,
    max_euler: int,
    min_solidity: float,
    max_solidity: float,
    min_eccentricity: float,
    max_eccentricity: float,
) -> str | None:
    for name, low, high in (
        ("area", min_area, max_area),
        ("Euler number", min_euler, max_euler),
        ("solidity", min_solidity, max_solidity),
        ("eccentricity", min_eccentricity, max_eccentricity),
    ):
        if low > high:
            return f"No piece fits the shape filter: its lowest {name} is above its highest."
    return None


@stage(title="Filter by shape", note=_crossed_limits)
def filter_regions(
    mask: Mask,
    action: Annotated[
        Literal["keep", "remove"],
        About("What happens to the pieces that are within all the limits.", tunable=False),
    ] = "keep",
    among: Annotated[
        Literal["selection", "gaps", "both"],
        About("Gaps are the unselected pieces. Removing one fills it.", "Look at", tunable=False),
    ] = "selection",
    min_area: Annotated[int, _AREA, About("The fewest pixels of a piece.", "Area from")] = 1,
    max_area: Annotated[
        int, _AREA, About("The most pixels of a piece. The slider's end is no limit.", "Area to")
    ] = _NO_LARGEST,
    min_euler: Annotated[
        int, _EULER, About(f"{_ON_EULER} The slider's start is no limit.", "Euler from")
    ] = _NO_LOWEST,
    max_euler: Annotated[int, _EULER, About(_ON_EULER, "Euler to", advanced=True)] = 1,
    min_solidity: Annotated[float, _SHARE, About(_ON_SOLIDITY, "Solidity from")] = 0.0,
    max_solidity: Annotated[float, _SHARE, About(_ON_SOLIDITY, "Solidity to", advanced=True)] = 1.0,
    min_eccentricity: Annotated[
        float, _SHARE, About(_ON_ECCENTRICITY, "Eccentr. from", advanced=True)
    ] = 0.0,
    max_eccentricity: Annotated[float, _SHARE, About(_ON_ECCENTRICITY, "Eccentr. to")] = 1.0,
) -> Mask:
    """Keep or remove pieces by their area, holes, solidity and elongation (eccentricity).

    The last step of CNN-RF. Selected pixels hold together by their corners too, and gaps only by
    their sides. With `both`, gaps and pieces take turns until nothing changes: a ring whose hole
    was filled is then judged as a disc.
    """
    from napari_emseg.geometry.region_shapes import shapes_of

    limits = {
        "area": (min_area, np.inf if max_area == _NO_LARGEST else max_area),
        "euler": (-np.inf if min_euler == _NO_LOWEST else min_euler, max_euler),
        "solidity": (min_solidity, max_solidity),
        "eccentricity": (min_eccentricity, max_eccentricity),
    }
    selected, quiet_turns = among == "selection", 0
    while quiet_turns < (2 if among == "both" else 1):
        shapes = shapes_of(mask if selected else ~mask, corners=selected)
        # An empty mask has no gap. Every other change leaves fewer regions, so the turns end.
        removed = np.full(len(shapes.area), selected or mask.any())
        fits = np.ones_like(removed)
        for name, (low, high) in limits.items():
            fits &= (getattr(shapes, name) >= low) & (getattr(shapes, name) <= high)
        removed &= fits == (action == "remove")
        if removed.any():
            mask, quiet_turns = mask ^ np.append(False, removed).take(shapes.regions), 0
        selected, quiet_turns = not selected, quiet_turns + 1
    return mask
