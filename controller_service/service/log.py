"""Output that can never stall a tick: a thread writes it, and what does not fit is counted."""

import json
import os
import time
from datetime import UTC, datetime
from typing import Any

from protocol.outlet import outlet_to
from protocol.platform import monotonic

_LINES_PER_SECOND = 20
_BURST_LINES = 500


class Log:
    """One JSON object a line, or plain lines on a terminal."""

    def __init__(self, descriptor: int = 2) -> None:
        self._outlet = outlet_to(descriptor)
        self._plain = os.isatty(descriptor)
        self._allowance = float(_BURST_LINES)
        self._last = monotonic()
        self._suppressed = 0

    @property
    def lost(self) -> int:
        """Lines that came too fast, or that the output did not take."""
        return self._outlet.lost + self._suppressed

    def info(self, event: str, **fields: Any) -> None:
        self._write("info", event, fields)

    def warning(self, event: str, **fields: Any) -> None:
        self._write("warning", event, fields)

    def action(self, event: str, **fields: Any) -> None:
        """An operator's action, which no flood of other lines may crowd out."""
        self._allowance += 1
        self._write("info", event, fields)

    def close(self) -> None:
        self._outlet.close()

    def _write(self, level: str, event: str, fields: dict[str, Any]) -> None:
        now = monotonic()
        earned = (now - self._last) * _LINES_PER_SECOND
        self._allowance, self._last = min(_BURST_LINES, self._allowance + earned), now
        if self._allowance < 1:
            self._suppressed += 1
            return
        self._allowance -= 1
        if self._plain:
            details = " ".join(f"{name}={value!r}" for name, value in fields.items())
            line = f"{time.strftime('%H:%M:%S')} {level:7} {event} {details}"
        else:
            stamp = datetime.now(UTC).isoformat(timespec="milliseconds")
            line = json.dumps({"time": stamp, "level": level, "event": event, **fields})
        self._outlet.write(line.encode(errors="replace") + b"\n")
