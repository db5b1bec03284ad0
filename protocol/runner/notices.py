"""Internal: telling the operator, without a stalled terminal ever stalling the plant."""

import logging
import os
import queue
import threading
from contextlib import suppress
from typing import Self

_LINK_LOG = logging.getLogger("ofuctl.link")
_STDERR = 2
_WAITING_LINES = 100
_DRAIN_S = 0.5


class Notices(logging.Handler):
    """Lines for standard error, written by a thread. Those that it cannot keep up with are lost.

    While entered, it also takes the warnings that a `Link` logs.
    """

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._lines: queue.Queue[str | None] = queue.Queue(_WAITING_LINES)
        self._thread = threading.Thread(target=self._write, name="notices", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        self._propagated, _LINK_LOG.propagate = _LINK_LOG.propagate, False
        _LINK_LOG.addHandler(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _LINK_LOG.removeHandler(self)
        _LINK_LOG.propagate = self._propagated
        with suppress(queue.Full):
            self._lines.put(None, timeout=_DRAIN_S)
            self._thread.join(_DRAIN_S)

    def say(self, text: str) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(text)

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage())

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
            # Not print: a thread stuck in that holds a lock that the interpreter needs to exit.
            with suppress(OSError):
                os.write(_STDERR, f"{text}\n".encode(errors="replace"))
