"""Internal: ending a run on a signal, promptly, but never halfway through a write."""

import signal
import threading
from collections.abc import Callable
from typing import Any, Self, TypeVar

T = TypeVar("T")


class Interrupted(BaseException):
    """Not an `Exception`, so that no handler in a plant's own code can swallow it."""


class StopSignals:
    """While entered, SIGINT, SIGTERM and SIGHUP set `received`, and end a `wait`.

    A second signal also breaks into a plant that hangs, until `shield` is called.
    """

    def __init__(self) -> None:
        self.received = False
        self._waiting = False
        self._shielded = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            numbers = [signal.SIGINT, signal.SIGTERM]
            # Under nohup the hang-up is meant to be ignored.
            if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
                numbers.append(signal.SIGHUP)
            self._previous = {number: signal.signal(number, self._handle) for number in numbers}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def wait(self, function: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        """Call a function that may be abandoned; raises `Interrupted` if a signal has come."""
        self._waiting = True
        try:
            if self.received:
                raise Interrupted
            return function(*arguments, **keywords)
        finally:
            self._waiting = False

    def shield(self) -> None:
        """From now on, signals interrupt nothing."""
        self._shielded = True

    def _handle(self, number: int, frame: object) -> None:
        repeated, self.received = self.received, True
        if (self._waiting or repeated) and not self._shielded:
            # Raised at most once, so that it cannot strike the code that makes the plant safe.
            self._shielded = True
            raise Interrupted
