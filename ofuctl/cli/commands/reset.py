"""`ofuctl reset`"""

from typing import Annotated

import typer

from ofuctl.cli.connection import ClientKey, Connect, ServerKey
from ofuctl.output import JsonFlag, print_json, printable
from protocol.messages import DEFAULT_ENDPOINT


def command(
    plant: Annotated[str, typer.Argument(help="The plant's name, as `ofuctl status` shows it.")],
    connect: Connect = DEFAULT_ENDPOINT,
    server_key: ServerKey = None,
    client_key: ClientKey = None,
    as_json: JsonFlag = False,
) -> None:
    """Clear a plant's trip, so that control resumes on its next tick."""
    from protocol.client import request

    message = {"type": "reset", "plant": plant}
    reply = request(connect, message, server_key=server_key, client_key=client_key)
    if as_json:
        print_json(reply)
    elif reply["was_tripped"]:
        print(f"{printable(plant)} is reset; it trips again if x is still outside its box")
    else:
        print(f"{printable(plant)} was not tripped")
