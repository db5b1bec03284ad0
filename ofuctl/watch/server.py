"""Internal: the live page's web server. It listens on loopback alone, and changes nothing."""

import json
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qs, urlsplit

from ofuctl.pages.html import render
from ofuctl.watch.board import Board
from protocol.errors import RunError
from protocol.subscriber import Subscriber

DEFAULT_PORT = 8055
_HOST = "127.0.0.1"
# Any other name means that a foreign site has pointed its own name at this machine.
_LOCAL_NAMES = (_HOST, "localhost", "[::1]")
_RECEIVE_SECONDS = 0.2


class PageServer(ThreadingHTTPServer):
    """Each browser gets a thread, so a stalled one holds up nothing else.

    Without a `port` it takes the default one, or any if that is in use.
    """

    def __init__(self, board: Board, endpoint: str, port: int | None) -> None:
        self.board = board
        self.page = render("watch.html", endpoint=endpoint).encode()
        for candidate in (DEFAULT_PORT, 0) if port is None else (port,):
            try:
                super().__init__((_HOST, candidate), _Handler)
            except OSError as error:
                reason = error.strerror
            else:
                self.url = f"http://{_HOST}:{self.server_address[1]}/"
                return
        raise RunError(f"cannot serve the page on port {candidate}: {reason}")

    def follow(self, feed: Subscriber) -> None:
        """Serve the page and keep the board up to date, until interrupted."""
        threading.Thread(target=self.serve_forever, daemon=True).start()
        while True:
            if (message := feed.receive(_RECEIVE_SECONDS)) is not None:
                self.board.take(message)
            self.board.connected = feed.connected

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser that has gone is no error
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 30

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        host = self.headers.get("Host", _HOST)
        if host not in _LOCAL_NAMES and host.rpartition(":")[0] not in _LOCAL_NAMES:
            self.send_error(HTTPStatus.FORBIDDEN, "Open this page as 127.0.0.1 or localhost")
        elif url.path == "/":
            self._reply("text/html; charset=utf-8", self.server.page)
        elif url.path == "/state":
            plant = parse_qs(url.query, keep_blank_values=True).get("plant")
            state = self.server.board.state(plant[0] if plant else None)
            self._reply("application/json", json.dumps(state, allow_nan=False).encode())
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _reply(self, content_type: str, body: bytes) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *arguments: Any) -> None:
        """Four requests a second are not worth a line each."""
