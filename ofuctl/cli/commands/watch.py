"""`ofuctl watch`"""

from typing import Annotated

import typer

from ofuctl.cli.connection import ClientKey, Connect, ServerKey
from ofuctl.output import JsonFlag, print_json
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
) -> None:
    """Serve a live page of a controller's loops, on loopback."""
    import contextlib
    import os
    import signal

    from ofuctl.watch.board import Board
    from ofuctl.watch.server import PageServer
    from protocol.subscriber import Subscriber

    os.nice(5)  # the loops come first where cores are few
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        contextlib.suppress(KeyboardInterrupt),
        Subscriber(connect, server_key, client_key) as feed,
    ):
        feed.receive(0)  # a wrong endpoint is refused before the page is announced
        server = PageServer(Board(), connect, port)
        if as_json:
            print_json({"url": server.url, "connect": connect})
        else:
            print(f"Watching {connect} at {server.url} (Ctrl-C to stop)", flush=True)
        server.follow(feed)
