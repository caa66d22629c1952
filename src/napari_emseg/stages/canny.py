"""Edge detectors."""

from typing import Annotated, cast

import cv2
import numpy as np

from napari_emseg.stages.declaration import Grey, Mask, stage
from napari_emseg.stages.parameters import About, Slider
from napari_emseg.volume import Array


def _gradients(values: Array) -> list[Array]:
    return [
        cv2.Sobel(values, cv2.CV_32F, *order, borderType=cv2.BORDER_REFLECT)
        for order in ((1, 0), (0, 1))
    ]


@stage(title="Find edges (Canny)")
def canny(
    image: Grey | Mask,
    sigma: Annotated[
        float, Slider(0.3, 8, 0.1, "px"), About("Blur before edges are sought.", "Blur")
    ] = 1.4,
    low: Annotated[
        float,
        Slider(0.01, 1, 0.01),
        About("An edge goes on while it is this strong, as a share of the strongest.", "Weak"),
    ] = 0.1,
    high: Annotated[
        float,
        Slider(0.01, 1, 0.01),
        About("An edge starts where it is this strong, as a share of the strongest.", "Strong"),
    ] = 0.2,
) -> Mask:
    """Find edges as lines one pixel wide."""
    values = image.astype(np.float32)
    dx, dy = _gradients(cv2.GaussianBlur(values, (0, 0), sigma, borderType=cv2.BORDER_REFLECT))
    strongest = float(cv2.magnitude(dx, dy).max())
    if strongest < 1e-3:
        return np.zeros(image.shape, bool)
    full = 16_000  # OpenCV takes 16-bit gradients
    dx, dy = (np.rint(part * (full / strongest)).astype(np.int16) for part in (dx, dy))
    return cast(Array, cv2.Canny(dx, dy, low * full, high * full, L2gradient=True) > 0)
