"""Text files as editors save them."""

from __future__ import annotations

import codecs
from pathlib import Path

from napari_emseg.errors import FormatError


def read_text(path: Path, largest: int, what: str) -> str:
    """Read UTF-8 or UTF-16, with or without a byte-order mark, and with any line ending."""
    with path.open("rb") as file:
        content = file.read(largest + 1)
    if len(content) > largest:
        raise FormatError(f"{path.name} is over {largest >> 20} MB, too large to be {what}.")
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        raise FormatError(
            f"{path.name} is not UTF-8 text. If it is {what}, save it again as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
