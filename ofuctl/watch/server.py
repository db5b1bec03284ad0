"""Internal: the panel's web server. It listens on loopback alone."""

import json
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl

from ofuctl.output import strict_json
from ofuctl.pages.html import render
from ofuctl.watch.access import refuse_operator, refuse_viewer
from ofuctl.watch.board import Board
from ofuctl.watch.desk import Desk
from ofuctl.watch.trend import SPANS
from protocol.errors import InputError, RunError
from protocol.platform import REUSE_ADDRESS
from protocol.subscriber import Subscriber

DEFAULT_PORT = 8055
_HOST = "127.0.0.1"
_RECEIVE_SECONDS = 0.2
_COMMAND_BYTES = 16384


class PageServer(ThreadingHTTPServer):
    """Each browser gets a thread, so a stalled one holds up nothing else.

    Without a `port` it takes the default one, or any if that is in use.
    """

    allow_reuse_address = REUSE_ADDRESS
    request_queue_size = 64

    def __init__(
        self, board: Board, endpoint: str, port: int | None, desk: Desk | None = None
    ) -> None:
        self.board, self.desk = board, desk
        self.token = desk.token if desk else None
        self.page = render("panel.html", endpoint=endpoint, spans=SPANS).encode(errors="replace")
        for candidate in (DEFAULT_PORT, 0) if port is None else (port,):
            try:
                super().__init__((_HOST, candidate), _Handler)
            except OSError as error:
                reason = error.strerror
            else:
                # A browser sends no fragment, so the token reaches no log and no other site.
                fragment = f"#token={self.token}" if self.token else ""
                self.url = f"http://{_HOST}:{self.server_address[1]}/{fragment}"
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
        path, _, query = self.path.partition("?")
        asked, board = dict(parse_qsl(query)), self.server.board
        if refusal := refuse_viewer(self.headers):
            self._refuse(HTTPStatus.FORBIDDEN, refusal)
        elif path == "/":
            self._reply(HTTPStatus.OK, "text/html; charset=utf-8", self.server.page)
        elif path == "/state":
            self._answer(board.state(asked.get("plant"), asked.get("panel")) | self._standing())
        elif path == "/events":
            self._answer(board.events(asked.get("plant")))
        elif path != "/trend":
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page")
        elif asked.get("span") in [str(span) for span in SPANS]:
            self._answer(board.trend(asked.get("plant", ""), int(asked["span"])))
        else:
            self._refuse(HTTPStatus.BAD_REQUEST, f"span must be one of {SPANS} seconds")

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        fits = length.isdecimal() and len(length) < 9 and int(length) <= _COMMAND_BYTES
        # Read first: closing with it unread would reset the connection, and lose the refusal.
        body = self.rfile.read(int(length)) if fits else b""
        if refusal := refuse_operator(self.headers, self.server.token):
            self._refuse(HTTPStatus.FORBIDDEN, refusal)
        elif self.path != "/command" or self.server.desk is None:
            self._refuse(HTTPStatus.NOT_FOUND, "commands go to /command")
        else:
            self._carry_out(self.server.desk, body)

    def log_message(self, format: str, *arguments: Any) -> None:
        """Several requests a second are not worth a line each."""

    def _carry_out(self, desk: Desk, body: bytes) -> None:
        try:
            self._answer(desk.carry_out(json.loads(body)))
        except InputError as error:
            self._refuse(HTTPStatus.BAD_REQUEST, str(error))
        except (ValueError, RecursionError):
            self._refuse(HTTPStatus.BAD_REQUEST, f"a command is JSON, up to {_COMMAND_BYTES} bytes")
        except RunError as error:
            self._refuse(HTTPStatus.GATEWAY_TIMEOUT, str(error))

    def _standing(self) -> dict[str, Any]:
        """Whether this browser may operate, and the stamp for its next command."""
        desk, token = self.server.desk, self.server.token
        access = "locked" if refuse_operator(self.headers, token) else "operate"
        return {"access": access if token else "read", "stamp": desk.stamp() if desk else None}

    def _refuse(self, status: HTTPStatus, why: str) -> None:
        self._answer({"error": why}, status)

    def _answer(self, result: Any, status: HTTPStatus = HTTPStatus.OK) -> None:
        self._reply(status, "application/json", strict_json(result).encode())

    def _reply(self, status: HTTPStatus, content_type: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        if self.server.token:
            # Inside another site's frame, an operator could be led to click on anything.
            self.send_header("Content-Security-Policy", "frame-ancestors 'none'")
        self.end_headers()
        self.wfile.write(body)
