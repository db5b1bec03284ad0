"""`ofuctl replay`"""

from pathlib import Path
from typing import Annotated

import typer

from ofuctl.output import JsonFlag, print_json, print_table, printable


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording (*.mcap).")],
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="Compare how well this setting would have predicted the data. May be repeated.",
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Repeat a recording and confirm every u, bit for bit."""
    if changes:
        _compare(file, changes, as_json)
    else:
        _confirm(file, as_json)


def _confirm(file: Path, as_json: bool) -> None:
    from dataclasses import asdict

    from ofuctl.recordings.reader import Recording
    from ofuctl.replay.confirm import replay

    recording = Recording(file)
    result = replay(recording)
    if as_json:
        verdict = {"plant": recording.plant, "identical": result.failure is None}
        print_json(verdict | asdict(result) | {"dropped": recording.dropped})
    else:
        lines = [f"Confirmed {result.confirmed:,} ticks of {recording.plant}, bit for bit."]
        if result.other_release:
            lines = [f"Not confirmed: {result.failure}."]
        elif result.failure:
            lines = [f"Not confirmed: {result.failure} ({result.confirmed:,} ticks agreed)."]
        if result.difference and not result.other_release:
            lines.append(f"  recorded u = {result.difference.recorded}")
            lines.append(f"  replayed u = {result.difference.replayed}")
        if result.unchecked:
            lines.append(f"{result.unchecked:,} ticks just after a loss could not be checked.")
        print("\n".join(map(printable, lines + result.notes)))
    if result.failure:
        raise typer.Exit(1)


def _compare(file: Path, assignments: list[str], as_json: bool) -> None:
    from ofuctl.recordings.reader import Recording
    from ofuctl.replay.compare import compare, parse_changes

    recording = Recording(file)
    scores = compare(recording, parse_changes(assignments))
    if as_json:
        keys = ("recorded", "changed", "nothing_changes")
        print_json({key: vars(score) for key, score in zip(keys, scores, strict=True)})
        return
    print(f"One-step prediction error over {scores[0].ticks:,} ticks, in units of x_scale:")
    rows = [(s.name, f"{s.rms:.4g}", f"{s.median:.4g}", f"{s.p99:.4g}") for s in scores]
    print_table(("settings", "rms", "median", "p99"), rows)
    for caveat in recording.caveats():
        print(caveat)
