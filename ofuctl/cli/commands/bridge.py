"""ofuctl bridge: real devices as the plant."""

import math
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from ofuctl.cli.connection import ClientKey, Connect, ServerKey
from ofuctl.output import JsonFlag, print_json, print_table, printable
from protocol.errors import InputError, RunError
from protocol.messages import DEFAULT_ENDPOINT


def command(
    config: Annotated[Path, typer.Argument(help="A TOML file: the device and its limits.")],
    connect: Connect = DEFAULT_ENDPOINT,
    check: Annotated[
        bool, typer.Option("--check", help="Only read the sensors. Needs no controller.")
    ] = False,
    shadow: Annotated[
        bool, typer.Option("--shadow", help="Learn while something else drives; write nothing.")
    ] = False,
    steps: Annotated[
        bool, typer.Option("--steps", help="Learn while the config's test steps drive.")
    ] = False,
    take_over: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0, help="End --shadow or --steps, and control."),
    ] = None,
    ticks: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Stop after N. Default: at Ctrl-C.")
    ] = None,
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="Patience for a first controller.")
    ] = 60,
    keep_trying: Annotated[
        bool,
        typer.Option(
            "--keep-trying", help="At the start, wait without end for device and controller."
        ),
    ] = False,
    ride_through: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0, help="Time on the last law. Default: 10, or 5 dt."),
    ] = None,
    server_key: ServerKey = None,
    client_key: ClientKey = None,
    as_json: JsonFlag = False,
) -> None:
    """Drive a rig over serial, TCLab, Modbus, SCPI, OPC UA, MQTT or your own class."""
    from ofuctl.bridge.bridge import run_bridge
    from ofuctl.bridge.check import check_sensors
    from ofuctl.bridge.config import load_bridge

    if check + shadow + steps > 1:
        raise InputError("give only one of --check, --shadow and --steps")
    if take_over is not None and not (shadow or steps):
        raise InputError("--take-over goes with --shadow or --steps")
    if check and keep_trying:
        raise InputError("--keep-trying does not go with --check")
    # What a user's class prints must not get into the result.
    aside = redirect_stdout(sys.stderr)
    with aside:
        loaded = load_bridge(config)
    if check:
        with aside:
            found = check_sensors(loaded, ticks)
        (print_json if as_json else _print_check)(found.as_dict())
        for doubt in found.doubts:
            print(f"warning: {printable(doubt)}", file=sys.stderr)
        failure = "; ".join(found.problems)
    else:
        with aside:
            result = run_bridge(
                loaded,
                connect,
                ticks=ticks,
                driver="shadow" if shadow else "steps" if steps else "controller",
                take_over=math.inf if take_over is None else take_over,
                wait=wait,
                keep_trying=keep_trying,
                ride_through=ride_through,
                server_key=server_key,
                client_key=client_key,
            )
        if as_json:
            print_json(result.as_dict() | {"plant": loaded.name})
        elif result.run.ticks:
            print_table(("plant", loaded.name), result.rows())
        failure = result.run.error or ""
        if not failure and result.run.modes["tripped"]:
            failure = (
                "the loop tripped; unless it has been reset since, find the cause, "
                "then clear it with `ofuctl reset`"
            )
    if failure:
        raise RunError(printable(failure))


def _print_check(found: dict[str, Any]) -> None:
    figures = ("latest", "lowest", "highest")
    rows = [
        (
            ": ".join(dict.fromkeys((field["taken_for"], field["name"]))),
            field["source"],
            *(f"{field[name]:.6g} {field['unit']}".rstrip() for name in figures),
        )
        for field in found["fields"]
    ]
    print_table(("taken for", "from", *figures), rows)
    print(
        f"{found['samples']} readings, {found['missed_samples']} missed; "
        f"the slowest took {found['slowest_read_ms']:.1f} ms. No input was written."
    )
