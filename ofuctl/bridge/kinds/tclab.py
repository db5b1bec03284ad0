"""The Temperature Control Lab kit, through the tclab library: two sensors and two heaters."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np

from ofuctl.bridge.connection import (
    Connection,
    Disconnected,
    Part,
    Reading,
    lost_after,
)
from ofuctl.bridge.grid import Grid
from ofuctl.bridge.kinds.line_format import LONGEST_LINE
from ofuctl.bridge.kinds.ports import close_port, open_port, port_errors
from ofuctl.bridge.kinds.signals import ListedTable
from protocol.arrays import Array
from protocol.extras import import_extra
from protocol.platform import monotonic
from protocol.runner.plant import PlantFault

_DECIMALS = 2
# Firmware before 1.4 knows only whole percents.
_ECHO_TOLERANCE = 1.0
# Connecting swaps the library's globals, so two kits at once might swap their ports.
_CONNECTING = threading.Lock()

Sensor = Literal["T1", "T2"]
Heater = Literal["Q1", "Q2"]


class TCLabTable(ListedTable[Sensor, Heater]):
    port: str | None = None
    states: list[Sensor] = ["T1", "T2"]  # noqa: RUF012  (pydantic copies it)
    inputs: list[Heater] = ["Q1", "Q2"]  # noqa: RUF012

    def usual_settings(self) -> dict[str, Any]:
        return {"u_min": 0, "u_max": 100, "x_scale": 5}

    def grid(self, m: int) -> Grid:
        return Grid(np.full(m, 10.0**-_DECIMALS), np.zeros(m))

    def sources(self, part: Part) -> list[str]:
        return [*self.sensors, *self.inputs]

    def check(self, part: Part) -> None:
        if len(set(named := self.sources(part))) < len(named):
            raise ValueError("states, loads and inputs must not name a sensor or heater twice")
        if part.u_min.any() or (part.u_max > 100).any() or part.u_safe.any():
            raise ValueError("the heaters run from u_min = u_safe = 0 to at most 100")

    def open(self, part: Part, timeout: float) -> Connection:
        return _TCLabConnection(self, timeout, lost_after(part, timeout))


class _TCLabConnection(Connection):
    """Answers are bare numbers, so a late one, or its tail, would pass for the next.

    After a fault, nothing is believed until the kit has answered VER, which is no number.
    """

    def __init__(self, table: TCLabTable, timeout: float, lost_after: float) -> None:
        with _CONNECTING:
            lab = self._lab = _connect(table.port)
        self._table, self._timeout, self._lost_after = table, timeout, lost_after
        lab.sp.timeout, lab.sp.write_timeout = timeout / 10, timeout
        # The library's own takes half a line for a whole one when its time runs out.
        lab.receive = self._line
        self._partial = b""
        self._in_step = True
        self._version_due = 0.0
        self._wrote_since_asking = False
        self._echoed: Array | None = None

    def read(self, with_inputs: bool) -> Reading:
        lab, table = self._lab, self._table
        with self._exchange():
            x = np.array([getattr(lab, sensor) for sensor in table.sensors])
            if not with_inputs:
                return Reading(x)
            return Reading(x, np.array([getattr(lab, heater)() for heater in table.inputs]))

    def read_back(self) -> Array | None:
        return self._echoed

    def read_back_at_start(self) -> Array | None:
        return self.read(with_inputs=True).u

    def write(self, u: Array) -> Array:
        # Rounded, since the library would write a tiny value with an exponent.
        wanted = u.round(_DECIMALS)
        self._echoed = None
        self._echoed = np.array(list(map(self._set, self._table.inputs, wanted.tolist())))
        if not (np.abs(self._echoed - wanted) <= _ECHO_TOLERANCE).all():
            told = (
                f"; it reports {self._echoed.tolist()}" if np.isfinite(self._echoed).all() else ""
            )
            raise PlantFault(f"the TCLab did not confirm its heaters{told}")
        return self._echoed

    def close(self) -> None:
        # The library's own close talks to the kit, and leaves the port open if that fails.
        close_port(self._lab.sp)

    def _set(self, heater: str, value: float) -> float:
        """What the kit echoes, or NaN. The command is sent even if the kit does not answer."""
        command = f"{heater} {value}"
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
        deadline = monotonic() + self._timeout
        while not self._in_step:
            # With two of these under way, their answers could not be told apart either.
            if monotonic() >= self._version_due:
                self._lab.send("VER")
                self._version_due = monotonic() + self._lost_after
                self._wrote_since_asking = False
            while not self._line(deadline).endswith(self._lab.version.strip()):
                pass
            self._version_due, self._in_step = 0.0, not self._wrote_since_asking

    def _line(self, deadline: float | None = None) -> str:
        deadline = deadline or monotonic() + self._timeout
        while not self._partial.endswith(b"\n"):
            if monotonic() >= deadline:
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
