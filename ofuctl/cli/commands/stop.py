"""`ofuctl stop`"""

from ofuctl.cli.connection import ClientKey, Connect, ServerKey
from ofuctl.cli.operating import Plant, operator_at, print_reply
from ofuctl.output import JsonFlag
from protocol.messages import DEFAULT_ENDPOINT


def command(
    plant: Plant,
    connect: Connect = DEFAULT_ENDPOINT,
    server_key: ServerKey = None,
    client_key: ClientKey = None,
    as_json: JsonFlag = False,
) -> None:
    """Trip a plant: its input is u_safe until `ofuctl reset`."""
    reply = operator_at(connect, server_key, client_key, "stop").stop(plant)
    state = "was tripped already" if reply["was_tripped"] else "is stopped"
    print_reply(reply, f"{plant} {state}; u_safe holds until a reset", as_json)
