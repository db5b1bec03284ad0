"""A VISA session that knows which query an answer belongs to."""

import logging
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ofuctl.bridge.connection import Disconnected
from ofuctl.bridge.kinds.line_format import LONGEST_LINE
from ofuctl.bridge.kinds.ports import cause_of, drop_unsent
from protocol.extras import import_extra
from protocol.platform import monotonic
from protocol.runner.plant import PlantFault

OPEN_S = 3.0
_IDENTIFY = "*IDN?"
_LONGEST_OVERRUN_S = 0.1


class Session:
    """Answers do not name their query, so a late one would pass for the next.

    After a time-out no query is sent until the instrument has given its identity, which is like no
    other answer, in reply to a *IDN? that was sent after the query.
    """

    def __init__(self, name: str, backend: str, ending: str, baud: int | None) -> None:
        self._visa = import_extra("pyvisa", "scpi")
        # Its log would write to the terminal from the tick.
        logging.getLogger("pyvisa").setLevel(logging.CRITICAL + 1)
        self._name, self._ending = name, ending
        self._identity: str | None = None
        #: Identities that may still come, and how many of them will show that we are in step.
        self._asked = self._awaited = 0
        try:
            manager = self._visa.ResourceManager(backend)
            self._resource = manager.open_resource(self._name, open_timeout=int(1e3 * OPEN_S))
            self._resource.read_termination = self._ending[-1]
            if baud:
                self._resource.baud_rate = baud
        except Exception as error:  # noqa: BLE001  (each back end has errors of its own)
            raise Disconnected(f"cannot open {self._name}: {cause_of(error)}") from None
        self._socket = _socket_of(self._resource)
        if self._socket:
            # Else the query that follows a command waits some 40 ms for an acknowledgement.
            with suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    @property
    def in_step(self) -> bool:
        return not self._awaited

    def identify(self, is_identity: Callable[[str], object], seconds: float) -> None:
        # A serial line may still hold what an earlier connection asked for, or a part of it.
        self.ask(_IDENTIFY, is_identity, seconds)
        self._identity = self.ask(_IDENTIFY, is_identity, seconds)

    def send(self, message: str, seconds: float) -> None:
        with self._errors(f"{self._name} does not take {message}"):
            self._resource.timeout = max(1.0, 1e3 * seconds)
            self._resource.write_raw(f"{message}{self._ending}".encode())

    def ask(self, query: str, fits: Callable[[str], object], seconds: float) -> str:
        self.get_in_step(seconds)
        self._awaited = self._asked + 1
        self.send(query, seconds)
        deadline, cause = monotonic() + seconds, f"no answer to {query} within {seconds:g} s"
        while True:
            line = self._line(deadline, cause)
            if line == self._identity:
                self._asked, self._awaited = max(0, self._asked - 1), max(1, self._awaited - 1)
            elif fits(line):
                self._asked = self._awaited = 0
                return line
            else:
                cause = f"a garbled answer to {query}: {line[:60]!r}"

    def await_identity(self, seconds: float) -> None:
        """It then has dealt with all that was sent before."""
        self._awaited = self._asked + 1
        self.get_in_step(seconds)

    def get_in_step(self, seconds: float) -> None:
        if self.in_step:
            return
        self._asked += 1
        self.send(_IDENTIFY, seconds)
        deadline = monotonic() + seconds
        cause = f"no answer from {self._name} within {seconds:g} s"
        while self._awaited:
            if self._line(deadline, cause).endswith(str(self._identity)):
                self._asked, self._awaited = self._asked - 1, self._awaited - 1

    def close(self) -> None:
        if self._socket and not self.in_step:
            drop_unsent(self._socket)
        with self._errors("closing"):
            self._resource.close()

    def _line(self, deadline: float, cause: str) -> str:
        if (left := deadline - monotonic()) < -_LONGEST_OVERRUN_S:
            raise PlantFault(cause)
        with self._errors(cause):
            self._resource.timeout = max(1.0, 1e3 * left)
            data = self._resource.read_bytes(LONGEST_LINE, break_on_termchar=True)
        return data.decode("ascii", "replace").strip()

    @contextmanager
    def _errors(self, if_late: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # noqa: BLE001  (each back end has errors of its own)
            if getattr(error, "error_code", None) == self._visa.constants.StatusCode.error_timeout:
                raise PlantFault(if_late) from None
            raise Disconnected(f"no connection to {self._name}: {cause_of(error)}") from None


def _socket_of(resource: Any) -> socket.socket | None:
    """PyVISA-py's own, since it cannot set VI_ATTR_TCPIP_NODELAY."""
    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    found = getattr(session, "interface", None)
    return found if isinstance(found, socket.socket) else None
