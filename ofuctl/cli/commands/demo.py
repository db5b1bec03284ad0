"""`ofuctl demo`"""

import math
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ofuctl.output import JsonFlag, print_json, print_table, printable
from protocol.errors import InputError, RunError
from protocol.platform import on_stop

_SECONDS, _WATCHED_SECONDS = 10, 60


def command(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the recording and the report.")
    ] = Path("ofuctl-demo"),
    watch: Annotated[
        bool, typer.Option("--watch", help="Serve the live page, and run for a minute.")
    ] = False,
    rate: Annotated[float, typer.Option(metavar="HZ", help="Ticks a second.")] = 100,
    ticks: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Ticks to run, instead of 10 seconds.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Seeds the plant's noise.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Control a simulated plant in real time, and write a report."""
    if not 0 < rate < math.inf:
        raise InputError(f"--rate must be a positive number of ticks a second, not {rate:g}")
    ticks = ticks or math.ceil(rate * (_WATCHED_SECONDS if watch else _SECONDS))

    def announce(text: str) -> None:
        print(printable(text), file=sys.stderr if as_json else sys.stdout, flush=True)

    on_stop(signal.default_int_handler)
    try:
        from ofuctl.demo import run_demo

        result = run_demo(out, rate, ticks, seed, watch, announce)
    except KeyboardInterrupt:
        raise RunError("interrupted before there was anything to report") from None
    if as_json:
        print_json(result)
        return
    print_table(("method", result["method"]), _rows(result))
    print(printable(f"Recording: {result['recording']}"))
    print(printable(f"Report: {result['report']}"))


def _rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    from protocol.runner.result import timing_rows

    def figure(name: str) -> str:
        return "unknown" if result[name] is None else f"{result[name]:.4g}"

    ticks, *timing = timing_rows(result)
    return [
        ticks,
        ("episodes", result["episodes"]),
        ("cost", figure("cost")),
        ("all-knowing LQR's cost", figure("all_knowing_cost")),
        ("cost ratio", figure("cost_ratio")),
        *timing,
    ]
