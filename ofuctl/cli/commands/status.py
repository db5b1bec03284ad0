"""`ofuctl status`"""

import math
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated

import typer

from ofuctl.cli.connection import ClientKey, Connect, ServerKey
from ofuctl.cli.status_text import COLUMNS, describe, wrapped
from ofuctl.output import JsonFlag, print_json
from protocol import health
from protocol.errors import InputError, RunError
from protocol.messages import DEFAULT_ENDPOINT, Message

_TO_TOP, _CLEAR_LINE, _CLEAR_BELOW = "\x1b[H", "\x1b[K", "\x1b[J"


def command(
    connect: Connect = DEFAULT_ENDPOINT,
    server_key: ServerKey = None,
    client_key: ClientKey = None,
    as_json: JsonFlag = False,
    plant: Annotated[str | None, typer.Argument(help="Show this plant alone.")] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Refresh in place until Ctrl-C.")] = False,
    every: Annotated[float, typer.Option(metavar="SECONDS", help="How often, with --watch.")] = 1.0,
    check: Annotated[
        bool,
        typer.Option("--check", help="Exit with status 1 if a loop is tripped, silent or alarmed."),
    ] = False,
) -> None:
    """Show the loops of a running controller."""
    from protocol.client import request

    def fetch() -> Message:
        status = request(connect, {"type": "status"}, server_key=server_key, client_key=client_key)
        return status if plant is None else _only(plant, status)

    def show(status: Message) -> None:
        if as_json:
            print_json(status)
        else:
            _print(describe(status, connect, _width()), in_place=watch)

    if not 0 < every < math.inf:
        raise InputError("--every must be a positive number of seconds")
    if not watch:
        show(status := fetch())
        _judge(status, check)
        return
    with suppress(KeyboardInterrupt):
        while True:
            _refresh(fetch, show, check, as_json)
            time.sleep(every)


def _refresh(
    fetch: Callable[[], Message], show: Callable[[Message], None], check: bool, as_json: bool
) -> None:
    try:
        status = fetch()
    except RunError as error:
        if check:
            raise
        # The last figures must not stay on show as if they were fresh.
        if as_json:
            print_json({"type": "error", "message": str(error)})
        else:
            _print(wrapped(str(error), _width()), in_place=True)
    else:
        show(status)
        _judge(status, check)


def _judge(status: Message, check: bool) -> None:
    if check and (troubled := health.in_trouble(status)):
        raise RunError(f"tripped, silent or alarmed: {', '.join(troubled)}")


def _only(plant: str, status: Message) -> Message:
    loops = [loop for loop in status["loops"] if loop["plant"] == plant]
    away = {
        key: {name: told for name, told in status.get(key, {}).items() if name == plant}
        for key in ("trips_away", "orders_away")
    }
    tripped = [plant] * (plant in health.trips_away(status))
    if not (loops or tripped or away["orders_away"]):
        from protocol.validation import near_miss

        known = [loop["plant"] for loop in status["loops"]] + list(health.trips_away(status))
        hint = f"; did you mean {meant!r}?" if (meant := near_miss(plant, known)) else ""
        raise RunError(f"the plant {plant!r} is not connected to this controller{hint}")
    return status | away | {"loops": loops, "tripped_away": tripped}


def _width() -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else COLUMNS


def _print(lines: list[str], in_place: bool) -> None:
    if not (in_place and sys.stdout.isatty()):
        print("\n".join(lines + [""] * in_place), flush=True)
        return
    room = max(2, shutil.get_terminal_size().lines - 1)
    if len(lines) > room:
        lines = [*lines[: room - 1], f"({len(lines) - room + 1} more lines)"]
    # Through typer, which knows how a Windows console takes these codes.
    text = _TO_TOP + "".join(f"{_CLEAR_LINE}{line}\n" for line in lines) + _CLEAR_BELOW
    typer.echo(text, nl=False, color=True)
