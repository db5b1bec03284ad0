"""A device that speaks lines of text over a serial port, such as the example Arduino sketch."""

import re
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ofuctl.bridge.connection import Connection, Part, Reading
from ofuctl.bridge.grid import Grid
from ofuctl.bridge.kinds.line_format import LONGEST_LINE, LineSplitter, checksum, parse_line
from ofuctl.bridge.kinds.ports import close_port, is_rfc2217, open_port, port_errors, receive
from ofuctl.bridge.kinds.signals import CountedTable
from protocol.arrays import Array
from protocol.platform import monotonic
from protocol.runner.plant import PlantFault

_MOST_BYTES = 16 * LONGEST_LINE
_COUNTS = 10_000
_CONFIRM_S = 0.25
_PAUSE_S = 0.1
_FIELD = re.compile(r"\{(\w*)\}")
_ENDINGS = {"lf": b"\n", "crlf": b"\r\n", "cr": b"\r"}


class SerialTable(CountedTable):
    suspects = "baud, request, line_ending and timeout"

    port: Annotated[str, Field(min_length=1)]
    baud: Annotated[int, Field(gt=0, lt=2**31)] = 115200
    request: str = "?"
    command: str = "U {u}"
    decimals: Annotated[int, Field(ge=0, le=15)] = 6
    line_ending: Literal["lf", "crlf", "cr"] = "lf"
    checksum: bool = False

    @property
    def reports_lag(self) -> bool:
        return not self.request

    def grid(self, m: int) -> Grid:
        return Grid(np.full(m, 10.0**-self.decimals), np.zeros(m))

    def sources(self, part: Part) -> list[str]:
        first = 2 if "{count}" in self.request else 1
        return [f"field {first + index}" for index in range(part.sensors + part.m)]

    def check(self, part: Part) -> None:
        each = {f"u{number}" for number in range(1, part.m + 1)}
        fields = set(_FIELD.findall(self.command))
        if part.m and fields not in ({"u"}, each):
            raise ValueError(f"command must hold {{u}}, or each of {{u1}} to {{u{part.m}}}")
        if set(_FIELD.findall(self.request)) - {"count"}:
            raise ValueError("request may hold no field but {count}")
        if not np.allclose(part.u_safe.round(self.decimals), part.u_safe, 1e-6, 0):
            raise ValueError(f"u_safe cannot be written with {self.decimals} decimals")

    def open(self, part: Part, timeout: float) -> Connection:
        return _SerialConnection(self, part, timeout)


class _SerialConnection(Connection):
    def __init__(self, table: SerialTable, part: Part, timeout: float) -> None:
        self._table, self._timeout = table, timeout
        self._n, self._m, self._dt = part.sensors, part.m, part.dt
        unit = 10.0**table.decimals
        self._range = np.ceil(part.u_min * unit - 1e-6), np.floor(part.u_max * unit + 1e-6)
        self._count = 0
        self._last_read = -np.inf
        self._lines = LineSplitter()
        if not table.request:
            self._lines.join_mid_line()
        self._port = open_port(
            table.port, "could not open port", "serial", timeout, baudrate=table.baud
        )

    def read(self, with_inputs: bool) -> Reading:
        with port_errors():
            lines = self._ask() if self._table.request else self._newest()
            return self._await_reading(lines, self._timeout, with_inputs)

    def write(self, u: Array) -> Array:
        unit = 10.0**self._table.decimals
        applied = np.clip(np.round(u * unit), *self._range) / unit + 0.0
        texts = [f"{entry:.{self._table.decimals}f}" for entry in applied]
        fields = {"u": " ".join(texts)} | {f"u{i}": text for i, text in enumerate(texts, 1)}
        command = _FIELD.sub(lambda field: fields[field[1]], self._table.command)
        with port_errors():
            for line in command.encode().splitlines():
                self._send(line + checksum(line) if self._table.checksum else line)
        return applied

    def write_and_confirm(self, u: Array) -> Array | None:
        # Lines are not acknowledged, and a board that is starting loses them. So write at once,
        # again when the device has shown that it listens, and see that it got past that line.
        patience = max(self._timeout, _CONFIRM_S, 0 if self._table.request else 3 * self._dt)
        for _ in range(2):
            self.write(u)
            with port_errors():
                reading = self._await_reading(self._ask(), patience, with_inputs=False)
        return reading.u

    def close(self) -> None:
        close_port(self._port)

    def _send(self, line: bytes) -> None:
        self._port.write(line + _ENDINGS[self._table.line_ending])

    def _ask(self) -> list[bytes]:
        """Whatever began to arrive before the request is no answer to it."""
        self._receive(wait=False)
        self._lines.drop_begun_line()
        if self._table.request:
            self._count = (self._count + 1) % _COUNTS
            self._send(self._table.request.replace("{count}", str(self._count)).encode())
        return []

    def _await_reading(self, lines: list[bytes], seconds: float, with_inputs: bool) -> Reading:
        """The newest good line, of `lines` or of those that arrive within `seconds`."""
        deadline, overdue = monotonic() + seconds, False
        cause = f"no reading from {self._table.port} within {seconds:g} s"
        while True:
            for line in reversed(lines):
                try:
                    return self._parse(line, with_inputs)
                except ValueError as error:
                    cause = f"{error}: {line[:60].decode('ascii', 'replace')!r}"
            if overdue:
                raise PlantFault(cause)
            # What arrived while this process was held up was in time.
            overdue = monotonic() >= deadline
            lines = self._receive(wait=not overdue)

    def _newest(self) -> list[bytes]:
        """The last line of a stream. After a pause the system's buffer may hold only old ones."""
        paused = monotonic() - self._last_read > max(2 * self._dt, _PAUSE_S)
        self._last_read = monotonic()
        if paused:
            # Over RFC 2217 a reset waits for the far end, and no buffer ever fills.
            if is_rfc2217(self._table.port):
                self._receive(wait=False)
            else:
                self._port.reset_input_buffer()
            self._lines.join_mid_line()
        return self._receive(wait=False)[-1:]

    def _receive(self, wait: bool) -> list[bytes]:
        return self._lines.feed(receive(self._port, wait, _MOST_BYTES))

    def _parse(self, line: bytes, with_inputs: bool) -> Reading:
        count = self._count if "{count}" in self._table.request else None
        reading = parse_line(line, self._n, self._m, count, self._table.checksum)
        if with_inputs and reading.u is None:
            both = self._n + self._m
            raise ValueError(f"expected {both} numbers, the states and then the inputs")
        return reading
