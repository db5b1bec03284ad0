"""Listening to a service's telemetry, knowing only where its control socket is."""

import contextlib
import math
from typing import Self

import msgpack
import zmq

from protocol.channel import connect
from protocol.client import request
from protocol.endpoints import as_seen_from
from protocol.errors import RunError
from protocol.keys import KeyPath, client_options
from protocol.messages import Message
from protocol.platform import monotonic

# A service speaks twice a second, so this much silence means that it has gone or moved.
_SILENCE_S = 2.0
_ASK_S = 0.5


class Subscriber:
    """Finds the telemetry socket through `status`, and again whenever the service restarts."""

    def __init__(
        self, endpoint: str, server_key: KeyPath = None, client_key: KeyPath = None
    ) -> None:
        self._endpoint = endpoint
        self._keys = server_key, client_key
        self._options = client_options(server_key, client_key) | {zmq.SUBSCRIBE: b""}
        self._socket: zmq.Socket | None = None
        self._heard = self._found = -math.inf

    @property
    def connected(self) -> bool:
        return monotonic() - self._heard < _SILENCE_S

    def receive(self, timeout: float) -> Message | None:
        """The next message, or None. Looking for an absent service takes up to half a second."""
        waiting = self._socket is not None and self._socket.poll(0)
        if not waiting and monotonic() - max(self._heard, self._found) >= _SILENCE_S:
            self._find()
        if self._socket is None or not self._socket.poll(math.ceil(timeout * 1000)):
            return None
        self._heard = monotonic()
        message = msgpack.unpackb(self._socket.recv_multipart()[-1])
        if message["type"] == "ticks" and "manual" in message:
            pairs = zip(message["mode"], message.pop("manual"), strict=True)
            message["mode"] = ["manual" if manual else mode for mode, manual in pairs]
        return message

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _find(self) -> None:
        self.close()
        with contextlib.suppress(RunError):
            status = request(self._endpoint, {"type": "status"}, _ASK_S, *self._keys)
            telemetry = as_seen_from(self._endpoint, status["telemetry"])
            self._socket = connect(zmq.SUB, telemetry, self._options)
            self._found = monotonic()
