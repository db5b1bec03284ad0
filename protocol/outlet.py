"""Internal: output that can never stall a tick, because a thread writes it."""

import os
import queue
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Outlet(Generic[T]):
    """Passes items to `deliver`, which may be slow or stuck. `lost` counts those that it missed."""

    def __init__(self, deliver: Callable[[T], object], capacity: int = 1000) -> None:
        self.lost = 0
        self._deliver, self._capacity = deliver, capacity
        self._queue: queue.SimpleQueue[T | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._drain, name="outlet", daemon=True)
        self._thread.start()

    def write(self, item: T) -> None:
        if self._queue.qsize() < self._capacity:
            self._queue.put(item)
        else:
            self.lost += 1

    def close(self, patience: float = 0.2) -> None:
        self._queue.put(None)
        self._thread.join(patience)

    def _drain(self) -> None:
        while (item := self._queue.get()) is not None:
            try:
                self._deliver(item)
            except OSError:
                self.lost += 1


def outlet_to(descriptor: int, capacity: int = 1000) -> Outlet[bytes]:
    """For a file descriptor that may be slow, blocked, full or closed."""

    # Not print: a thread stuck in that holds a lock that the interpreter needs to exit.
    def deliver(data: bytes) -> None:
        while data:
            data = data[os.write(descriptor, data) :]

    return Outlet(deliver, capacity)
