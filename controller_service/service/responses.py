"""What each loop has learned, in an engineer's terms, for the status reply."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from controller_service.controller import Controller
from controller_service.response import describe
from controller_service.service.loop import Loop
from protocol.messages import Message
from protocol.platform import monotonic
from protocol.quantities import labelled
from protocol.settings import StartingModel

# Describing competes with ticks for the interpreter, so it gets at most this share of the time.
_SHARE_OF_TIME = 0.02
_COPIES = 3
_MOST_PAIRS = 16


class _Described(NamedTuple):
    learned: Message
    ticks: int
    revision: str
    good_until: float


class Responses:
    """Used by the thread that answers status requests alone: it costs nothing until one comes."""

    def __init__(self, clock: Callable[[], float] = monotonic) -> None:
        self._clock = clock
        self._by_loop: dict[str, _Described] = {}

    def of(self, loops: Sequence[Loop]) -> list[Message]:
        """Per loop, `response` as figures, or None before there are any, and `learned` in words."""
        self._by_loop = {loop.id: self._current(loop, len(loops)) for loop in loops}
        return [described.learned for described in self._by_loop.values()]

    def _current(self, loop: Loop, sharing: int) -> _Described:
        last, ticks, began = self._by_loop.get(loop.id), loop.ticks, self._clock()
        controller, settings, revision = loop.controller, loop.settings, loop.orders.revision
        if last and last.revision == revision and (last.ticks == ticks or began < last.good_until):
            return last
        model = _steady_copy(controller)
        if model is None:
            return _Described({"response": None, "learned": []}, ticks, revision, began)
        response = describe(model, controller.noise, settings.dt)
        if (pairs := settings.n * settings.m) > _MOST_PAIRS:
            lines = [f"{pairs} pairs of a state and an input; --json lists them"]
        else:
            states = list(map(labelled, settings.x_names, settings.x_units))
            lines = response.lines(states, list(map(labelled, settings.u_names, settings.u_units)))
        learned = {"response": response.as_dict(), "learned": lines}
        cost = self._clock() - began
        return _Described(learned, ticks, revision, began + cost * sharing / _SHARE_OF_TIME)


def _steady_copy(controller: Controller) -> StartingModel | None:
    """A tick may be rewriting the model, and must not wait for a lock: copy until two agree."""
    copy = controller.learned
    for _ in range(_COPIES):
        before, copy = copy, controller.learned
        if before and copy and all(map(np.array_equal, vars(before).values(), vars(copy).values())):
            break
    return copy
