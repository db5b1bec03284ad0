"""What each loop has learned, in an engineer's terms, for the status reply."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from controller_service.controller import Controller
from controller_service.response import describe
from controller_service.service.loop import Loop
from protocol.messages import Message
from protocol.settings import StartingModel

# Describing competes with ticks for the interpreter, so it gets at most this share of the time.
_SHARE_OF_TIME = 0.02
_COPIES = 3


class _Described(NamedTuple):
    response: Message | None
    ticks: int
    good_until: float


class Responses:
    """Used by the thread that answers status requests alone: it costs nothing until one comes."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._by_loop: dict[str, _Described] = {}

    def of(self, loops: Sequence[Loop]) -> list[Message | None]:
        """Per loop, `Response.as_dict()`, or None if it has learned nothing yet."""
        self._by_loop = {loop.id: self._current(loop, len(loops)) for loop in loops}
        return [described.response for described in self._by_loop.values()]

    def _current(self, loop: Loop, sharing: int) -> _Described:
        last, ticks, began = self._by_loop.get(loop.id), loop.ticks, self._clock()
        if last is not None and (last.ticks == ticks or began < last.good_until):
            return last
        controller = loop.controller
        learned = _steady_copy(controller)
        if learned is None:
            return _Described(None, ticks, began)
        response = describe(learned, controller.noise, controller.settings.dt).as_dict()
        cost = self._clock() - began
        return _Described(response, ticks, began + cost * sharing / _SHARE_OF_TIME)


def _steady_copy(controller: Controller) -> StartingModel | None:
    """A tick may be rewriting the model, and must not wait for a lock: copy until two agree."""
    copy = controller.learned
    for _ in range(_COPIES):
        before, copy = copy, controller.learned
        if before and copy and all(map(np.array_equal, vars(before).values(), vars(copy).values())):
            break
    return copy
