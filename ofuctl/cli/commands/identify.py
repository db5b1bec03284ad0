"""ofuctl identify: a starting model from a log or a recording."""

import math
import os
import re
import shlex
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from ofuctl.output import JsonFlag, print_json, print_table, printable
from protocol.errors import InputError

_COLUMNS = "by name or by number from 1, comma-separated."
_MOST_PAIRS = 64


def command(
    file: Annotated[Path, typer.Argument(help="A text log, a workbook or a recording.")],
    states: Annotated[str, typer.Option(metavar="COLS", help=f"The states, {_COLUMNS}")] = "",
    inputs: Annotated[str, typer.Option(metavar="COLS", help=f"The inputs, {_COLUMNS}")] = "",
    loads: Annotated[str, typer.Option(metavar="COLS", help=f"Measured loads, {_COLUMNS}")] = "",
    time: Annotated[
        str | None, typer.Option(metavar="COL", help="The time column, or 'none'. Usually found.")
    ] = None,
    time_unit: Annotated[
        Literal["ns", "us", "ms", "s", "min", "h", "d"] | None,
        typer.Option(help="Its unit, where the header names none."),
    ] = None,
    dt: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The sample time, if you know it.")
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None, typer.Option(help="How to read 1,234 and 1.234.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The worksheet.")] = None,
    skip_bad: Annotated[
        bool, typer.Option("--skip-bad", help="Treat garbled rows as gaps instead of stopping.")
    ] = False,
    past: Annotated[
        bool, typer.Option(help="Use past samples, blocks and delays where they clearly help.")
    ] = True,
    plant: Annotated[
        str | None, typer.Option(metavar="NAME", help="Write the model for this plant alone.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The config to write. Default: a free name here."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Let --out replace files.")] = False,
    plot: Annotated[bool, typer.Option(help="Draw the fit, beside the config.")] = True,
    as_json: JsonFlag = False,
) -> None:
    """Fit a starting model to a log or a recording, and write a config for `serve`."""
    from ofuctl.identify.job import identify, read_samples
    from ofuctl.identify.logs.table import LogOptions
    from protocol.messages import plant_name

    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"--dt must be a positive number of seconds, not {dt}")
    mark = {"point": ".", "comma": ",", None: None}[decimal]
    options = LogOptions(
        _names(states), _names(inputs), time, time_unit, mark, sheet, skip_bad, _names(loads)
    )
    samples = read_samples(file, options)
    if dt and samples.dt and not math.isclose(dt, samples.dt, rel_tol=0.05):
        samples.notes.append(f"--dt is used, although the file says {samples.dt:g} s")
    samples.dt = dt or samples.dt
    samples.plant = samples.plant if plant is None else plant_name(plant)
    found = identify(file, samples, past)
    paths = {suffix: str(path) for suffix, path in found.save(out, force, plot).items()}
    result = found.as_dict() | {"config": paths[".toml"], "plot": paths.get(".png")}
    (print_json if as_json else _print_summary)(result)


def _names(columns: str) -> list[str]:
    """Split at commas outside brackets. In an ASCII locale, UTF-8 arguments arrive undecoded."""
    if re.search("[\udc80-\udcff]", columns):
        columns = os.fsencode(columns).decode(errors="replace")
    return [name.strip() for name in re.split(r",(?![^(\[]*[)\]])", columns) if name.strip()]


def _print_response(result: dict[str, Any]) -> None:
    from controller_service.response import Response

    if len(result["states"]) * len(result["inputs"]) > _MOST_PAIRS:
        print("\n--json lists the gains, response times and dead times.")
        return
    lines = Response.from_dict(result["response"]).lines(result["states"], result["inputs"])
    if result["loads"]:
        of_loads = Response.from_dict(result["load_response"])
        lines += [
            f"{state} from the load {load}: {of_loads.text(i, j)}"
            for i, state in enumerate(result["states"])
            for j, load in enumerate(result["loads"])
        ]
    print("", *map(printable, lines), "", sep="\n")


def _print_free_run(result: dict[str, Any]) -> None:
    if (run := result["free_run"]) is None:
        print("No free simulation: the model is unstable, or the log's runs are too short.\n")
        return
    columns = {"model": run["rms"], "a constant": run["mean_rms"]}
    if result["fitted_by"] == "simulation" and result["free_run_per_tick"]:
        columns["per-tick fit"] = result["free_run_per_tick"]["rms"]
    print_table(
        ["state", *columns],
        [
            [name, *(f"{errors[i]:.3g}" for errors in columns.values())]
            for i, name in enumerate(result["states"])
        ],
        title=f"Free simulation: rms error from row {run['from_row']:,}, not fitted",
    )


def _print_summary(result: dict[str, Any]) -> None:
    uses_past = result["past_states"] or result["past_inputs"]
    past = f"{result['past_states']} of the states, {result['past_inputs']} of the inputs"
    plain = not uses_past and result["fitted_by"] != "simulation"
    facts = {
        "Rows": f"{result['rows']:,} read, {result['rows_fitted']:,} fitted",
        "Gaps": result["gaps"],
        "Sample time": f"{result['dt']:g} s" if result["dt"] else "unknown; give --dt or --time",
        "Past samples": past if uses_past else "none",
        "Blocks": f"of {result['stride']} samples" if result["stride"] > 1 else "none",
        "Inputs": "rich enough" if result["input_rich"] else "NOT rich enough to trust the model",
    }
    for label, text in facts.items():
        print(f"{label:14}{text}")
    _print_response(result)
    _print_free_run(result)
    print_table(
        ["next", *result["states"], *result["inputs"], *result["loads"], "offset"],
        [
            [name, *(f"{value:.5g}" for value in (*A, *B, *D, c))]
            for name, A, B, D, c in zip(*(result[k] for k in ("states", *"ABDc")), strict=True)
        ],
        title=("A, B, D and c" if result["loads"] else "A, B and c")
        + ("" if plain else " without past samples"),
    )
    print_table(
        ["state", "samples ahead", "model", '"nothing changes"'],
        [
            [
                name,
                score["steps"],
                f"{score['rms'][i]:.3g}",
                f"{score['nothing_changes_rms'][i]:.3g}",
            ]
            for i, name in enumerate(result["states"])
            for score in (result["held_out"], result["held_out_ahead"])
            if score
        ],
        title="Error on held-out rows (rms)"
        + (", per-tick fit" if result["fitted_by"] == "simulation" else ""),
    )
    lines = [f"Note: {note}." for note in result["notes"]]
    lines += [f"Warning: {warning}." for warning in result["warnings"]]
    lines += [f"Plot: {result['plot']}"] if result["plot"] else []
    lines += [f"Next: ofuctl serve {shlex.quote(result['config'])}"]
    print("\n".join(map(printable, lines)))
