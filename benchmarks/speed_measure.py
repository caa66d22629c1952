"""Measuring against scikit-image, and updating after an edit against measuring again."""

import numpy as np
from scipy import ndimage
from skimage.measure import marching_cubes, mesh_surface_area, regionprops
from timing import DATA, compare, seconds

from napari_emseg import read
from napari_emseg.geometry.measurements import measure, remeasure


def with_scikit_image(labels, image):
    """The same columns but for the length, which takes it far longer."""
    for region in regionprops(labels.data, image.data, spacing=labels.voxel_size):
        mesh = marching_cubes(np.pad(region.image, 1), 0.5, spacing=labels.voxel_size)
        yield region.area, region.centroid, region.intensity_mean, mesh_surface_area(*mesh[:2])


def main():
    image, mask = (read(DATA / f"lucchi_pp/train_{name}.tif") for name in ("raw", "mito"))
    labels = mask.with_data(ndimage.label(mask.data, output=np.uint16)[0])
    ours = seconds(lambda: measure(labels, image), repeats=3)
    theirs = seconds(lambda: list(with_scikit_image(labels, image)), repeats=1, warm=False)
    measured = measure(labels, image)
    compare(f"{len(measured)} mitochondria", ours, "scikit-image", theirs)
    typical = np.argsort(measured.values["voxels"])[len(measured) // 2]
    edit = tuple(slice(middle, middle + 1) for middle in measured.boxes[typical].sum(0) // 2)
    update = seconds(lambda: remeasure(measured, labels, [edit], image))
    compare("update after editing the median object", update, "measuring again", ours)


if __name__ == "__main__":
    main()
