"""`emseg measure`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from napari_emseg.cli import options
from napari_emseg.cli.terminal import progress_bar, tell


def command(
    labels: Annotated[Path, typer.Argument(help="Numbered objects, or an IMOD model.")],
    output: options.Output,
    image: Annotated[
        Path | None, typer.Option(help="The stack that was segmented, for the mean intensity.")
    ] = None,
    voxel_size: options.VoxelSize = None,
    channel: options.Channel = None,
    decimal_comma: Annotated[
        bool, typer.Option("--decimal-comma", help="Write 1,5;2,5 for an Excel that expects it.")
    ] = False,
    as_json: options.AsJson = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure each object's volume, surface and more, into a CSV table."""
    from napari_emseg.formats.files import MODEL_SUFFIXES, read
    from napari_emseg.formats.table import check_table_target, write_table
    from napari_emseg.geometry.measurements import measure
    from napari_emseg.volume import parse_voxel_size

    check_table_target(output, overwrite=overwrite)
    given = None if voxel_size is None else parse_voxel_size(voxel_size)
    grey = options.read_image(image, channel=channel) if image else None
    objects = read(labels, like=grey)
    size = given or objects.voxel_size or (grey.voxel_size if grey else None)
    with progress_bar("Measuring") as progress:
        measured = measure(replace(objects, voxel_size=size), grey, progress)
    names = {}
    if labels.suffix.lower() in MODEL_SUFFIXES:
        from napari_emseg.formats.imod.importing import read_scene

        names = {figure.label or 0: figure.name for figure in read_scene(labels).figures}
    write_table(output, measured, names, decimal_comma=decimal_comma, overwrite=overwrite)
    if size is None:
        tell("Note: There is no voxel size, so the table is in voxels. Give one with --voxel-size.")
    count, fraction = len(measured), measured.volume_fraction
    if as_json:
        typer.echo(json.dumps({"count": count, "volume_fraction": fraction}))
    else:
        typer.echo(f"Objects: {count}\nVolume fraction: {fraction:.3%}\nWrote {output}")
