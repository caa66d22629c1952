import functools
import hashlib
import http.server
import threading

import numpy as np
import pytest
from PIL import Image

from napari_emseg import EmsegError
from napari_emseg.samples.drosophila import CHECKSUMS, drosophila_stack
from napari_emseg.samples.synthetic import synthetic_stack


def test_the_synthetic_stack_follows_its_seed(sample):
    generate = synthetic_stack.__wrapped__
    assert np.array_equal(generate(sample.image.shape).image.data, sample.image.data)
    assert not np.array_equal(generate(sample.image.shape, 1).image.data, sample.image.data)
    for truth in sample.membranes, sample.mitochondria, sample.reticula:
        assert sample.image.data[truth.data > 0].mean() < sample.image.data.mean() - 30


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A small stack on loopback, and the arguments that download it."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    lines = []
    for name in "raw/0.png", "raw/1.png", "membranes/0.png":
        path = tmp_path / "site" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.eye(4, dtype=np.uint8) * 200).save(path)
        lines.append(f"{name} {hashlib.sha256(path.read_bytes()).hexdigest()}\n")
    (tmp_path / "sums").write_text("".join(lines))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        yield {"url": url, "checksums": tmp_path / "sums", "cache": tmp_path / "cache"}
        server.shutdown()


def test_the_download_is_kept(served, tmp_path):
    assert drosophila_stack(**served)["raw"].shape == (2, 4, 4)
    (tmp_path / "site/membranes/0.png").unlink()
    assert np.array_equal(drosophila_stack(**served)["membranes"].data[0], np.eye(4))


def test_a_damaged_or_missing_file_is_named(served, tmp_path):
    (tmp_path / "site/raw/1.png").write_bytes(b"other")
    with pytest.raises(EmsegError, match=r"raw/1\.png arrived damaged"):
        drosophila_stack(**served)
    (tmp_path / "site/raw/1.png").unlink()
    with pytest.raises(EmsegError, match=r"raw/1\.png could not be downloaded"):
        drosophila_stack(**served)


def test_the_checksums_are_those_of_the_published_files(data):
    entries = [line.split() for line in CHECKSUMS.read_text().splitlines()]
    assert len(entries) == 60
    for name, checksum in entries:
        assert hashlib.sha256((data / "vnc/stack1" / name).read_bytes()).hexdigest() == checksum
