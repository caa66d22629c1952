import numpy as np
import pytest
import tifffile

from napari_emseg import EmsegWarning, Volume, read, write
from napari_emseg.errors import FormatError
from napari_emseg.formats import tiff

STACK = np.random.default_rng(0).integers(0, 250, (5, 32, 48)).astype(np.uint16)


@pytest.fixture
def saved(tmp_path):
    def save(values, **options):
        tifffile.imwrite(tmp_path / "a.tif", values, **options)
        return tmp_path / "a.tif"

    return save


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None},
        {"bigtiff": True, "byteorder": ">"},
        {"compression": "lzw", "predictor": True, "rowsperstrip": 8},
        {"compression": "zstd", "tile": (16, 16), "byteorder": ">"},
        {"volumetric": True, "tile": (2, 16, 16)},
        {"volumetric": True},
        {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}},
        {"imagej": True, "compression": "zlib", "metadata": {"axes": "TYX"}},
        {"ome": True, "metadata": {"axes": "ZYX"}},
    ],
)
def test_flavours(saved, options):
    volume = read(saved(STACK, **options))
    assert np.array_equal(volume.data, STACK)
    assert volume.voxel_size is None


def test_stacks_that_scripts_saved_carelessly(saved, tmp_path):
    assert np.array_equal(read(saved(STACK[:3], photometric="rgb", planarconfig=2)).data, STACK[:3])
    long = np.concatenate([STACK, STACK])
    assert np.array_equal(read(saved(long, imagej=True)).data, long)
    assert np.array_equal(read(saved(STACK[None, :, None])).data, STACK)
    assert np.array_equal(read(saved(STACK[..., None], photometric="minisblack")).data, STACK)
    assert np.array_equal(read(saved(STACK > 99)).data, STACK > 99)
    for section in STACK:
        tifffile.imwrite(tmp_path / "appended.tif", section, append=True)
    assert np.array_equal(read(tmp_path / "appended.tif").data, STACK)
    tifffile.imwrite(tmp_path / "appended.tif", STACK[0, 1:], append=True)
    with pytest.warns(EmsegWarning, match="several images"):
        read(tmp_path / "appended.tif")


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_colour_is_grey_and_channels_are_picked(saved, compression):
    options = {"compression": compression, "photometric": "rgb"}
    for count in 3, 4:
        assert np.array_equal(read(saved(np.stack([STACK] * count, -1), **options)).data, STACK)
    planes = np.stack([STACK] * 3, 1)
    assert np.array_equal(read(saved(planes, planarconfig=2, **options)).data, STACK)
    three = np.stack([STACK, STACK + 1, STACK + 2], -1)
    assert np.array_equal(read(saved(three, **options), channel=1).data, STACK + 1)
    options = {"compression": compression, "imagej": True}
    path = saved(np.moveaxis(three, -1, 1), metadata={"axes": "ZCYX"}, **options)
    assert np.array_equal(read(path, channel=2).data, STACK + 2)
    for channel, message in (None, "3 channels.*--channel"), (3, "no channel 3"):
        with pytest.raises(FormatError, match=message):
            read(path, channel=channel)
    with pytest.raises(FormatError, match="several stacks"):
        read(saved(np.stack([STACK] * 2), metadata={"axes": "TZYX"}, **options))


@pytest.mark.parametrize(
    ("options", "pixel"),
    [
        ({"imagej": True, "resolution": (200, 200), "metadata": {"unit": "\\u00B5m"}}, 5),
        ({"imagej": True, "resolution": (0.05, 0.05), "metadata": {"unit": "\\u00C5"}}, 2),
        ({"imagej": True, "resolution": (72, 72), "metadata": {"unit": "inch"}}, None),
        ({"imagej": True, "metadata": {"unit": "pixel"}}, None),
        ({"ome": True, "metadata": {"PhysicalSizeX": 0.004}}, 4),
        ({"ome": True, "metadata": {"PhysicalSizeX": 30, "PhysicalSizeXUnit": "Å"}}, 3),
        ({"resolution": (2e6, 2e6), "resolutionunit": "centimeter"}, 5),
        ({"resolution": (1200, 1200), "resolutionunit": "inch"}, None),
    ],
)
def test_calibration(saved, options, pixel):
    assert read(saved(STACK[0], **options)).voxel_size == (pixel and (pixel,) * 3)


def test_a_folder_of_fei_sections_loses_its_data_bars(tmp_path):
    tag = "[Scan]\r\nPixelWidth=4e-009\r\nPixelHeight=5e-009\r\n[PrivateFei]\r\nDatabarHeight=6\r\n"
    for z, section in enumerate(STACK):
        tifffile.imwrite(tmp_path / f"{z}.tif", section, extratags=[(34682, 2, 0, tag, True)])
    with pytest.warns(EmsegWarning, match="no section thickness"):
        volume = read(tmp_path)
    assert np.array_equal(volume.data, STACK[:, :-6])
    assert volume.voxel_size == (4, 5, 4)


def test_absurd_counts_are_refused(saved):
    for tag, value, message in (256, 2**31, "beyond the limit"), (257, 900_000, "truncated"):
        for compression in None, "zlib":
            with tifffile.TiffFile(
                path := saved(STACK[0], compression=compression), mode="r+"
            ) as file:
                file.pages.first.tags[tag].overwrite(value)
            with pytest.raises(FormatError, match=message):
                read(path)
    path = saved(STACK, ome=True, metadata={"axes": "ZYX"})
    tifffile.tiffcomment(
        path, tifffile.tiffcomment(path).replace('SizeZ="5"', 'SizeZ="2000000000"')
    )
    with pytest.raises(FormatError, match="beyond the limit"):
        read(path)
    path = saved(STACK, metadata=None, description="ImageJ=1.5\nimages=900000\nslices=900000\n")
    with pytest.raises(FormatError, match="truncated"):
        read(path)


def test_other_programs_find_the_voxel_size(tmp_path, monkeypatch):
    write(tmp_path / "a.tif", Volume(STACK, (50, 4, 5)))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (50, "nm")
        assert file.pages.first.resolution == (0.2, 0.25)
    monkeypatch.setattr(tiff, "_LARGEST_CLASSIC", 100)
    write(tmp_path / "big.tif", Volume(STACK, (50, 4, 5)))
    with tifffile.TiffFile(tmp_path / "big.tif") as file:
        assert file.is_bigtiff
        assert 'PhysicalSizeZ="50.0" PhysicalSizeZUnit="nm"' in file.ome_metadata
        assert np.array_equal(file.asarray(), STACK)


def test_notes_of_a_newer_version_are_refused(tmp_path):
    write(path := tmp_path / "a.tif", STACK)
    path.write_bytes(path.read_bytes().replace(b'"format": 1', b'"format": 2'))
    with pytest.raises(FormatError, match="newer"):
        read(path)
