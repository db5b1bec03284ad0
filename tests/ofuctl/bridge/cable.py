"""A cable to a server on loopback, which can be cut, or hold back what it carries."""

import os
import select
import socket
import threading
from contextlib import suppress

from tests.ofuctl.bridge.devices import Terminal


class Cable:
    """Its near end is a TCP port, or with `path` a serial port.

    While `stalled`, the server's bytes wait in `held`; `sent` keeps all that went the other way.
    """

    def __init__(self, server_port, path=None):
        self.port, self.path, self.stalled = 0, path, False
        self.held, self.sent = {}, bytearray()
        self._server_port, self._whole = server_port, False
        self.mend()

    def mend(self):
        self._ends = {}
        if self.path:
            self._near = Terminal(self.path)
            self._join(self._near.master)
        else:
            self._near = socket.create_server(("127.0.0.1", self.port))
            self.port = self._near.getsockname()[1]
        self._whole, self._thread = True, threading.Thread(target=self._carry)
        self._thread.start()

    def cut(self):
        if self._whole:
            self._whole = False
            self._thread.join()
            for near in list(self._ends):
                self._part(near)
            self._near.close()

    close = cut

    def put(self, data):
        os.write(self._near.master, data)

    def _join(self, near):
        far = socket.create_connection(("127.0.0.1", self._server_port))
        far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._ends[near], self.held[near] = far.detach(), b""

    def _part(self, near):
        os.close(self._ends.pop(near))
        del self.held[near]
        if not self.path:
            os.close(near)

    def _carry(self):
        while self._whole:
            listening = [] if self.path else [self._near]
            ready = select.select([*listening, *self._ends, *self._ends.values()], [], [], 0.02)[0]
            for near, far in list(self._ends.items()):
                with suppress(OSError):
                    self._pass_on(near, far, ready)
                    continue
                self._part(near)
            if self._near in ready:
                near = self._near.accept()[0]
                near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._join(near.detach())

    def _pass_on(self, near, far, ready):
        if near in ready:
            self.sent += (data := _take(near))
            os.write(far, data)
        if far in ready:
            self.held[near] += _take(far)
        if self.held[near] and not self.stalled:
            self.held[near] = self.held[near][os.write(near, self.held[near]) :]


def _take(descriptor):
    if not (data := os.read(descriptor, 65536)):
        raise ConnectionResetError
    return data
