"""Tune on the first three sections, and print the mean F1 of the others.

python benchmarks/quality_tuning.py [CASE ...] [--seconds N | --trials N] [--seed N]
"""

import argparse

import cv2
import numpy as np
from timing import DATA

import napari_emseg as emseg
from napari_emseg.truth import NOT_STRUCTURE, STRUCTURE, Coverage, Truth

TUNED_ON = 3
STROKE_SHARE = 0.02


def isbi():
    labels = emseg.read(DATA / "isbi2012/labels.tif").sections()
    return emseg.read(DATA / "isbi2012/raw.tif").sections(), labels == 0


def drosophila():
    image, labels = (emseg.read(DATA / "vnc/stack1" / name) for name in ("raw", "membranes"))
    return image.sections()[:, :512, :512], labels.sections()[:, :512, :512] != 0


def dense(membranes, rng):
    return Truth(emseg.Volume(membranes), only=tuple(range(TUNED_ON)))


def scribble(allowed, share, rng):
    """Draw short lines at random, until they cover a share of the section where it is allowed."""
    drawn, starts = np.zeros(allowed.shape, np.uint8), np.argwhere(allowed)[:, ::-1]
    while np.count_nonzero(drawn & allowed) < share * allowed.size:
        start, angle = rng.choice(starts), rng.uniform(0, 2 * np.pi)
        end = start + np.rint(30 * np.array([np.cos(angle), np.sin(angle)])).astype(int)
        cv2.line(drawn, start.tolist(), end.tolist(), 1, 2)
    return drawn.view(bool) & allowed


def as_strokes(membranes, painted):
    labels = np.zeros(membranes.shape, np.uint8)
    labels[:TUNED_ON] = np.where(membranes[:TUNED_ON], STRUCTURE, NOT_STRUCTURE) * painted
    return Truth(emseg.Volume(labels), Coverage.STROKES)


def strokes(membranes, rng):
    """Strokes anywhere, so that most are not membrane."""
    anywhere = np.ones(membranes.shape[1:], bool)
    return as_strokes(membranes, [scribble(anywhere, STROKE_SHARE, rng) for _ in range(TUNED_ON)])


def even_strokes(membranes, rng):
    """As much membrane as not, as people tend to paint."""
    half, sections = STROKE_SHARE / 2, membranes[:TUNED_ON]
    return as_strokes(
        membranes, [scribble(m, half, rng) | scribble(~m, half, rng) for m in sections]
    )


CASES = {
    **{
        f"{stack.__name__}-{labels.__name__}": (stack, labels, "lchf", 1)
        for stack in (isbi, drosophila)
        for labels in (dense, strokes, even_strokes)
    },
    "isbi-ensemble": (isbi, dense, "lchf", 5),
    "isbi-ridges": (isbi, dense, "lchf_ridges", 1),
}


def mean_f1(recipe, image, membranes):
    result = recipe.run(image[TUNED_ON:])
    return emseg.score(result, membranes[TUNED_ON:], measures=["pixels"])["mean_f1"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--trials", type=int)
    parser.add_argument("--seed", type=int, default=0)
    settings = vars(parser.parse_args())
    for name in settings.pop("cases"):
        stack, labels, preset, chains = CASES[name]
        (image, membranes), recipe = stack(), emseg.Recipe.load(preset)
        truth = labels(membranes, np.random.default_rng(settings["seed"]))
        tuned = emseg.tune(recipe, image, truth, chains=chains, **settings)
        before, after = (mean_f1(one, image, membranes) for one in (recipe, tuned.recipe))
        print(f"{name}: {before:.4f} -> {after:.4f} in {tuned.trials} trials")
        print("   ", tuned.summary, *tuned.notes)
        steps = (step for step in tuned.recipe.steps if step.enabled)
        print(
            "   ",
            *(f"{step.use}{list(step.settings.values()) or ''}" for step in steps),
            flush=True,
        )


if __name__ == "__main__":
    main()
