"""Telling systemd that the service is ready and alive. Without systemd this does nothing."""

import contextlib
import os
import socket

from protocol.endpoints import UNIX_SOCKETS


class Notifier:
    """Sends the datagrams of sd_notify(3), without ever blocking."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket: socket.socket | None = None
        if address and UNIX_SOCKETS is not None:
            self._socket = socket.socket(UNIX_SOCKETS, socket.SOCK_DGRAM)
            self._socket.setblocking(False)

    def send(self, text: str) -> None:
        if self._socket is not None:
            with contextlib.suppress(OSError):
                self._socket.sendto(text.encode(), self._address)
