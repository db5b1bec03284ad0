"""One hello or change at a time for each plant, so that no new loop misses what was just set."""

from collections import deque
from collections.abc import Callable
from typing import Any

from controller_service.service.workers import Then
from protocol.messages import WireError

_WAITING = 512

# Begins the work, and sees to it that its argument is called with the outcome.
Start = Callable[[Then], object]


class Turns:
    """Used by the tick thread."""

    def __init__(self) -> None:
        self._lines: dict[str, deque[tuple[Start, Then]]] = {}
        self._advancing: set[str] = set()
        self._waiting = 0

    def take(self, plant: str, start: Start, then: Then) -> None:
        if self._waiting >= _WAITING:
            raise WireError("over_limit", f"more than {_WAITING} hellos and changes are waiting")
        self._waiting += 1
        line = self._lines.setdefault(plant, deque())
        line.append((start, then))
        if len(line) == 1:
            self._advance(plant)

    def _advance(self, plant: str) -> None:
        # A loop and no recursion, since hundreds in a row may be done at once.
        if plant in self._advancing:
            return
        self._advancing.add(plant)
        begun = None
        while (line := self._lines.get(plant)) and line[0] is not begun:
            begun = line[0]
            try:
                begun[0](lambda outcome: self._finish(plant, outcome))
            except Exception as error:  # noqa: BLE001 - it must not keep the plant's turn
                if line and line[0] is begun:
                    self._finish(plant, error.with_traceback(None))
        self._advancing.remove(plant)

    def _finish(self, plant: str, outcome: Any) -> None:
        line = self._lines[plant]
        _, then = line.popleft()
        self._waiting -= 1
        if not line:
            del self._lines[plant]
        try:
            then(outcome)
        finally:
            self._advance(plant)
