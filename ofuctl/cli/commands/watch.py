"""`ofuctl watch`"""

from typing import Annotated

import typer

from ofuctl.cli.connection import ClientKey, Connect, ServerKey
from ofuctl.output import JsonFlag, print_json, printable
from protocol.messages import DEFAULT_ENDPOINT


def command(
    connect: Connect = DEFAULT_ENDPOINT,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help="The page's port. Default: 8055, or else a free one."),
    ] = None,
    server_key: ServerKey = None,
    client_key: ClientKey = None,
    as_json: JsonFlag = False,
    operate: Annotated[
        bool,
        typer.Option("--operate", help="Take commands from the secret address that is printed."),
    ] = False,
    notify_command: Annotated[
        str | None,
        typer.Option(
            metavar="COMMAND", help="Run this on a trip or alarm, with JSON as its input."
        ),
    ] = None,
    notify_url: Annotated[
        str | None,
        typer.Option(
            metavar="URL", envvar="OFUCTL_NOTIFY_URL", help="Post JSON here on a trip or alarm."
        ),
    ] = None,
    notify_on: Annotated[
        str, typer.Option(metavar="EVENTS", help="Any of trip, alarm, silent and lost.")
    ] = "trip,alarm",
) -> None:
    """Serve the panel: a live page of a controller's loops, on loopback."""
    import signal
    import sys
    from contextlib import closing, suppress

    from ofuctl.watch.board import Board
    from ofuctl.watch.desk import Desk
    from ofuctl.watch.notifiers import Command, Notifier, Webhook
    from ofuctl.watch.server import PageServer
    from protocol.operator import Operator
    from protocol.platform import give_way, on_stop
    from protocol.subscriber import Subscriber

    def report_failure(plant: str | None, text: str) -> None:
        board.note_failure(plant, text)
        print(f"ofuctl: {printable(text)}", file=sys.stderr)

    receivers: list[Command | Webhook] = [] if notify_command is None else [Command(notify_command)]
    receivers += [] if notify_url is None else [Webhook(notify_url)]
    give_way(5)  # the loops come first where cores are few
    on_stop(signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        closing(Notifier(receivers, notify_on, connect, report_failure)) as notifier,
        Subscriber(connect, server_key, client_key) as feed,
    ):
        feed.receive(0)  # a wrong endpoint is refused before the page is announced
        board = Board(announce=notifier.announce)
        operator = Operator(
            connect, server_key=server_key, client_key=client_key, source="the panel"
        )
        desk = Desk(operator, board, operate)
        server = PageServer(board, connect, port, desk)
        if as_json:
            secret = {"token": desk.token} if operate else {}
            print_json({"url": server.url, "connect": connect} | secret)
        else:
            print(f"Watching {connect} at {server.url} (Ctrl-C to stop)", flush=True)
            if operate:
                print("Whoever has this address can operate the rigs, until you stop.", flush=True)
        server.follow(feed)
