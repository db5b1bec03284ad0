"""The user's own Python class, with a `read` and a `write`, for any device with a library."""

import math
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Self

import numpy as np
from pydantic import Field, PrivateAttr

from ofuctl.bridge.connection import Connection, Disconnected, Part, Reading, unknown
from ofuctl.bridge.grid import Grid
from ofuctl.bridge.kinds.signals import CountedTable
from protocol.arrays import Array
from protocol.importing import import_object
from protocol.runner.plant import PlantFault

_CONFIRM_S, _CLOSE_S = 1.0, 2.0


class UserClassTable(CountedTable):
    opening_shows_presence = True

    reference: str = Field(alias="class")
    options: dict[str, Any] = Field(default_factory=dict)
    _factory: Any = PrivateAttr(None)

    def located(self, folder: Path) -> Self:
        table = self.model_copy()
        table._factory = import_object(self.reference, folder)
        return table

    def unreported(self) -> str | None:
        return None if hasattr(self._factory, "read_inputs") else "the class has no read_inputs"

    def grid(self, m: int) -> Grid:
        return Grid(np.zeros(m), np.zeros(m))

    def sources(self, part: Part) -> list[str]:
        return [
            *(f"read()[{index}]" for index in range(part.sensors)),
            *(f"read_inputs()[{index}]" for index in range(part.m)),
        ]

    def check(self, part: Part) -> None:
        if not isinstance(self._factory, type):
            raise ValueError(f"{self.reference} is no class")
        for method, needed in (("read", part.sensors), ("write", part.m)):
            if needed and not hasattr(self._factory, method):
                raise ValueError(f"{self.reference} needs a method {method}")

    def open(self, part: Part, timeout: float) -> Connection:
        reports = bool(part.m) and self.read_back and not self.unreported()
        return _UserConnection(lambda: self._factory(**self.options), part, reports, timeout)


class _UserConnection(Connection):
    """The object lives on one thread of its own, so that a call that hangs cannot hold the tick.

    Calls never overlap, and a late result is discarded. A write that finds the thread busy waits
    there until a newer one replaces it, or slow reads would keep u_safe out for ever.
    """

    def __init__(self, make: Callable[[], Any], part: Part, reports: bool, timeout: float) -> None:
        self._part, self._reports, self._timeout = part, reports, timeout
        self._calls: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._unfinished: list[Future[Any]] = []
        self._object: Any = None
        self._in_a_write = False
        threading.Thread(target=self._serve, name="device", daemon=True).start()
        try:
            self._object = self._call("making the object", make, None)
        except PlantFault as fault:
            self._calls.put(None)
            raise Disconnected(str(fault)) from None

    def read(self, with_inputs: bool) -> Reading:
        x, u = unknown(self._part.sensors), None
        if self._part.sensors and (answer := self._ask("read", self._timeout)) is not None:
            x = _numbers("read", answer, len(x))
        missing = np.flatnonzero(~np.isfinite(x)).tolist()
        x[missing] = math.nan
        if self._reports:
            u = _numbers("read_inputs", self._ask("read_inputs", self._timeout), self._part.m)
        return Reading(x, u, dict.fromkeys(missing, "read() gives no number"))

    def write(self, u: Array) -> Array:
        return self._write(u, self._timeout)

    def write_and_confirm(self, u: Array) -> Array | None:
        patience = max(self._timeout, _CONFIRM_S)
        self._write(u, patience)
        if not self._reports:
            return None
        held = _numbers("read_inputs", self._ask("read_inputs", patience), self._part.m)
        if not np.isfinite(held).all():
            raise PlantFault("read_inputs() gives no number")
        return held

    def close(self) -> None:
        hung_in_a_write = self._in_a_write

        def close() -> None:
            try:
                # That old input would otherwise land on top of all that was written since.
                if hung_in_a_write:
                    self._object.write(self._part.u_safe.copy())
            finally:
                getattr(self._object, "close", lambda: None)()

        try:
            self._call("close()", close, _CLOSE_S)
        finally:
            self._calls.put(None)

    def _write(self, u: Array, seconds: float) -> Array:
        own = u.copy()

        def write() -> None:
            self._in_a_write = True
            try:
                self._object.write(own)
            finally:
                self._in_a_write = False

        self._call("write()", write, seconds)
        return u

    def _ask(self, method: str, seconds: float) -> Any:
        if wait(self._unfinished, seconds).not_done:
            raise PlantFault("an earlier call has not returned")
        return self._call(f"{method}()", getattr(self._object, method), seconds)

    def _call(self, name: str, call: Callable[[], Any], seconds: float | None) -> Any:
        self._unfinished = [old for old in self._unfinished if not (old.cancel() or old.done())]
        future: Future[Any] = Future()
        self._unfinished.append(future)
        self._calls.put((future, call))
        if wait([future], seconds).not_done:
            raise PlantFault(f"{name} has not returned within {seconds:g} s")
        if error := future.exception():
            place = traceback.extract_tb(error.__traceback__, limit=3)[-1]
            where = (
                ""
                if place.filename == __file__
                else f" at {Path(place.filename).name}:{place.lineno}"
            )
            fault = Disconnected if isinstance(error, ConnectionError) else PlantFault
            raise fault(f"{name} raised {type(error).__name__}{where}: {error}")
        return future.result()

    def _serve(self) -> None:
        while job := self._calls.get():
            future, call = job
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except BaseException as error:  # noqa: BLE001  (told by `_call`; sys.exit too)
                    future.set_exception(error)


def _numbers(method: str, answer: Any, size: int) -> Array:
    try:
        values = np.array(answer, float).ravel()
    except (ValueError, TypeError, OverflowError):
        raise PlantFault(f"{method}() gives {str(answer)[:60]!r}, not numbers") from None
    if len(values) != size:
        raise PlantFault(f"{method}() gives {len(values)} numbers, not {size}")
    return values
