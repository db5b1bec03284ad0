"""Any device as a `Plant`: it reconnects by itself, and never inside a tick."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import closing, contextmanager, suppress
from typing import TypeVar

import numpy as np

from ofuctl.bridge.config import BridgeConfig
from ofuctl.bridge.connection import Connection, DeviceTable, Disconnected, Reading
from protocol.arrays import Array
from protocol.errors import RunError
from protocol.runner.plant import Plant, PlantFault
from protocol.settings import Settings

T = TypeVar("T")

_RETRY_S = 0.1
# Opening a port restarts an Arduino, and a TCLab then takes four seconds to answer.
_PATIENCE_S = 6.0


class Device(Plant):
    """A broken connection is reopened at once, a silent or garbled one after `reconnect_after`.

    Opening a port restarts many boards, so a new connection has `boot_time` for its first answer.
    `u_read` is the input in force, if the last read brought it. With `with_inputs` set, a read must
    bring it; with `reads_back`, it is asked for where that costs nothing but time.
    """

    def __init__(self, table: DeviceTable, settings: Settings, dt: float, timeout: float) -> None:
        self.with_inputs = self.reads_back = False
        self.u_read: Array | None = None
        self.reconnects = -1
        self._table, self._settings, self._timeout = table, settings, timeout
        # A device that streams may send only one line a tick.
        self._patience = _PATIENCE_S + dt
        self._reconnect_after = max(table.reconnect_after, 2 * dt)
        self._connection: Connection | None = None
        self._opening: Future[Connection] | None = None
        self._cause = "the device is not open"
        self._next_attempt = 0.0
        self._failing_since: float | None = None
        self._booting_until = 0.0

    @property
    def is_open(self) -> bool:
        return self._connection is not None

    def await_reading(self) -> Array:
        """Open the device and wait for its first reading. Writes no input."""
        return self._persist(self.read)

    def read(self) -> Array:
        self.u_read = None
        x, u = self._ask(self._read)
        self.u_read = self._believed(u)
        return x

    def write(self, u: Array) -> Array:
        # A new connection is read before it is written to.
        if not self._connection:
            raise PlantFault(self._cause)
        return self._use(lambda connection: connection.write(u))

    def stop(self, u_safe: Array) -> None:
        self._persist(lambda: self._confirm(u_safe))

    def close(self) -> None:
        _close(self._connection)
        if self._opening:
            self._opening.add_done_callback(
                lambda opened: None if opened.exception() else _close(opened.result())
            )
        self._connection = self._opening = None

    def _read(self, connection: Connection) -> Reading:
        x, u = connection.read(self.with_inputs)
        return Reading(x, connection.read_back() if u is None and self.reads_back else u)

    def _confirm(self, u_safe: Array) -> None:
        held = self._believed(self._ask(lambda connection: connection.write_and_confirm(u_safe)))
        grid = self._table.grid(len(u_safe))
        if held is not None and not grid.same(held, u_safe, self._settings).all():
            listed = ", ".join(f"{value:g}" for value in held)
            raise PlantFault(f"the device reports that its input is still {listed}")

    def _believed(self, u: Array | None) -> Array | None:
        return u if u is not None and self._table.read_back and np.isfinite(u).all() else None

    def _persist(self, action: Callable[[], T]) -> T:
        deadline = time.monotonic() + self._patience
        # Only one start is waited for, or a device that restarts again and again would be for ever.
        booted = self._booting_until if self._booting_until > time.monotonic() else None
        while True:
            try:
                return action()
            except PlantFault:
                if booted is None and self._booting_until > time.monotonic():
                    booted = self._booting_until
                if self._connection and self._booting_until:
                    deadline = max(deadline, booted or 0.0)
                # An attempt to open the device is given the time to finish.
                if time.monotonic() > deadline + (self._patience if self._opening else 0):
                    raise
            if self._opening:
                wait([self._opening], _RETRY_S)
            else:
                time.sleep(_RETRY_S / 4)

    def _ask(self, action: Callable[[Connection], T]) -> T:
        """`_use`, for an action that shows whether the device still answers."""
        started = time.monotonic()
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
                self._cause, self._next_attempt = str(error), time.monotonic() + _RETRY_S
            else:
                self.reconnects += 1
                self._booting_until = time.monotonic() + self._table.boot_time
                return self._connection
        if not self._opening and time.monotonic() >= self._next_attempt:
            self._reopen(self._cause)
        raise PlantFault(self._cause)

    def _reopen(self, cause: str) -> None:
        old, self._connection, self._failing_since, self._cause = (
            self._connection,
            None,
            None,
            cause,
        )
        opening = self._opening = Future()

        def reopen() -> None:
            _close(old)
            try:
                opening.set_result(self._table.open(self._settings, self._timeout))
            except Exception as error:  # noqa: BLE001  (raised again by `_collect`)
                opening.set_exception(error)

        # A daemon, so that a port that hangs cannot keep the process from ending.
        threading.Thread(target=reopen, name="reopen", daemon=True).start()


@contextmanager
def opened(
    config: BridgeConfig,
    timeout: float,
    with_inputs: bool = False,
    on_delay: Callable[[str], object] | None = None,
) -> Iterator[Device]:
    """The device after its first reading, or RunError; with `on_delay`, however long that takes."""
    with closing(Device(config.device, config.settings, config.dt, timeout)) as device:
        device.with_inputs = with_inputs
        told = None
        while True:
            try:
                device.await_reading()
                break
            except PlantFault as fault:
                if on_delay is None:
                    advice = "; if it is slow to start, raise boot_time" if device.is_open else ""
                    raise RunError(f"the device gives no reading: {fault}{advice}") from None
                if str(fault) != told:
                    on_delay(told := str(fault))
        yield device


def _close(connection: Connection | None) -> None:
    if connection:
        with suppress(OSError):
            connection.close()
