"""The tables of the LCHF paper beside ours, on the 30 ISBI 2012 training sections."""

import numpy as np
from timing import DATA

import napari_emseg as emseg
from napari_emseg.recipes.recipe import Step

PAPERS_LEVEL = 104
# The stages before the threshold, and the paper's F1, precision and recall where it gives them.
TABLES = {
    "Filters": {
        ("median",): (0.6569, 0.6265, 0.7281),
        ("gaussian",): (0.6501,),
        ("wiener",): (0.6592,),
        ("mean",): (0.6503,),
        ("laplacian",): (0.3588,),
    },
    "Contrast methods": {
        ("median", "equalize"): (0.6778, 0.5515, 0.8838),
        ("median", "stretch"): (0.6861, 0.6301, 0.7660),
        ("wiener", "clahe"): (0.7091,),
        ("median", "clahe"): (0.7107, 0.6429, 0.7974),
    },
}


def sweep(stages, image, membranes):
    """Return the mean F1, precision and recall at each of the 256 levels.

    Filling grey spots once is the same as filling the holes at every level.
    """
    filled = emseg.Recipe(tuple(Step(use) for use in (*stages, "fill_spots"))).run(image).data
    scores = []
    for section, membrane in zip(filled, membranes, strict=True):
        tp, found = (
            np.bincount(v, minlength=256).cumsum() for v in (section[membrane], section.ravel())
        )
        wanted = membrane.sum()
        scores.append([2 * tp / (found + wanted), tp / np.maximum(found, 1), tp / wanted])
    return np.mean(scores, axis=0).T


def cells(scores):
    return " ".join(f"{score:.4f}" for score in scores).ljust(20)


def main():
    image = emseg.read(DATA / "isbi2012/raw.tif")
    membranes = emseg.read(DATA / "isbi2012/labels.tif").sections() == 0
    print("Each triple is F1, precision and recall, as means over the sections.")
    for title, rows in TABLES.items():
        print(f"\n{title:<18} | {'paper':<20} | {'ours at 104':<20} | ours at the best level")
        for stages, paper in rows.items():
            ours = sweep(stages, image, membranes)
            best = ours[:, 0].argmax()
            print(
                f"{', '.join(stages):<18} | {cells(paper)} | {cells(ours[PAPERS_LEVEL])} | "
                f"{cells(ours[best])} at {best}"
            )
    print(f"\nThreshold sweep after {', '.join(stages)}\n{'level':<18} | {'paper':<20} | ours")
    for level in sorted({*range(PAPERS_LEVEL - 40, PAPERS_LEVEL + 41, 10), best}):
        print(
            f"{level:<18} | {cells(paper if level == PAPERS_LEVEL else ())} | {cells(ours[level])}"
        )
    preset = emseg.score(emseg.Recipe.load("lchf").run(image), membranes, measures=["pixels"])
    print("\nThe lchf preset:", cells(preset[f"mean_{n}"] for n in ("f1", "precision", "recall")))
    print(f"Calling every pixel membrane gives F1 {ours[255, 0]:.4f}.")


if __name__ == "__main__":
    main()
