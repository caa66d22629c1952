"""Measurements as a CSV file that spreadsheets open."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from pathlib import Path

from napari_emseg.errors import FormatError
from napari_emseg.formats.atomic import check_target, replacing
from napari_emseg.geometry.measurements import QUANTITIES, Measurements
from napari_emseg.volume import Array

_MICROMETRE = 1000.0
_SUFFIXES = "", "_um", "_um2", "_um3"
_FORMULA_STARTS = "=", "+", "-", "@"


def check_table_target(path: Path, *, overwrite: bool) -> None:
    """Refuse an output that could not be written, before any work is spent on it."""
    if path.suffix.lower() != ".csv":
        raise FormatError(f"{path.name} cannot be written. End the table's name in .csv.")
    check_target(path, overwrite=overwrite)


def write_table(
    path: Path,
    measured: Measurements,
    names: Mapping[int, str],
    *,
    decimal_comma: bool = False,
    overwrite: bool = False,
) -> None:
    """Write a row for each object. With `decimal_comma`, semicolons separate the columns."""
    check_table_target(path, overwrite=overwrite)
    labels = measured.labels.tolist()
    columns = {"label": labels}
    for key in measured.values:
        power = QUANTITIES[key].power
        suffix = "_voxels" if power and not measured.voxel_size else _SUFFIXES[power]
        columns[key + suffix] = _numbers(measured.in_unit(key, _MICROMETRE), decimal_comma)
    columns["name"] = [_as_text(names.get(label, "")) for label in labels]
    # Excel needs the byte-order mark for anything but ASCII, and scripts are happier without it.
    encoding = "ascii" if all(map(str.isascii, columns["name"])) else "utf-8-sig"
    with (
        replacing(path, overwrite=overwrite) as draft,
        draft.open("w", encoding=encoding, errors="replace", newline="") as file,
    ):
        writer = csv.writer(file, delimiter=";" if decimal_comma else ",")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))


def _numbers(values: Array, decimal_comma: bool) -> list[object]:
    if values.dtype.kind != "f":
        return list(values.tolist())
    mark = "," if decimal_comma else "."
    return [f"{value:.9g}".replace(".", mark).replace("nan", "") for value in values.tolist()]


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula, whichever separator it assumes."""
    name = " ".join(name.split())
    for start in _FORMULA_STARTS:
        for separator in ",;":
            name = name.replace(separator + start, f"{separator} {start}")
    return f"'{name}" if name.startswith(_FORMULA_STARTS) else name
