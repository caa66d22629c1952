import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.special import elliprg
from skimage.measure import regionprops

from napari_emseg import EmsegError, Volume
from napari_emseg.geometry import measurements
from napari_emseg.geometry.contours import Contour, Drawing
from napari_emseg.geometry.measurements import measure, measure_lines, point_inside, remeasure


def ellipsoid(radii, spacing, turn=0.0):
    reach = max(radii) + 2 * max(spacing)
    z, y, x = np.meshgrid(*(np.arange(0.3 - reach, reach, s) for s in spacing), indexing="ij")
    z, x = z * np.cos(turn) + x * np.sin(turn), x * np.cos(turn) - z * np.sin(turn)
    return Volume((z / radii[0]) ** 2 + (y / radii[1]) ** 2 + (x / radii[2]) ** 2 <= 1, spacing)


def boxes(count=25, shape=(9, 50, 60), seed=0):
    random, labels = np.random.default_rng(seed), np.zeros(shape, np.uint16)
    for label in range(1, count + 1):
        labels[tuple(slice(at := random.integers(n), at + n // 4) for n in shape)] = label * 3
    return labels


def assert_same(a, b):
    assert np.array_equal(a.labels, b.labels)
    assert np.array_equal(a.boxes, b.boxes)
    assert a.values.keys() == b.values.keys()
    for key in a.values:
        assert np.allclose(a.values[key], b.values[key]), key


@pytest.mark.parametrize("spacing", [(1, 1, 1), (3, 1, 1), (1, 1, 3)])
@pytest.mark.parametrize("radius", [12, 20, 30])
def test_a_sphere(radius, spacing):
    values = measure(ellipsoid((radius,) * 3, spacing)).values
    assert values["volume"] == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.02)
    assert values["surface"] == pytest.approx(4 * np.pi * radius**2, rel=0.03)
    assert 0.98 < values["sphericity"] <= 1
    assert values["length"] == pytest.approx(2 * radius, abs=max(spacing))


@pytest.mark.parametrize("radii", [(12, 12, 40), (8, 35, 35)])
@pytest.mark.parametrize("turn", [0, 0.7, np.pi / 2])
def test_rods_and_discs_in_thick_sections(radii, turn):
    values = measure(ellipsoid(radii, (3, 1, 1), turn)).values
    surface = 4 * np.pi * np.prod(radii) * elliprg(*(1 / np.square(radii)))
    assert values["surface"] == pytest.approx(surface, rel=0.04)
    assert values["length"] == pytest.approx(2 * max(radii), abs=3)


def test_it_agrees_with_scikit_image(monkeypatch):
    monkeypatch.setattr(measurements, "_SLAB_VOXELS", 7000)
    labels, spacing = boxes(), (5.0, 2.0, 3.0)
    image = np.random.default_rng(1).integers(0, 255, labels.shape, np.uint8)
    measured = measure(Volume(labels, spacing), Volume(image))
    regions, values = regionprops(labels, image, spacing=spacing), measured.values
    assert measured.labels.tolist() == [region.label for region in regions]
    assert measured.volume_fraction == pytest.approx((labels > 0).mean())
    for row, region in enumerate(regions):
        assert values["volume"][row] == pytest.approx(region.area)
        assert values["mean_intensity"][row] == pytest.approx(region.intensity_mean)
        assert [values[f"centroid_{a}"][row] for a in "zyx"] == pytest.approx(region.centroid)
        assert tuple(measured.boxes[row].ravel()) == region.bbox
        extent = np.multiply(region.image.shape, spacing)
        assert [values[f"extent_{a}"][row] for a in "zyx"] == extent.tolist()
        longest = max(pdist(region.coords * spacing).max(initial=0), *extent)
        assert values["length"][row] == pytest.approx(longest, rel=0.02)
        alone = measure(Volume(labels == region.label, spacing))
        assert values["surface"][row] == pytest.approx(alone.values["surface"][0])


def test_updating_gives_what_measuring_again_does():
    labels, random = boxes(), np.random.default_rng(2)
    volume, image = Volume(labels, (3, 1, 1)), Volume(random.random(labels.shape))
    measured = measure(volume, image)
    for _ in range(25):
        edits = [tuple(slice(at := random.integers(n), at + n // 3) for n in labels.shape)]
        labels[edits[0]] = random.choice([0, 0, 3, 6, random.integers(100)])
        measured = remeasure(measured, volume, edits, image)
        assert_same(measured, measure(volume, image))
    labels[:] = 0
    assert len(remeasure(measured, volume, [(slice(None),) * 3], image)) == 0


def test_an_update_reads_only_around_the_edit():
    class Counted:
        shape, dtype, read = (20, 200, 200), np.dtype("u1"), 0

        def __getitem__(self, key):
            self.read += labels[key].size
            return labels[key]

    labels = np.zeros(Counted.shape, "u1")
    labels[1:4, 5:15, 5:15], labels[10:, 100:, 100:] = 1, 2
    before, counted = measure(Volume(labels)), Counted()
    labels[box := np.s_[2:3, 10:20, 10:20]] = 1
    assert_same(remeasure(before, Volume(counted), [box]), measure(Volume(labels)))
    assert counted.read < 1000


def test_one_section_has_area_and_perimeter():
    y, x = np.ogrid[-40:40, -40:40]
    values = measure(Volume(y**2 + x**2 < 30**2, (500, 2, 2))).values
    assert values["area"] == pytest.approx(np.pi * 60**2, rel=0.01)
    assert values["perimeter"] == pytest.approx(2 * np.pi * 60, rel=0.01)
    assert values["length"] == pytest.approx(120, rel=0.02)
    assert values["touches_border"] == 0


def test_odd_values():
    huge = np.array([[[0, 2**63 + 5, 7, 7]]], np.uint64)
    measured = measure(Volume(huge), Volume(np.array([[[1, np.nan, np.nan, 4]]], ">f4")))
    assert measured.labels.tolist() == [7, 2**63 + 5]
    assert np.array_equal(measured.values["mean_intensity"], [4, np.nan], equal_nan=True)
    assert measure(Volume(boxes().astype(">f4"))).labels.tolist() == np.unique(boxes())[1:].tolist()
    assert measure(Volume(np.zeros((2, 3, 4), int))).volume_fraction == 0
    with pytest.raises(EmsegError, match="not labels"):
        measure(Volume(boxes() / 7))
    with pytest.raises(EmsegError, match="shape"):
        measure(Volume(boxes()), Volume(huge))


def test_the_point_to_show_is_inside_a_hollow_object():
    labels = np.zeros((7, 20, 20), np.uint8)
    labels[:, 2:18, 2:18] = 4
    labels[:, 4:16, 4:16] = labels[3] = 0
    assert labels[tuple(point_inside(measure(Volume(labels)), 0, Volume(labels)))] == 4


def test_lines_have_a_length_and_a_ribbon():
    square = np.array([[1, 1], [1, 11], [11, 11], [11, 1]], float)
    contours = [
        Contour(square, 0, True, 2),
        Contour(square, 1, False, 2),
        Contour(square[:2], 1, False, 5),
    ]
    measured = measure_lines(Drawing.on(Volume(np.zeros((2, 20, 20)), (10, 2, 2)), contours))
    assert measured.labels.tolist() == [2, 5]
    assert measured.values["contour_length"].tolist() == [140, 20]
    assert measured.values["surface"].tolist() == [1400, 200]


def test_memory_does_not_grow_with_the_sections(monkeypatch):
    monkeypatch.setattr(measurements, "_SLAB_VOXELS", 20_000)
    section, peaks = boxes()[4].repeat(3, 0).repeat(3, 1), []
    measure(Volume(section))  # loads the kernels
    for depth in 10, 200:
        tracemalloc.start()
        measure(Volume(np.broadcast_to(section, (depth, *section.shape))))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]
