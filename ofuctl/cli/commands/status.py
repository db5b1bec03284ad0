"""`ofuctl status`"""

from typing import Any

from ofuctl.cli.connection import ClientKey, Connect, ServerKey
from ofuctl.output import JsonFlag, print_json, print_table, printable
from protocol import health
from protocol.messages import DEFAULT_ENDPOINT

_COUNTS = ("ticks", "misses", "drops", "changes")
_HEADER = ("plant", "n×m", "method", "rate", "mode", "alarms", *_COUNTS, "p99 µs", "idle s")
_MOST_PAIRS = 16


def command(
    connect: Connect = DEFAULT_ENDPOINT,
    server_key: ServerKey = None,
    client_key: ClientKey = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the loops of a running controller."""
    from protocol.client import request

    status = request(connect, {"type": "status"}, server_key=server_key, client_key=client_key)
    if as_json:
        print_json(status)
        return
    loops = status["loops"]
    print(
        f"{printable(connect)}: {len(loops)} loop{'' if len(loops) == 1 else 's'}, "
        f"{status['load']:.0%} of a core, up for {status['uptime']:.0f} s"
    )
    if loops:
        print_table(_HEADER, map(_row, loops))
    if learned := [(loop["plant"], line) for loop in loops for line in _learned(loop)]:
        print_table(("plant", "what it has learned"), learned)
    notes = [f"{loop['plant']}: {text}" for loop in loops for text in health.concerns(loop)]
    notes += [f"{k}: {health.left_tripped(trip)}" for k, trip in health.trips_away(status).items()]
    for note in notes + status["warnings"]:
        print(f"warning: {printable(note)}")


def _learned(loop: dict[str, Any]) -> list[str]:
    from controller_service.response import Response

    # A service of release 0.1 does not say.
    if "response" not in loop:
        return []
    if loop["response"] is None:
        return ["nothing yet"]
    if loop["n"] * loop["m"] > _MOST_PAIRS:
        return [f"{loop['n'] * loop['m']} pairs of a state and an input; --json lists them"]
    return Response.from_dict(loop["response"]).lines()


def _row(loop: dict[str, Any]) -> list[object]:
    return [
        loop["plant"],
        f"{loop['n']}×{loop['m']}",
        loop["method"],
        f"{1 / loop['dt']:g} Hz" if loop["dt"] else "lockstep",
        health.mode_of(loop),
        " ".join(loop.get("alarms", ())) or "-",
        *(loop[name] for name in _COUNTS),
        f"{loop['latency_p99_us']:.0f}" if loop["ticks"] else "-",
        f"{loop['idle']:.0f}",
    ]
