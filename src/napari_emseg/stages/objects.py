"""From a mask to numbered objects."""

from typing import Annotated, Literal, cast

import cv2
import numpy as np

from napari_emseg.stages.declaration import Labels, Mask, stage
from napari_emseg.stages.joining import Survey, number_objects
from napari_emseg.stages.parameters import About, Slider
from napari_emseg.volume import Array


def _join_touching(
    surveys: list[Survey], provisional: bool, connect: str, min_size: int
) -> list[Array]:
    if connect == "2d":
        return number_objects(surveys, [section.overlaps[:0] for section in surveys], min_size)
    # One section cannot tell how large an object is.
    smallest = 1 if provisional else min_size
    return number_objects(surveys, [section.overlaps for section in surveys], smallest)


@stage(title="Number the objects", join=_join_touching)
def objects(
    mask: Mask,
    connect: Annotated[
        Literal["3d", "2d"],
        About("3d joins pieces that touch in neighbouring sections.", tunable=False),
    ] = "3d",
    min_size: Annotated[
        int,
        Slider(1, 10_000_000, unit="voxels", log=True),
        About("Smaller objects are removed.", "Smallest", tunable=False),
    ] = 1,
) -> Labels:
    """Give each connected object its own number and colour.

    Voxels are connected through their faces, not their edges or corners.
    """
    return cast(Array, cv2.connectedComponents(mask.view(np.uint8), connectivity=4)[1])
