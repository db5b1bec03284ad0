"""Any one device: it reconnects by itself, and never inside a tick."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import TypeVar

import numpy as np

from ofuctl.bridge.connection import (
    Connection,
    DeviceTable,
    Disconnected,
    Part,
    Reading,
    Refused,
    unknown,
)
from protocol.arrays import Array
from protocol.platform import monotonic
from protocol.runner.plant import PlantFault

T = TypeVar("T")

_RETRY_S, _RETRY_REFUSED_S = 0.1, 2.0
# Opening a port restarts an Arduino, and a TCLab then takes four seconds to answer.
_PATIENCE_S = 6.0


class Device:
    """A broken connection is reopened at once, a silent or garbled one after `reconnect_after`.

    Opening a port restarts many boards, so a new connection has `boot_time` for its first answer.
    """

    def __init__(self, table: DeviceTable, part: Part, timeout: float) -> None:
        self.reconnects = -1
        self._table, self._part, self._timeout = table, part, timeout
        # A device that streams may send only one line a tick.
        self._patience = _PATIENCE_S + part.dt
        self._reconnect_after = max(table.reconnect_after, 2 * part.dt)
        self._connection: Connection | None = None
        self._opening: Future[Connection] | None = None
        self._cause = "the device is not open"
        self._next_attempt = 0.0
        self._failing_since: float | None = None
        self._booting_until = 0.0
        self._write_fault: str | None = None

    @property
    def is_present(self) -> bool:
        """Whether it is known to be there, even if its sensors are not in order."""
        answers = self._connection is not None and self._failing_since is None
        return answers or (self._table.opening_shows_presence and self.reconnects >= 0)

    def start(self) -> None:
        """Begin to open the device, if that is still to do."""
        with suppress(PlantFault):
            self._use(lambda _: None)

    def await_reading(self, with_inputs: bool) -> Reading:
        """Open the device and wait for its first whole reading. Writes no input."""

        def whole_reading() -> Reading:
            reading = self.read(with_inputs, reads_back=False)
            if reading.faults:
                raise PlantFault(next(iter(reading.faults.values())))
            return reading

        try:
            return self._persist(whole_reading, self._table.longest_silence)
        except PlantFault as fault:
            if not (self._connection and self._failing_since):
                raise
            advice = f"check {self._table.suspects}, or if it is slow to start, raise boot_time"
            raise PlantFault(f"{fault}; {advice}") from None

    def read(self, with_inputs: bool, reads_back: bool) -> Reading:
        """`with_inputs` demands the input in force; `reads_back` asks if it costs only time."""
        return self._ask(lambda connection: self._read(connection, with_inputs, reads_back))

    def read_back_at_start(self, told: Array) -> Array:
        """The inputs in force, of which the first reading has `told` some. NaN where unknown."""
        if self._table.read_back and np.isnan(told).any():
            with suppress(OSError):
                asked = self._believed(self._use(lambda c: c.read_back_at_start()))
                return np.where(np.isnan(asked), told, asked)
        return told

    def write(self, u: Array) -> Array:
        # A new connection is read before it is written to.
        if not self._connection:
            raise PlantFault(self._cause)
        try:
            held = self._use(lambda connection: connection.write(u))
        except PlantFault as fault:
            self._write_fault = str(fault)
            raise
        self._write_fault = None
        return held

    def stop(self, u_safe: Array) -> None:
        self._persist(lambda: self._confirm(u_safe))

    def doubts(self) -> list[str]:
        return self._connection.doubts() if self._connection else []

    def close(self) -> None:
        _close(self._connection)
        if self._opening:
            self._opening.add_done_callback(
                lambda opened: None if opened.exception() else _close(opened.result())
            )
        self._connection = self._opening = None

    def _read(self, connection: Connection, with_inputs: bool, reads_back: bool) -> Reading:
        part = self._part
        x, u, faults = connection.read(with_inputs and part.m > 0)
        if u is None and part.m and (reads_back or not part.sensors):
            u = connection.read_back()
        u = self._believed(u)
        # Nothing else would show that a bare actuator has gone.
        if not part.sensors and self._write_fault and np.isnan(u).all():
            raise PlantFault(self._write_fault)
        if with_inputs and np.isnan(u).any():
            faults = {part.sensors: "the device reports an input that is not a number", **faults}
        return Reading(x, u, faults)

    def _confirm(self, u_safe: Array) -> None:
        part = self._part
        held = self._believed(self._ask(lambda connection: connection.write_and_confirm(u_safe)))
        same = self._table.grid(part.m).same(held, u_safe, part.u_max - part.u_min)
        if not (same | np.isnan(held)).all():
            listed = ", ".join(f"{value:g}" for value in held)
            raise PlantFault(f"the device reports that its input is still {listed}")

    def _believed(self, u: Array | None) -> Array:
        if u is None or not self._table.read_back:
            return unknown(self._part.m)
        return np.where(np.isfinite(u), u, np.nan)

    def _persist(self, action: Callable[[], T], at_least: float = 0.0) -> T:
        deadline = monotonic() + max(self._patience, at_least)
        to_open = max(self._patience, self._table.boot_time)
        # Only one start is waited for, or a device that restarts again and again would be for ever.
        booted = self._booting_until if self._booting_until > monotonic() else None
        while True:
            try:
                return action()
            except PlantFault:
                if booted is None and self._booting_until > monotonic():
                    booted = self._booting_until
                if self._connection and self._booting_until:
                    deadline = max(deadline, booted or 0.0)
                # An attempt to open the device is given the time to finish.
                if monotonic() > deadline + (to_open if self._opening else 0):
                    raise
            if self._opening:
                wait([self._opening], _RETRY_S)
            else:
                time.sleep(_RETRY_S / 4)

    def _ask(self, action: Callable[[Connection], T]) -> T:
        """`_use`, for an action that shows whether the device still answers."""
        started = monotonic()
        try:
            answer = self._use(action)
        except PlantFault as fault:
            if self._connection:
                self._failing_since = self._failing_since or started
                if started > max(self._failing_since + self._reconnect_after, self._booting_until):
                    self._reopen(str(fault))
            raise
        self._failing_since, self._booting_until = None, 0.0
        return answer

    def _use(self, action: Callable[[Connection], T]) -> T:
        connection = self._connection or self._collect()
        try:
            return action(connection)
        except Disconnected as fault:
            self._reopen(str(fault))
            raise

    def _collect(self) -> Connection:
        """The new connection if it is ready; else see that one is on its way, and raise."""
        if self._opening and self._opening.done():
            opened, self._opening = self._opening, None
            try:
                self._connection = opened.result()
            except OSError as error:
                pause = _RETRY_REFUSED_S if isinstance(error, Refused) else _RETRY_S
                self._cause, self._next_attempt = str(error), monotonic() + pause
            else:
                self.reconnects += 1
                self._booting_until = monotonic() + self._table.boot_time
                return self._connection
        if not self._opening and monotonic() >= self._next_attempt:
            self._reopen(self._cause)
        raise PlantFault(self._cause)

    def _reopen(self, cause: str) -> None:
        old, self._connection = self._connection, None
        self._failing_since, self._cause = None, cause
        opening = self._opening = Future()

        def reopen() -> None:
            _close(old)
            try:
                opening.set_result(self._table.open(self._part, self._timeout))
            except Exception as error:  # noqa: BLE001  (raised again by `_collect`)
                opening.set_exception(error)

        # A daemon, so that a port that hangs cannot keep the process from ending.
        threading.Thread(target=reopen, name="reopen", daemon=True).start()


def _close(connection: Connection | None) -> None:
    if connection:
        with suppress(OSError):
            connection.close()
