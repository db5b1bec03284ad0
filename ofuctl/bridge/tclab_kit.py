"""The Temperature Control Lab kit, through the tclab library: two sensors and two heaters."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np

from ofuctl.bridge.connection import (
    Connection,
    DeviceTable,
    Disconnected,
    Grid,
    Reading,
    lost_after,
)
from ofuctl.bridge.line_format import LONGEST_LINE
from ofuctl.bridge.ports import close_port, open_port, port_errors
from protocol.arrays import Array
from protocol.extras import import_extra
from protocol.runner.plant import PlantFault
from protocol.settings import Settings

_DECIMALS = 2
# Firmware before 1.4 knows only whole percents.
_ECHO_TOLERANCE = 1.0


class TCLabTable(DeviceTable):
    port: str | None = None

    def known_settings(self) -> dict[str, Any]:
        return {"n": 2, "m": 2, "u_min": 0, "u_max": 100, "x_scale": 5}

    def grid(self, m: int) -> Grid:
        return Grid(np.full(m, 10.0**-_DECIMALS), np.zeros(m))

    def sources(self, settings: Settings) -> list[str]:
        return ["T1", "T2", "Q1", "Q2"]

    def check(self, settings: Settings) -> None:
        if settings.u_min.any() or (settings.u_max > 100).any() or settings.u_safe.any():
            raise ValueError("the heaters run from u_min = u_safe = 0 to at most 100")

    def open(self, settings: Settings, timeout: float) -> Connection:
        return _TCLabConnection(_connect(self.port), timeout, lost_after(settings, timeout))


class _TCLabConnection(Connection):
    """Answers are bare numbers, so a late one, or its tail, would pass for the next.

    After a fault, nothing is believed until the kit has answered VER, which is no number.
    """

    def __init__(self, lab: Any, timeout: float, lost_after: float) -> None:
        self._lab, self._timeout, self._lost_after = lab, timeout, lost_after
        lab.sp.timeout, lab.sp.write_timeout = timeout / 10, timeout
        # The library's own takes half a line for a whole one when its time runs out.
        lab.receive = self._line
        self._partial = b""
        self._in_step = True
        self._version_due = 0.0
        self._wrote_since_asking = False
        self._echoed: Array | None = None

    def read(self, with_inputs: bool) -> Reading:
        lab = self._lab
        with self._exchange():
            x = np.array([lab.T1, lab.T2])
            return Reading(x, np.array([lab.Q1(), lab.Q2()]) if with_inputs else None)

    def read_back(self) -> Array | None:
        return self._echoed

    def write(self, u: Array) -> Array:
        # Rounded, since the library would write a tiny value with an exponent.
        wanted = u.round(_DECIMALS)
        self._echoed = None
        self._echoed = np.array([self._set(n, float(value)) for n, value in enumerate(wanted, 1)])
        if not (np.abs(self._echoed - wanted) <= _ECHO_TOLERANCE).all():
            told = (
                f"; it reports {self._echoed.tolist()}" if np.isfinite(self._echoed).all() else ""
            )
            raise PlantFault(f"the TCLab did not confirm its heaters{told}")
        return self._echoed

    def close(self) -> None:
        # The library's own close talks to the kit, and leaves the port open if that fails.
        close_port(self._lab.sp)

    def _set(self, heater: int, value: float) -> float:
        """What the kit echoes, or NaN. The command is sent even if the kit does not answer."""
        command = f"Q{heater} {value}"
        try:
            with self._exchange():
                return float(self._lab.send_and_receive(command))
        except _BadAnswer:
            with port_errors():
                self._lab.send(command)
            self._wrote_since_asking = True
            return np.nan

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        try:
            with port_errors():
                self._get_in_step()
                self._lab.sp.reset_input_buffer()
                self._partial = b""
                yield
        except ValueError:
            self._in_step = False
            raise _BadAnswer("the TCLab's answer was garbled or late") from None

    def _get_in_step(self) -> None:
        deadline = time.monotonic() + self._timeout
        while not self._in_step:
            # With two of these under way, their answers could not be told apart either.
            if time.monotonic() >= self._version_due:
                self._lab.send("VER")
                self._version_due = time.monotonic() + self._lost_after
                self._wrote_since_asking = False
            while not self._line(deadline).endswith(self._lab.version.strip()):
                pass
            self._version_due, self._in_step = 0.0, not self._wrote_since_asking

    def _line(self, deadline: float | None = None) -> str:
        deadline = deadline or time.monotonic() + self._timeout
        while not self._partial.endswith(b"\n"):
            if time.monotonic() >= deadline:
                raise ValueError("no whole line in time")
            self._partial = self._partial[-LONGEST_LINE:] + self._lab.sp.read(1)
        line, self._partial = self._partial, b""
        return line.decode(errors="replace").strip()


class _BadAnswer(PlantFault):
    pass


def _connect(port: str | None) -> Any:
    """The library's TCLab, on a port that we open: it would lock none, and hide why one fails."""
    library: Any = import_extra("tclab.tclab", "tclab")
    silent = f"no TCLab answers on {port or 'any USB port'}"
    ports: list[Any] = []
    refusals: list[Disconnected] = []

    def serial(port: str, baudrate: int, timeout: float) -> Any:
        try:
            ports.append(
                open_port(port, "no TCLab answers on", "tclab", timeout, baudrate=baudrate)
            )
        except Disconnected as refusal:
            refusals.append(refusal)
            raise
        ports[-1].timeout = timeout
        return ports[-1]

    # The library prints at every attempt, and takes only ports that the system lists as USB.
    library.print = lambda *words, **options: None
    own = library.find_arduino, library.serial
    library.serial = SimpleNamespace(Serial=serial)
    if port:
        library.find_arduino = lambda _: (port, "TCLab")
    try:
        with port_errors():
            return library.TCLab()
    except (RuntimeError, OSError, ValueError, AttributeError):
        for opened in ports:
            opened.close()
        raise (refusals[0] if refusals else Disconnected(silent)) from None
    finally:
        library.find_arduino, library.serial = own
        # After a connection that was lost, its flag would bar any other.
        library._connected = False
