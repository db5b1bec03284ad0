"""Internal: ending a run on a signal, promptly, but never halfway through a write."""

import signal
import threading
from collections.abc import Callable
from typing import Any, Self, TypeVar

from protocol.platform import on_stop, signals_named

T = TypeVar("T")

# Each ends a process by default, and comes from outside it. SIGQUIT is Ctrl-\ at a terminal.
_ENDING = ("SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGPWR")


class Interrupted(BaseException):
    """Not an `Exception`, so that no handler in a plant's own code can swallow it."""


class StopSignals:
    """While entered, any signal that would end the process sets `received`, and ends a `wait`.

    A second signal also breaks into a plant that hangs, until `shield` is called. With
    `defer_suspension`, Ctrl-Z only sets `suspending`, so that the plant can first be made safe.
    """

    def __init__(self, defer_suspension: bool = False) -> None:
        self.received = self.suspending = False
        self._waiting = self._shielded = False
        self._others: dict[str, Any] = dict.fromkeys(_ENDING, self._handle)
        if defer_suspension:
            # SIGTTOU would stop a background job at its first status line.
            self._others |= {"SIGTSTP": self._defer, "SIGTTOU": signal.SIG_IGN}

    def __enter__(self) -> Self:
        self._previous = on_stop(self._handle)
        if threading.current_thread() is threading.main_thread():
            for number in signals_named(*self._others):
                # These may have a meaning of their own in the user's program.
                if signal.getsignal(number) in (signal.SIG_DFL, signal.SIG_IGN):
                    self._previous[number] = signal.signal(number, self._others[number.name])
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

    def _defer(self, number: int, frame: object) -> None:
        self.suspending = True
