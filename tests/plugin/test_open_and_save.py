from fnmatch import fnmatch

import mrcfile
import npe2
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Image, Labels
from napari.layers._source import layer_source
from napari.plugins import _initialize_plugins

from napari_emseg import Volume, read, write
from napari_emseg.formats import files
from napari_emseg.plugin.layers import PLUGIN, voxel_size_of

GREY = np.random.default_rng(0).integers(0, 255, (5, 20, 30), np.uint8)
MASK = np.zeros_like(GREY)
MASK[1:3, 2:8, 4:12] = 7


@pytest.fixture
def viewer(qapp):
    _initialize_plugins()
    return ViewerModel()


def test_the_manifest_offers_every_format():
    manifest = npe2.PluginManifest.from_distribution(PLUGIN)
    manifest.validate_imports()
    patterns = [p for reader in manifest.contributions.readers for p in reader.filename_patterns]
    for suffix in *files.OPENERS, *files.MODEL_SUFFIXES, ".map.gz":
        assert any(fnmatch(f"a{suffix}", pattern) for pattern in patterns), suffix


@pytest.mark.parametrize("suffix", [".TIF", ".mrc", ".zarr"])
def test_images_and_labels_open_as_such_and_save_in_place(viewer, tmp_path, suffix):
    for values, kind in (GREY, Image), (MASK, Labels):
        write(path := tmp_path / f"{kind.__name__}{suffix}", Volume(values, (50, 4, 4), (1, 2, 3)))
        (layer,) = viewer.open(path, plugin=PLUGIN)
        assert (type(layer), layer.name) == (kind, kind.__name__)
        assert voxel_size_of(layer) == (50, 4, 4)
        layer.save(str(saved := tmp_path / f"saved{suffix.lower()}"), plugin=PLUGIN)
        assert np.array_equal(read(saved).data, values)
        assert (read(saved).voxel_size, read(saved).origin) == ((50, 4, 4), (1, 2, 3))
    layer.paint((4, 15, 15), 9)
    assert layer.data[4, 15, 15] == 9
    assert read(path).data[4, 15, 15] == (9 if suffix == ".zarr" else 0)


def test_folders_several_files_and_channels(viewer, tmp_path):
    (folder := tmp_path / "run 1.5").mkdir()
    paths = [folder / f"s{5 * z}.tif" for z in range(5)]
    for path, section in zip(paths, GREY, strict=True):
        tifffile.imwrite(path, section)
    for source in folder, sorted(paths):
        (layer,) = viewer.open(source, stack=source != folder, plugin=PLUGIN)
        assert np.array_equal(layer.data, GREY)
        assert layer.name.startswith("run 1.5")
    tifffile.imwrite(tmp_path / "c.ome.tif", [GREY, ~GREY], metadata={"axes": "CZYX"})
    first, second = viewer.open(tmp_path / "c.ome.tif", plugin=PLUGIN)
    assert (first.name, second.visible) == ("c channel 0", False)
    assert np.array_equal(second.data, ~GREY)


def test_a_bad_file_gives_one_sentence(viewer, tmp_path, errors):
    (tmp_path / "a.mrc").write_bytes(b"\0" * 50)
    assert viewer.open(tmp_path / "a.mrc", plugin=None) == []
    assert "a.mrc is truncated" in errors.pop()


def test_a_large_stack_stays_on_disk_and_can_be_saved_over(viewer, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "LARGEST_LOADED", 100)
    write(path := tmp_path / "a.mrc", GREY)
    (layer,) = viewer.open(path, plugin=None)
    assert not isinstance(layer.data, np.ndarray)
    viewer.dims.order = 1, 0, 2
    viewer.dims.ndisplay = 3
    layer.save(str(path))
    assert np.array_equal(layer.data[3], GREY[3])


def test_a_layer_that_another_plugin_read_from_mrc_lands_the_right_way_up(viewer, tmp_path):
    write(path := tmp_path / "a.mrc", Volume(MASK, (50, 4, 4), (1, 2, 3)))
    with layer_source(path=str(path), reader_plugin="another"):
        layer = viewer.add_labels(np.array(mrcfile.read(path)))
    for name in "b.mrc", "b.tif":
        layer.save(str(tmp_path / name), plugin=PLUGIN)
        saved = read(tmp_path / name)
        assert np.array_equal(saved.data, MASK)
        assert (saved.voxel_size, saved.origin) == ((50, 4, 4), (1, 2, 3))


def test_a_colour_layer_is_saved_as_grey(viewer, tmp_path):
    viewer.add_image(np.stack([GREY] * 3, -1), rgb=True).save(str(tmp_path / "a.mrc"))
    assert np.array_equal(read(tmp_path / "a.mrc").data, GREY)
