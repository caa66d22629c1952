import hashlib
import json
import struct
import tracemalloc
import warnings

import numpy as np
import pytest

from napari_emseg.errors import EmsegWarning, FormatError
from napari_emseg.formats.imod import layout
from napari_emseg.formats.imod.codec import read_model, write_model
from napari_emseg.formats.imod.importing import read_labels, read_scene
from napari_emseg.formats.imod.objects import kind_of
from napari_emseg.formats.imod.records import text_of
from napari_emseg.formats.imod.summary import describe
from napari_emseg.volume import Volume


def chunk(kind, content):
    return kind + struct.pack(">i", len(content)) + content


def contour(*points):
    return b"CONT" + struct.pack(">4i", len(points), 0, 0, 0) + np.array(points, ">f4").tobytes()


def head(contours, meshes=0, flags=0, name=b"caf\xe9\0left over"):
    values = name, contours, flags, 0, 1, 1, 0, 0, 3, meshes, 0
    return b"OBJT" + struct.pack(">64s64x4i3fi8x2i", *values)


NOT_A_NUMBER = b"\x7f\x80\x00\x01"  # a signalling one, which a trip through a float would change
MODEL = b"".join([
    struct.pack(">8s128s5i80x", b"IMODV1.2", b"name\0rest", 12, 10, 3, 2, 0x3C00),
    NOT_A_NUMBER,
    chunk(b"WHAT", b"odd"),
    head(2, 1),
    b"MESH" + struct.pack(">3i2h", 6, 6, 0, 0, 0) + np.arange(18, dtype=">f4").tobytes(),
    struct.pack(">6i", -25, 0, 2, 4, -22, -1),
    contour((2, 2, 1), (8, 2, 1), (8, 6, 1), (2, 6, 1)),
    chunk(b"NEW1", b""),
    contour(),
    head(1, flags=0x208),
    contour((3, 3, 0), (5, 5, 2)),
    chunk(b"SIZE", struct.pack(">2f", 1.5, -1)),
    chunk(b"MINX", NOT_A_NUMBER * 9 + struct.pack(">9f", 20, 20, 50, 1, 2, 3, 0, 0, 0)),
    b"IEOF and more",
])  # fmt: skip


@pytest.fixture
def path(tmp_path):
    (tmp_path / "odd.mod").write_bytes(MODEL)
    return tmp_path / "odd.mod"


def test_unknown_chunks_empty_contours_and_leftovers_are_kept(path, tmp_path):
    write_model(tmp_path / "copy.mod", read_model(path))
    assert (tmp_path / "copy.mod").read_bytes() == MODEL
    closed, scattered = read_scene(path).figures
    assert (closed.name, len(closed.lines), len(closed.meshes[0].faces)) == ("café", 1, 1)
    assert scattered.lines[0].radii.tolist() == [1.5, 3]
    assert np.argwhere(read_labels(path).data)[[0, -1]].tolist() == [[1, 4, 2], [1, 7, 7]]


def test_real_models_read_as_imodinfo_reads_them_and_are_rewritten_exactly(data, tmp_path):
    expected = json.loads((data / "imod/expected.json").read_text())["files"]
    for name, facts in expected.items():
        model = read_model(data / "imod" / name)
        assert model.head["image_size"].tolist() == facts["image_size"]
        assert model.head["scale"][2] == facts["z_scale"]
        assert model.head["pixel_size"] == pytest.approx(facts["pixel_size"], rel=1e-4)
        assert model.head["units"] == {"nm": layout.NANOMETRES, "pixels": 0}[facts["units"]]
        assert describe(data / "imod" / name)["swapped_yz"] == facts["flipped_yz"]
        minx = np.frombuffer(model.chunk(b"MINX"), layout.MINX)[0]
        for ours, theirs in ("scale", "cscale"), ("translation", "ctrans"), ("rotation", "crot"):
            assert np.allclose(minx[ours], facts["minx"].get(theirs, 0), atol=0.01)
        assert len(model.objects) == facts["n_objects"]
        for stored, wanted in zip(model.objects, facts["objects"], strict=True):
            points = np.concatenate([np.zeros((0, 3)), *(one.points for one in stored.contours)])
            assert wanted == {
                "name": text_of(stored.head["name"]),
                "type": kind_of(stored),
                "contour_count": len(stored.contours),
                "empty_contour_count": sum(not len(one.points) for one in stored.contours),
                "point_count": len(points),
                "mesh_count": len(stored.meshes),
                "centroid_xyz": pytest.approx(points.mean(0), abs=0.01) if len(points) else None,
            }
        write_model(tmp_path / name, model)
        assert hashlib.sha256((tmp_path / name).read_bytes()).hexdigest() == facts["sha256"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"II*\0 a picture", "not a binary IMOD model"),
        (b"IMODV2.0" + MODEL[8:], "version '2.0'"),
        (MODEL[:5], "cut short"),
        (MODEL[: MODEL.index(b"IEOF")], "its end mark"),
    ],
)
def test_a_file_that_is_no_model_is_named_with_the_cause(path, content, cause):
    path.write_bytes(content)
    with pytest.raises(FormatError, match=f"odd.mod .*{cause}"):
        read_model(path)


@pytest.mark.parametrize("count", [2**31 - 1, -5])
@pytest.mark.parametrize(
    ("mark", "offset"),
    [(b"IMOD", 148), (b"OBJT", 132), (b"OBJT", 172), (b"CONT", 4), (b"MESH", 4), (b"MESH", 8)],
)
def test_absurd_counts_are_refused_without_a_large_allocation(path, mark, offset, count):
    at = MODEL.index(mark) + offset
    path.write_bytes(MODEL[:at] + struct.pack(">i", count) + MODEL[at + 4 :])
    tracemalloc.start()
    try:
        with pytest.raises(FormatError, match=r"odd\.mod is cut short or damaged"):
            read_model(path)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_an_absurd_image_size_is_refused(path):
    path.write_bytes(MODEL[:136] + struct.pack(">3i", *[2**31 - 1] * 3) + MODEL[148:])
    with pytest.raises(FormatError, match=r"odd\.mod claims"):
        read_labels(path)


def test_a_damaged_model_is_refused_or_else_kept_exactly_and_drawn(path, tmp_path):
    random, image = np.random.default_rng(0), Volume(np.zeros((3, 10, 12), np.uint8), (5, 2, 2))
    words = [
        b"\xff" * 4,
        b"\x7f\xff\xff\xff",
        b"\x7f\x7f\xff\xff",
        b"\x4b\0\0\0",
        b"CONT",
        bytes(4),
    ]
    kept = 0
    for _ in range(600):
        content = bytearray(MODEL)
        for at in random.integers(136, len(MODEL), random.integers(1, 4)):
            patch = words[random.integers(6)] if random.random() < 0.5 else random.bytes(1)
            content[at : at + len(patch) + 8 * (random.random() < 0.05)] = patch
        path.write_bytes(content)
        try:
            write_model(tmp_path / "copy.mod", read_model(path))
            assert (tmp_path / "copy.mod").read_bytes() == content
            json.dumps(describe(path), allow_nan=False)
            with warnings.catch_warnings(action="ignore", category=EmsegWarning):
                assert read_labels(path, image, line_width=2, balls=True).shape == image.shape
            kept += 1
        except FormatError as error:
            assert "odd.mod" in str(error)  # noqa: PT017
    assert 100 < kept < 550
