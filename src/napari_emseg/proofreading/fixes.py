"""The correction that a suspect most often needs."""

from __future__ import annotations

import numpy as np

from napari_emseg.errors import EmsegError
from napari_emseg.proofreading.confidence import Confidence
from napari_emseg.proofreading.edits import Edit, trimmed
from napari_emseg.proofreading.findings import Reason
from napari_emseg.proofreading.objects import Objects
from napari_emseg.proofreading.suspects import Suspect
from napari_emseg.proofreading.tools.adding import add
from napari_emseg.proofreading.tools.interpolating import interpolate
from napari_emseg.proofreading.tools.splitting import split_by_seeds
from napari_emseg.volume import Volume

FIXES = {
    Reason.UNSURE: "Delete it",
    Reason.LONE: "Delete it",
    Reason.MISS: "Add it",
    Reason.GAP: "Fill the gap",
    Reason.NECK: "Split it",
}


def fix(
    objects: Objects, suspect: Suspect, image: Volume | None, confidence: Confidence | None
) -> Edit:
    """Return the usual correction. A deletion is limited to the suspect sections."""
    finding = suspect.main
    match finding.reason:
        case Reason.UNSURE | Reason.LONE:
            found = objects.at(finding.point, whole=True)
            doubted = np.zeros(found.mask.shape, bool)
            sides = zip(suspect.box, found.box, strict=True)
            doubted[*(slice(max(a.start - b.start, 0), a.stop - b.start) for a, b in sides)] = True
            return trimmed(found.box, found.mask & doubted, 0)
        case Reason.MISS:
            return add(objects, finding.point, True, image, confidence)
        case Reason.GAP:
            return interpolate(objects, finding.point)
        case Reason.NECK:
            return split_by_seeds(objects, list(finding.seeds), True, image)
    raise EmsegError("This suspect has no usual fix. Compare the sections, and pick a tool.")
