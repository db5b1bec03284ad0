"""`ofuctl linktest`"""

from typing import Annotated

import typer

from ofuctl.cli.connection import ClientKey, Connect, ServerKey
from ofuctl.output import JsonFlag, print_json
from protocol.messages import DEFAULT_ENDPOINT


def command(
    rate: Annotated[float, typer.Option(metavar="HZ", help="The rate to test.")] = 100,
    connect: Connect = DEFAULT_ENDPOINT,
    seconds: Annotated[float, typer.Option(help="How long to test.")] = 3,
    max_miss_rate: Annotated[float, typer.Option(help="The share of misses allowed.")] = 0.01,
    states: Annotated[int, typer.Option(help="Your rig's n, so that a tick costs the same.")] = 2,
    inputs: Annotated[int, typer.Option(help="Your rig's m.")] = 1,
    method: Annotated[str | None, typer.Option(help="Your rig's method.")] = None,
    server_key: ServerKey = None,
    client_key: ClientKey = None,
    as_json: JsonFlag = False,
) -> None:
    """Test whether this link can hold a rate. It moves no hardware, and exits 1 if it cannot."""
    from protocol.linktest import measure_link

    keys = {"server_key": server_key, "client_key": client_key}
    result = measure_link(
        connect, rate, seconds, max_miss_rate, n=states, m=inputs, method=method, **keys
    )
    if as_json:
        print_json(result)
    else:
        times = ", ".join(f"{name} {us:.0f}" for name, us in result["round_trip_us"].items())
        print(f"This link {'holds' if result['holds'] else 'does not hold'} {rate:g} Hz.")
        print(
            f"Missed {result['missed']} of {result['ticks']} deadlines "
            f"({result['miss_rate']:.2%}; {max_miss_rate:.2%} allowed)."
        )
        print(f"Round trip in µs: {times}.")
        print(f"The highest rate that it would hold is about {result['highest_rate']:.4g} Hz.")
    raise typer.Exit(0 if result["holds"] else 1)
