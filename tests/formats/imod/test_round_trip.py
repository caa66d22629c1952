import tracemalloc
from dataclasses import replace

import imodmodel
import mrcfile
import numpy as np
import pytest
import trimesh

from napari_emseg.errors import Cancelled, EmsegError, EmsegWarning, FormatError
from napari_emseg.formats import spill
from napari_emseg.formats.exporting import export
from napari_emseg.formats.files import read, write
from napari_emseg.formats.imod import layout
from napari_emseg.formats.imod.codec import read_model, write_model
from napari_emseg.formats.imod.export import Options
from napari_emseg.formats.imod.importing import read_labels, read_scene
from napari_emseg.formats.imod.records import StoredObject, new_object_head
from napari_emseg.formats.imod.summary import describe
from napari_emseg.formats.labels import Labelled
from napari_emseg.formats.lazy import LazyStack
from napari_emseg.geometry import painting
from napari_emseg.geometry.contours import Contour, Drawing
from napari_emseg.geometry.figures import Figure, Line
from napari_emseg.volume import Volume

SQUARE = np.array([[1.5, 1.5], [1.5, 5.5], [5.5, 5.5], [5.5, 1.5]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "модель, 1.mod"


@pytest.mark.parametrize(
    ("values", "dtype"),
    [([0, 1], bool), ([0, 255, 3], "u1"), ([0, 300, 9], ">u2"), ([0, -4, 70_000, 2**40], "f8")],
)
def test_noisy_labels_come_back_with_their_values(path, values, dtype, monkeypatch):
    monkeypatch.setattr(spill, "_BATCH_WORDS", 5000)
    data = np.random.default_rng(0).choice(values, (6, 21, 30)).astype(dtype)
    volume = Volume(data, (50, 4.6, 4.6), (1, -2, 3.5), (90, 0, 0))
    write(path, volume)
    back = read(path)
    assert np.array_equal(back.data, data)
    assert (back.voxel_size, back.origin, back.tilt) == ((50, 4.6, 4.6), (1, -2, 3.5), (90, 0, 0))
    assert [one["label"] for one in describe(path)["objects"]] == sorted(set(values) - {0})
    assert list(path.parent.iterdir()) == [path]


def test_another_reader_finds_the_points_names_and_registration(path, labels):
    source = Labelled(labels, {300: "ядро " * 20}, lambda _: (1, 0.5, 0), only={300})
    export(path, [source], labels)
    model = imodmodel.ImodModel.from_file(path)
    (box,) = model.objects
    assert (box.header.red, box.header.green, box.header.blue) == (1, 0.5, 0)
    assert describe(path)["objects"][0]["name"] == ("ядро " * 7).rstrip() + " "
    points = np.concatenate([one.points for one in box.contours])
    assert [*points.min(axis=0), *points.max(axis=0)] == [30, 4, 2, 36, 10, 5]
    assert (model.minx.cscale, model.minx.ctrans) == ((20, 20, 60), (-1000, 400, -300))
    assert (model.header.pixelsize, model.header.units, model.header.zscale) == (2, -9, 3)


def test_an_unknown_voxel_size_is_not_made_up(path, labels):
    write(path, labels.data)
    assert read_model(path).chunk(b"MINX") is None
    assert read(path).voxel_size is None
    assert np.array_equal(read(path, like=labels).data, labels.data)


def test_a_mesh_is_solid_at_once_and_its_normals_allow_for_thick_sections(path, labels):
    export(path, [Labelled(labels)], labels, Options(mesh=True))
    assert np.array_equal(read(path).data, labels.data)
    for stored, label in zip(read_model(path).objects, (2, 7, 300), strict=True):
        (mesh,) = stored.meshes
        assert stored.head["flags"] == 0xD00
        assert mesh.commands[[0, -2, -1]].tolist() == [-25, -22, -1]
        vertices, faces = mesh.vectors[::2] * (1, 1, 3), mesh.commands[1:-2].reshape(-1, 3) // 2
        solid = trimesh.Trimesh(vertices, faces, process=False)
        assert solid.is_volume
        assert solid.volume == pytest.approx(3 * (labels.data == label).sum(), rel=0.02)
        assert np.median((solid.vertex_normals * mesh.vectors[1::2]).sum(axis=1)) > 0.99


def test_a_drawing_keeps_its_groups_names_and_open_contours(path, labels):
    contours = [Contour(SQUARE, 1, True, 4), Contour(SQUARE, 2, False, 4)]
    drawing = Drawing.on(labels, [Contour(SQUARE, 3, False, 9), *contours], {9: "tube"})
    export(path, [Labelled(drawing)], drawing, Options(mesh=True))
    mixed, tube = read_scene(path).figures
    assert (mixed.kind, [line.closed for line in mixed.lines]) == ("closed", [True, False])
    assert (tube.name, tube.kind, tube.label, tube.meshes) == ("tube", "open", 9, [])
    assert np.array_equal(tube.lines[0].points[:, 1:], SQUARE)
    assert len(mixed.meshes) == 1
    assert (read(path).data == 4).sum(axis=(1, 2)).tolist() == [0, 16, 0, 0, 0, 0, 0, 0]
    drawn = read_labels(path, line_width=1).data
    assert (drawn == 9).sum() == (drawn[3] == 9).sum() == 13


def test_centres_give_one_line_through_each_label(path, labels):
    export(path, [Labelled(labels, only={300})], labels, Options(centres=True))
    (track,) = read_scene(path).figures
    assert track.kind == "open"
    assert track.lines[0].points.tolist() == [[z, 28.5, 32.5] for z in range(2, 6)]
    with pytest.warns(EmsegWarning, match="no closed contours"):
        assert not read(path).data.any()


def test_spheres_have_their_radius_in_pixels(path, labels):
    line = Line(np.array([[4.0, 14, 16], [1, 30, 40]]), radii=np.array([9, 0.1]))
    export(path, [Figure("vesicles", (1, 0, 0), "scattered", [line])], labels)
    (spheres,) = imodmodel.ImodModel.from_file(path).objects
    assert spheres.header.flags.scattered
    assert spheres.contours[0].point_sizes == pytest.approx([9, 0.1])
    painted = read_labels(path, balls=True).data
    assert painted[1, 30, 40]
    assert painted.sum() * 3 == pytest.approx(4 / 3 * np.pi * 9**3, rel=0.05)


def test_objects_added_in_imod_get_a_label_of_their_own(path, labels):
    write(path, labels)
    model = read_model(path)
    model.objects[1:1] = [StoredObject(new_object_head()), StoredObject(new_object_head())]
    write_model(path, model)
    assert [figure.label for figure in read_scene(path).figures] == [2, 6, 3, 7, 300]
    model.objects[0].head["note"] = b"EMSEG2:..."
    write_model(path, model)
    with pytest.raises(FormatError, match="newer"):
        read(path)


def test_a_model_lands_on_binned_and_cropped_images(path, labels):
    fine = Volume(labels.data.repeat(2, 0).repeat(2, 1).repeat(2, 2), (3, 1, 1), labels.origin)
    write(path, labels)
    on_fine = read(path, like=fine)
    assert on_fine.voxel_size == (3, 1, 1)
    assert (on_fine.data == fine.data).mean() > 0.99
    assert np.array_equal(on_fine.data[::2], on_fine.data[1::2])
    crop = replace(labels, data=labels.data[2:, :-5, 10:], origin=(42, -30, 120))
    assert np.array_equal(read(path, like=crop).data, crop.data)
    write(path, fine, overwrite=True)
    assert np.array_equal(read(path, like=labels).data, labels.data)
    with pytest.warns(EmsegWarning, match="differ only in binning"):
        assert np.array_equal(read(path, like=Volume(labels.data)).data, labels.data)


def test_a_copy_that_lost_its_place_still_gets_the_model(path, labels):
    write(path, replace(labels, tilt=(90, 0, 0)))
    for size in None, labels.voxel_size, (50, 4, 4):
        assert np.array_equal(read(path, like=Volume(labels.data, size)).data, labels.data)
    with pytest.warns(EmsegWarning, match="lies outside the image"):
        read(path, like=Volume(labels.data[:3], labels.voxel_size, (9e3, 0, 0)))


def test_large_labels_are_painted_as_they_are_read(path, labels, monkeypatch):
    monkeypatch.setattr(painting, "IN_MEMORY", 0)
    write(path, labels)
    assert not isinstance(read(path).data, np.ndarray)
    assert np.array_equal(read(path).sections(), labels.data)


def test_contours_drawn_from_the_side_are_filled(path, labels):
    write(path, labels)
    model = read_model(path)
    model.head["flags"] |= layout.SWAPPED_YZ
    for stored in model.objects:
        for contour in stored.contours:
            contour.points = contour.points - (0, 0.5, 0)  # z has no half a pixel
    write_model(path, model)
    turned = labels.data[:, ::-1].swapaxes(0, 1)[:, ::-1]
    assert np.array_equal(read(path).sections(), turned)


@pytest.mark.parametrize("name", ["shell_holes", "shell_mesh23", "shell_flipped"])
def test_the_shells_import_to_their_mask(data, name):
    path, mask = data / f"imod/{name}.mod", read(data / "imod/shell_mask.mrc")
    for like in None, mask:
        labels = read(path, like=like)
        assert np.array_equal(labels.data, mask.data != 0)
        assert (labels.voxel_size, labels.origin) == (mask.voxel_size, mask.origin)
    (mesh,), (plain,) = (
        read_scene(one).figures[0].meshes for one in (path, data / "imod/shell_holes.mod")
    )
    assert np.allclose(mesh.vertices[mesh.faces].mean(1), plain.vertices[plain.faces].mean(1))


def test_memory_does_not_grow_with_the_stack(path, monkeypatch):
    monkeypatch.setattr(spill, "_BATCH_WORDS", 1 << 16)
    monkeypatch.setattr("napari_emseg.formats.lazy._SLAB_BYTES", 1)
    noise = (np.random.default_rng(0).random((100, 100)) < 0.3).astype(np.uint8)
    write(path, noise)
    tracemalloc.start()
    try:
        stack = LazyStack((300, 100, 100), noise.dtype, lambda z, rows: noise[rows] * (z % 3 + 1))
        write(path, stack, overwrite=True)
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 10
    finally:
        tracemalloc.stop()


def test_a_failed_or_cancelled_export_leaves_the_old_file(path, labels):
    def cancel(share):
        if share > 0.5:
            raise Cancelled

    path.write_bytes(b"old")
    with pytest.raises(Cancelled):
        export(
            path, [Labelled(labels)], labels, Options(mesh=True), overwrite=True, progress=cancel
        )
    for value in 0.5, np.nan:
        with pytest.raises(EmsegError, match="not labels"):
            write(path, np.full((3, 3), value), overwrite=True)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]


def painted_by_imod(imod, model, image):
    reference, painted = model.with_name("reference.mrc"), model.with_name("painted.mrc")
    with mrcfile.new(reference, np.zeros(image.shape, np.int16), overwrite=True) as file:
        file.voxel_size = tuple(10 * length for length in image.voxel_size[::-1])
        file.header.origin = tuple(10 * length for length in image.origin[::-1])
    imod("imodmop", "-mask", 1, model, reference, painted)
    return mrcfile.read(painted)[:, ::-1] != 0


def test_imodmop_paints_the_same_voxels_also_on_a_crop(imod, tmp_path, labels):
    path = tmp_path / "a.mod"
    labels.data[0] = np.random.default_rng(0).random(labels.shape[1:]) < 0.5
    export(path, [Labelled(labels)], labels, Options(mesh=True))
    assert np.array_equal(painted_by_imod(imod, path, labels), labels.data != 0)
    crop = replace(labels, data=labels.data[2:, :-5, 10:], origin=(42, -30, 120))
    assert np.array_equal(painted_by_imod(imod, path, crop), crop.data != 0)


def test_imod_reads_our_objects_and_keeps_their_labels(imod, tmp_path, labels):
    export(tmp_path / "a.mod", [Labelled(labels, {7: "shell"})], labels, Options(mesh=True))
    dump = imod("imodinfo", "-a", tmp_path / "a.mod")
    assert "name shell" in dump
    assert dump.count("\nmesh 0 ") == 3
    imod("imodtrans", tmp_path / "a.mod", tmp_path / "saved.mod")
    assert np.array_equal(read(tmp_path / "saved.mod").data, labels.data)


def test_we_register_a_model_as_imod_does(imod, tmp_path, labels):
    write(tmp_path / "a.mod", replace(labels, tilt=(90, 0, 10)))
    other = Volume(np.zeros((5, 20, 30), np.uint8), (12, 4, 4), (7, -20, 90), (20, 35, -50))
    write(tmp_path / "other.mrc", other)
    imod("imodtrans", "-i", tmp_path / "other.mrc", tmp_path / "a.mod", tmp_path / "b.mod")
    x, y, z = read_model(tmp_path / "b.mod").objects[0].contours[0].points.T
    ours = read_scene(tmp_path / "a.mod", other).figures[0].lines[0].points
    assert np.allclose(ours, np.column_stack([z, 19.5 - y, x - 0.5]), atol=0.01)


def test_point2model_reads_our_text(imod, tmp_path, labels):
    export(tmp_path / "a.txt", [Labelled(labels)], labels)
    write(tmp_path / "a.mrc", labels)
    imod("point2model", "-image", tmp_path / "a.mrc", tmp_path / "a.txt", tmp_path / "a.mod")
    numbered = np.searchsorted([0, 2, 7, 300], labels.data)
    assert np.array_equal(read(tmp_path / "a.mod", like=labels).data, numbered)
