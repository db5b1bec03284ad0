"""Internal: the signals, beyond Ctrl-C, that would leave a plant driven and unwatched."""

import signal
import threading
from typing import Any, Self

# Each ends a process by default, and comes from outside it. SIGQUIT is Ctrl-\ at a terminal.
_ENDING = ("SIGQUIT", "SIGBREAK", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGPWR")


class JobControl:
    """While entered, signals that would end the process on the spot count as SIGTERM.

    With `defer_suspension`, Ctrl-Z only sets `suspending`, and the run calls `suspend` once the
    plant is safe. A signal that the program handles itself is left alone.
    """

    def __init__(self, defer_suspension: bool) -> None:
        self.suspending = False
        self._handlers: dict[str, Any] = dict.fromkeys(_ENDING, self._terminate)
        if defer_suspension:
            # SIGTTOU would stop a background job at its first status line.
            self._handlers |= {"SIGTSTP": self._defer, "SIGTTOU": signal.SIG_IGN}
        self._taken: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for name, handler in self._handlers.items():
                number = getattr(signal, name, None)
                if number and signal.getsignal(number) in (signal.SIG_DFL, signal.SIG_IGN):
                    self._taken[number] = signal.signal(number, handler)
        return self

    def __exit__(self, *exception: object) -> None:
        while self._taken:
            signal.signal(*self._taken.popitem())

    def suspend(self) -> None:
        """Returns when the process is continued."""
        signal.raise_signal(signal.SIGSTOP)
        self.suspending = False

    def _terminate(self, number: int, frame: object) -> None:
        signal.raise_signal(signal.SIGTERM)

    def _defer(self, number: int, frame: object) -> None:
        self.suspending = True
