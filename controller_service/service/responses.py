"""What each loop has learned, in an engineer's terms, for the status reply."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from controller_service.controller import Controller
from controller_service.margins import Margins
from controller_service.response import Response
from controller_service.service.loop import Loop
from protocol.messages import Message
from protocol.platform import monotonic
from protocol.quantities import labelled

# Describing competes with ticks for the interpreter, so it gets at most this share of the time.
_SHARE_OF_TIME = 0.02
_TRIES = 3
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
        """Per loop, `ready` and `phase` as they are now, and what was last described: `response`
        and `margins` as figures, or None before there are any, and `learned` in words."""
        self._by_loop = {loop.id: self._current(loop, len(loops)) for loop in loops}
        return [
            described.learned | {"ready": loop.controller.ready, "phase": loop.controller.phase}
            for loop, described in zip(loops, self._by_loop.values(), strict=True)
        ]

    def _current(self, loop: Loop, sharing: int) -> _Described:
        last, ticks, began = self._by_loop.get(loop.id), loop.ticks, self._clock()
        settings, revision = loop.settings, loop.orders.revision
        if last and last.revision == revision and (last.ticks == ticks or began < last.good_until):
            return last
        response, margins = _steady_figures(loop.controller)
        if response is None:
            lines = []
        elif (pairs := settings.n * settings.m) > _MOST_PAIRS:
            lines = [f"{pairs} pairs of a state and an input; --json lists them"]
        else:
            states = list(map(labelled, settings.x_names, settings.x_units))
            lines = response.lines(states, list(map(labelled, settings.u_names, settings.u_units)))
        figures = {"response": response, "margins": margins}
        learned = {k: v and v.as_dict() for k, v in figures.items()} | {"learned": lines}
        pause = (self._clock() - began) * sharing / _SHARE_OF_TIME if response or margins else 0.0
        return _Described(learned, ticks, revision, began + pause)


def _steady_figures(controller: Controller) -> tuple[Response | None, Margins | None]:
    """A tick may be rewriting the model, and must not wait for a lock: read again if it changed."""
    figures: tuple[Response | None, Margins | None] = None, None
    for _ in range(_TRIES):
        # A model that is half rewritten may be singular, or have parts that do not fit together.
        with suppress(ArithmeticError, LookupError, ValueError), np.errstate(all="ignore"):
            before = controller.learned
            figures = controller.response, controller.margins
            parts = (
                vars(model).values() if model else () for model in (before, controller.learned)
            )
            if all(map(np.array_equal, *parts)):
                break
    return figures
