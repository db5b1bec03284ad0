"""What the operator's commands share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ofuctl.output import print_json, printable
from protocol.messages import Message

if TYPE_CHECKING:
    from protocol.operator import Operator

Plant = Annotated[str, typer.Argument(help="The plant's name, as `ofuctl status` shows it.")]


def operator_at(
    endpoint: str, server_key: Path | None, client_key: Path | None, command: str
) -> "Operator":
    from protocol.operator import Operator, user_of

    source = user_of(f"ofuctl {command}")
    return Operator(endpoint, server_key=server_key, client_key=client_key, source=source)


def print_reply(reply: Message, text: str, as_json: bool) -> None:
    if as_json:
        print_json(reply)
        return
    print(printable(text), flush=True)
    for warning in reply.get("warnings", ()):
        print(f"warning: {printable(warning)}", file=sys.stderr)
