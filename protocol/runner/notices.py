"""Internal: telling the operator, without a stalled terminal ever stalling the plant."""

import logging
from typing import Self

from protocol.outlet import outlet_to

_LOGS = [logging.getLogger(name) for name in ("ofuctl.link", "ofuctl.bridge")]
_STDERR = 2
_WAITING_LINES = 100
_DRAIN_S = 0.5


class Notices(logging.Handler):
    """While entered, writes lines to standard error, among them what a `Link` or a device logs."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._outlet = outlet_to(_STDERR, _WAITING_LINES)

    def __enter__(self) -> Self:
        self._propagated = {log: log.propagate for log in _LOGS}
        for log in _LOGS:
            log.propagate = False
            log.addHandler(self)
        return self

    def __exit__(self, *exception: object) -> None:
        for log, propagated in self._propagated.items():
            log.removeHandler(self)
            log.propagate = propagated
        self._outlet.close(_DRAIN_S)

    def say(self, text: str) -> None:
        line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
        self._outlet.write(f"{line}\n".encode(errors="replace"))

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage())
