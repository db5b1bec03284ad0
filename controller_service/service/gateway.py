"""The ROUTER socket: frames in and out, with as few calls as ZeroMQ allows."""

import contextlib
import threading
from types import MethodType
from typing import Any

import msgspec
import zmq

from controller_service.service.security import Security
from protocol.channel import EVENTS, READABLE
from protocol.codec import encode
from protocol.endpoints import bind
from protocol.messages import Message

# The frames that lead back to a peer: its identity, then for REQ up to an empty frame.
Route = tuple[bytes, ...]

# A frame beyond the stated limit gets an error reply; one beyond this is not even read.
_DISCONNECT_BYTES = 64 << 20
_IDLE_WAKE_MS = 100
_BACKLOG = 1024
_MORE = int(zmq.SNDMORE)
_BELL = "inproc://bell"


class Gateway:
    """Only `ring` may be called from other threads."""

    def __init__(self, context: zmq.Context, endpoint: str, security: Security) -> None:
        self._socket = context.socket(zmq.ROUTER)
        self._socket.maxmsgsize = _DISCONNECT_BYTES
        self._socket.rcvtimeo = _IDLE_WAKE_MS
        self._socket.backlog = _BACKLOG
        self._socket.tcp_keepalive = 1
        self.security = security
        security.protect(self._socket)
        self.endpoint = bind(self._socket, endpoint)
        # Threads wake the service through its own socket, which spares it a poll on every tick.
        self._socket.bind(_BELL)
        self._bell = context.socket(zmq.DEALER)
        self._bell.routing_id = self._bell_id = b"ofuctl-bell"
        self._bell.connect(_BELL)
        self._bell_lock = threading.Lock()
        self._frame: Any = None
        self._recv: Any = self._socket.recv
        self._get: Any = self._socket.get
        self._send = MethodType(zmq.backend.Socket.send, self._socket)
        self._pack = msgspec.msgpack.Encoder().encode

    def readable(self) -> int:
        return self._get(EVENTS) & READABLE

    def receive(self, flags: int = 0) -> tuple[Route, bytes | None] | None:
        """The next request, with None for a body of several frames; None after a short wait.

        With DONT_WAIT there is no wait. A ring comes as a request without a route.
        """
        try:
            identity = self._recv(flags)
        except zmq.Again:
            return None
        frame = self._frame = self._recv(0, False)
        if frame.more:
            return self._unwrap([identity, frame.bytes, *self._socket.recv_multipart()])
        return () if identity == self._bell_id else (identity,), frame.bytes

    def sender(self, detail: str) -> str | None:
        """The User-Id or the Peer-Address of the last request, where the connection has one."""
        try:
            return self._frame.get(detail)
        except (zmq.ZMQError, ValueError):
            return None

    def send(self, route: Route, message: Message, as_json: bool) -> None:
        """Never blocks: ROUTER drops what an absent or deaf peer cannot take."""
        try:
            frame = encode(message, True) if as_json else self._pack(message)
        except (TypeError, ValueError):
            # The slower encoder takes NumPy's floats, and mends text that is not valid Unicode.
            frame = encode(message, as_json)
        send = self._send
        for part in route:
            send(part, _MORE)
        send(frame)

    def ring(self) -> None:
        """Make `receive` return."""
        with self._bell_lock, contextlib.suppress(zmq.ZMQError):
            self._bell.send(b"", zmq.DONTWAIT)

    def close(self) -> None:
        with self._bell_lock:
            self._bell.close()
        self._socket.close()

    @staticmethod
    def _unwrap(frames: list[bytes]) -> tuple[Route, bytes | None]:
        body = frames.index(b"") + 1 if b"" in frames[:-1] else 1
        return tuple(frames[:body]), frames[body] if len(frames) == body + 1 else None
