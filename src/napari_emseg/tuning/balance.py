"""Making up for strokes that are no fair sample of the picture.

People paint about as much structure as not, though membranes fill a fifth of a section. Scored as
they are, such strokes would reward a mask that is far too thick.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from napari_emseg.metrics.pixels import Counts, count
from napari_emseg.tuning.sample import Part
from napari_emseg.volume import Array

_FAIR = 1.3  # the factor within which a mask selects as much of fair strokes as of the picture
_TELLING = 0.2  # by how much a mask must prefer structure strokes to say anything


def pooled(masks: list[Array], parts: list[Part]) -> Counts:
    """Count a mask for each part."""
    each = (count(m, p.structure, p.counted) for m, p in zip(masks, parts, strict=True))
    return sum(each, Counts())


def structure_share(attempts: Iterable[list[Array]], parts: list[Part]) -> float | None:
    """Estimate how much of the picture is structure, or return None if the strokes show that.

    A mask selects share * hits + (1 - share) * false alarms of the picture. Strokes avoid the
    hardest pixels, which inflates the share found so; hence the least of the good masks' is taken.
    """
    hits, alarms, selected = np.array([_rates(masks, parts) for masks in attempts]).T
    skill = hits - alarms
    if skill.max() < _TELLING:
        return None
    good = skill > 0.75 * skill.max()
    share = float(((selected - alarms)[good] / skill[good]).min())
    painted = pooled([part.structure for part in parts], parts)
    of_strokes = alarms + skill * painted.tp / painted.total
    fair = 1 / _FAIR < np.median(of_strokes[good] / selected[good]) < _FAIR
    return share if 0 < share < 1 and not fair else None


def reweighted(masks: list[Array], parts: list[Part], share: float) -> Counts:
    """Estimate the counts of the whole picture, in which the structure has the given share."""
    hits, alarms, selected = _rates(masks, parts)
    tp = share * hits
    # The strokes tell of false positives, and so does an area larger than the hits explain.
    fp = min(((1 - share) * alarms + max(selected - tp, 0)) / 2, 1 - share)
    return Counts(*(round(part * 1e9) for part in (tp, fp, share - tp, 1 - share - fp)))


def _rates(masks: list[Array], parts: list[Part]) -> tuple[float, float, float]:
    """Return the share that is selected of the structure, of the rest, and of the picture."""
    counts = pooled(masks, parts)
    selected = sum(np.count_nonzero(m & p.inside) for m, p in zip(masks, parts, strict=True))
    pixels = sum(np.count_nonzero(part.inside) for part in parts)
    return counts.recall, 1 - counts.background.recall, float(selected / pixels)
