"""`ofuctl report`"""

from pathlib import Path
from typing import Annotated

import typer

from ofuctl.output import JsonFlag, print_json, printable


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording (*.mcap).")],
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="The page, or its folder. Default: beside the recording."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing page.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a page about a recording, which works offline."""
    from ofuctl.output_file import choose_output
    from ofuctl.recordings.reader import Recording
    from ofuctl.report.page import write_report

    result = write_report(Recording(file), choose_output(file, out, ".html", force))
    if as_json:
        print_json(result)
        return
    for finding in result["findings"]:
        print(f"{finding['level']:>8}  {printable(finding['text'])}")
    print(printable(f"Report: {result['report']}"))
