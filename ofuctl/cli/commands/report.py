"""`ofuctl report`"""

from pathlib import Path
from typing import Annotated

import typer

from ofuctl.output import JsonFlag, print_json, printable
from protocol.errors import InputError


def command(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="A recording (*.mcap); several, or a folder, are joined."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="The page, or its folder. Default: beside the recording."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing page.")] = False,
    join: Annotated[
        bool, typer.Option("--join", help="Take in the plant's other recordings in that folder.")
    ] = False,
    plant: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Whose recordings, if there are several plants'."),
    ] = None,
    band: Annotated[
        float,
        typer.Option(metavar="PERCENT", help="The share of a change within which it settles."),
    ] = 2.0,
    as_json: JsonFlag = False,
) -> None:
    """Write a page about a plant's recordings, which works offline."""
    from ofuctl.output_file import choose_output
    from ofuctl.recordings.reader import Recording
    from ofuctl.recordings.series import gather, neighbour
    from ofuctl.report.page import write_report

    if not 0 < band <= 50:
        raise InputError(f"--band takes a percentage above 0 and up to 50, not {band:g}")
    series = gather(files, plant, join)
    first, *others = series.recordings
    if out is not None and out.is_file() and Recording.is_recording(out):
        raise InputError(f"{out} is a recording; give --out another name")
    path = choose_output(first.path, out, "-joined.html" if others else ".html", force)
    result = write_report(series, path, band / 100)
    if as_json:
        print_json(result)
        return
    for finding in result["findings"]:
        print(f"{finding['level']:>8}  {printable(finding['text'])}")
    if not (others or join) and (neighbour(first, later=False) or neighbour(first, later=True)):
        print("This plant has more recordings in that folder; --join reports on them together.")
    print(printable(f"Report: {result['report']}"))
