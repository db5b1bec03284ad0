"""Internal: a connection to the controller that never blocks past a deadline."""

import select
import time
from collections.abc import Callable
from types import MethodType
from typing import Any, Protocol

import zmq

from protocol.errors import InputError
from protocol.keys import KeyPath, client_options
from protocol.platform import LONGEST_WAIT_S, monotonic

# Plain integers, because arithmetic on pyzmq's enumerations costs a microsecond each time.
EVENTS = int(zmq.EVENTS)
READABLE = int(zmq.POLLIN)
_WRITABLE = int(zmq.POLLOUT)
DONT_WAIT = int(zmq.DONTWAIT)

_RECONNECT_MS = 50
_DEAD_PEER_MS = 2000
_NAP_S = 50e-6


class Channel(Protocol):
    """What `Link` needs of a connection. Deadlines are absolute times on the link's clock."""

    def send(self, frame: bytes) -> bool:
        """Send without blocking; False if there is nobody to send to."""

    def receive(self, deadline: float) -> bytes | None:
        """The next frame, or None once the deadline has passed and nothing waits."""

    def wait_connected(self, deadline: float) -> bool:
        """Wait until a frame could be sent."""

    def close(self) -> None:
        """Drop the connection and whatever is unsent."""


def connect(kind: int, endpoint: str, options: dict[int, bytes]) -> zmq.Socket:
    """A socket that keeps reconnecting, and queues nothing for an absent peer."""
    socket: zmq.Socket = zmq.Context.instance().socket(kind)
    socket.linger = 0
    socket.immediate = True
    socket.reconnect_ivl = _RECONNECT_MS
    # A pulled cable closes nothing, and TCP alone would retry for minutes.
    socket.connect_timeout = socket.tcp_maxrt = _DEAD_PEER_MS
    socket.ipv6 = "[" in endpoint
    for option, value in options.items():
        socket.set(option, value)
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        socket.close()
        raise InputError(
            f"cannot connect to {endpoint!r} ({zmq.strerror(error.errno or 0)}); "
            "an endpoint looks like tcp://127.0.0.1:5555 or ipc:///tmp/ofuctl"
        ) from None
    return socket


class SocketChannel:
    """A `Channel` over a DEALER socket."""

    def __init__(
        self,
        endpoint: str,
        server_key: KeyPath = None,
        client_key: KeyPath = None,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self._socket = connect(zmq.DEALER, endpoint, client_options(server_key, client_key))
        self._clock = clock
        self._signal = [self._socket.fileno()]
        self._send = MethodType(zmq.backend.Socket.send, self._socket)
        self._recv: Any = self._socket.recv
        self._get: Any = self._socket.get

    def send(self, frame: bytes) -> bool:
        try:
            self._send(frame, DONT_WAIT)
        except zmq.Again:
            return False
        return True

    def receive(self, deadline: float) -> bytes | None:
        # ZeroMQ's own time-outs count whole milliseconds, and start again after every signal.
        while not self._get(EVENTS) & READABLE:
            if not self._sleep(deadline):
                return None
            try:
                return self._recv(DONT_WAIT)
            except zmq.Again:
                continue
        return self._recv(DONT_WAIT)

    def wait_connected(self, deadline: float) -> bool:
        while not self._get(EVENTS) & _WRITABLE:
            if not self._sleep(deadline):
                return False
        return True

    def close(self) -> None:
        self._socket.close()

    def _sleep(self, deadline: float) -> bool:
        """Until the socket stirs, to the microsecond. False if the deadline has passed."""
        remaining = deadline - self._clock()
        if remaining <= 0:
            return False
        try:
            select.select(self._signal, (), (), min(remaining, LONGEST_WAIT_S))
        except ValueError:  # select cannot watch a descriptor above 1023
            time.sleep(min(remaining, _NAP_S))
        return True
