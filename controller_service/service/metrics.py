"""Prometheus metrics, served by another process so that no scrape can stall a tick."""

import contextlib
import os
import queue
import socket
import subprocess

from controller_service.keeper import Keeper, Process
from protocol.codec import encode
from protocol.endpoints import is_loopback, split_address
from protocol.errors import InputError, RunError
from protocol.messages import Message
from protocol.platform import start_child

_QUEUED_REPORTS = 1000
_CLOSE_S = 1.0


class Metrics:
    """Opens the port, keeps an `exporter` running on it, and feeds that through a pipe."""

    def __init__(self, address: str | int, insecure: bool) -> None:
        address = str(address)
        host, port = split_address(f"127.0.0.1:{address}" if address.isdecimal() else address)
        if not (is_loopback(host) or insecure):
            raise InputError(
                f"metrics are plain HTTP, which keys do not cover; serve them on loopback, "
                f"or give --insecure to open {address} to the network"
            )
        family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        try:
            listener = socket.create_server((host.strip("[]*"), port), family=family)
        except OSError as error:
            raise RunError(f"cannot serve metrics at {address}: {error.strerror}") from None
        # It stays open here, so that a scrape waits out a restart and the port cannot be taken.
        self._listener = listener
        self.url = f"http://{host}:{listener.getsockname()[1]}/metrics"
        self._reports: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._keeper = Keeper("the metrics process", self._start, self._feed)
        self._keeper.thread.start()

    @property
    def problem(self) -> str | None:
        return self._keeper.problem

    def update(self, message: Message) -> None:
        """Reports hold totals, so the next one makes up for any that is lost."""
        if message["type"] == "service":
            message = message | {"metrics_restarts": self._keeper.restarts}
        if self._reports.qsize() < _QUEUED_REPORTS:
            self._reports.put(encode(message))

    def close(self) -> None:
        self._keeper.stopping.set()
        self._reports.put(b"")
        self._keeper.process.kill()  # a stalled one would hold the thread in a write
        self._keeper.thread.join(_CLOSE_S)
        self._listener.close()

    def _start(self) -> Process:
        return start_child(
            f"{__package__}.exporter",
            self._listener.fileno(),
            share=self._listener,
            apart=True,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
        )

    def _feed(self, process: Process) -> bool:
        """True if the process has ended. The service reports twice a second, so that soon shows."""
        assert process.stdin is not None
        # What piled up while there was no process is stale.
        for _ in range(self._reports.qsize()):
            self._reports.get()
        with contextlib.suppress(OSError), process.stdin as pipe:
            while not self._keeper.stopping.is_set():
                report = self._reports.get()
                while report:
                    report = report[os.write(pipe.fileno(), report) :]
        if not self._keeper.stopping.is_set():
            return True
        process.kill()
        process.wait()
        return False
