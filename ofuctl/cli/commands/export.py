"""`ofuctl export`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ofuctl.output import JsonFlag, print_json, printable
from protocol.errors import InputError


class Format(StrEnum):
    csv = "csv"
    mat = "mat"


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording (*.mcap).")],
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="A file or folder. Default: beside the recording."),
    ] = None,
    form: Annotated[
        Format | None, typer.Option("--format", help="Default: by the name of --out, else csv.")
    ] = None,
    model: Annotated[bool, typer.Option(help="Include each tick's A, B and their spread.")] = True,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a recording as CSV, or as .mat for MATLAB."""
    from ofuctl.export import write_csv, write_mat
    from ofuctl.output_file import choose_output, writing
    from ofuctl.recordings.reader import Recording

    recording = Recording(file)
    form = form or _format_of(out)
    path = choose_output(file, out, f".{form}", force)
    with writing(path) as partial:
        rows = (write_mat if form is Format.mat else write_csv)(recording, partial, model)
    if as_json:
        print_json({"file": str(path), "rows": rows, "dropped": recording.dropped})
    else:
        print("\n".join([*recording.caveats(), printable(f"Wrote {rows:,} ticks to {path}")]))


def _format_of(out: Path | None) -> Format:
    if out is None or out.is_dir():
        return Format.csv
    try:
        return Format(out.suffix.lower()[1:])
    except ValueError:
        raise InputError(f"{out} ends in neither .csv nor .mat; give --format") from None
