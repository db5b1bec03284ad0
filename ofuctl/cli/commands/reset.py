"""`ofuctl reset`"""

from ofuctl.cli.connection import ClientKey, Connect, ServerKey
from ofuctl.cli.operating import Plant, operator_at, print_reply
from ofuctl.output import JsonFlag
from protocol.actions import standing
from protocol.messages import DEFAULT_ENDPOINT


def command(
    plant: Plant,
    connect: Connect = DEFAULT_ENDPOINT,
    server_key: ServerKey = None,
    client_key: ClientKey = None,
    as_json: JsonFlag = False,
) -> None:
    """Clear a plant's trip, so that control resumes on its next tick."""
    reply = operator_at(connect, server_key, client_key, "reset").reset(plant)
    text = f"{plant} was not tripped"
    if reply["was_tripped"]:
        text = f"{plant} is reset; it trips again if x is still outside its box"
        if orders := standing(reply.get("operator")):
            text += f". What the operator has set still stands: {orders}"
    print_reply(reply, text, as_json)
