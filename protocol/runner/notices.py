"""Internal: telling the operator, without a stalled terminal ever stalling the plant."""

import logging
from typing import Self

from protocol.outlet import outlet_to

_LINK_LOG = logging.getLogger("ofuctl.link")
_STDERR = 2
_WAITING_LINES = 100
_DRAIN_S = 0.5


class Notices(logging.Handler):
    """While entered, writes lines to standard error, among them the warnings that a `Link` logs."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._outlet = outlet_to(_STDERR, _WAITING_LINES)

    def __enter__(self) -> Self:
        self._propagated, _LINK_LOG.propagate = _LINK_LOG.propagate, False
        _LINK_LOG.addHandler(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _LINK_LOG.removeHandler(self)
        _LINK_LOG.propagate = self._propagated
        self._outlet.close(_DRAIN_S)

    def say(self, text: str) -> None:
        line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
        self._outlet.write(f"{line}\n".encode(errors="replace"))

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage())
