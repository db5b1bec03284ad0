"""Internal: fitting a tick's search into its time budget.

The kernels hold no clock. They work in units, and the result depends only on how many were done,
which is what lets a replay repeat a search that the budget cut short.
"""

from collections import deque
from collections.abc import Callable

from controller_service.core.tick import NO_INPUT
from controller_service.methods.registry import Advance, Method

# A tick that lately took less than this share of the budget runs in one piece.
_AMPLE_SHARE = 1 / 6
# The rest of the budget is left for the Python around the kernels, and for jitter.
_PLANNED_SHARE = 0.92
# Ticks without room for a unit before one is tried again, at first and at most.
_FIRST_RETRY, _LAST_RETRY = 16, 1024
# So many ticks in a row with room show that the units fit again. One does not: on most ticks of a
# settled loop they find nothing to do.
_FED_TICKS = 32


class _Duration:
    """How long something takes: the longest of its recent times, once one outlier is set aside."""

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=12)
        self.seconds = 0.0

    def note(self, seconds: float) -> None:
        self._recent.append(seconds)
        self.seconds = sorted(self._recent)[-2 if len(self._recent) > 2 else -1]


class Pacer:
    """Runs one method's ticks, each with as much search as the budget has room for."""

    def __init__(
        self, method: Method, advance: Advance, budget: float, clock: Callable[[], float]
    ) -> None:
        self._method, self._advance, self._units = method, advance, method.units
        self._budget, self._clock = budget, clock
        self._ample_seconds, self._whole_seconds = _AMPLE_SHARE * budget, budget
        self._unit, self._finish = _Duration(), _Duration()
        self._starved, self._fed, self._retry = 0, 0, _FIRST_RETRY
        self._skips_search = False

    def skip_search(self) -> None:
        """Run the next tick as if its budget had no room for any unit."""
        self._skips_search = True

    def tick(self) -> int:
        """Returns the tick's outcome bits."""
        if self._skips_search:
            self._skips_search = False
            return self._advance(self._method, True, 0, True)
        started = self._clock()
        if self._whole_seconds < self._ample_seconds:
            outcome = self._advance(self._method, True, self._units, True)
            self._whole_seconds = self._clock() - started
            return outcome
        return self._tick_in_pieces(started)

    def _tick_in_pieces(self, started: float) -> int:
        method, advance, clock = self._method, self._advance, self._clock
        outcome = advance(method, True, 0, False)
        if outcome & NO_INPUT:
            return outcome
        last_end = started + _PLANNED_SHARE * self._budget - self._finish.seconds
        now, done, longest = clock(), 0, 0.0
        while done < self._units and now + (self._unit.seconds or longest) < last_end:
            advance(method, False, 1, False)
            before, now, done = now, clock(), done + 1
            longest = max(longest, now - before)
        outcome = advance(method, False, 0, True)
        ended = clock()
        self._finish.note(ended - now)
        self._note_units(done, longest)
        self._whole_seconds = ended - started if done == self._units else self._budget
        return outcome

    def _note_units(self, done: int, longest: float) -> None:
        """A unit that seems too long may have been preempted, so it is retried now and then."""
        if done:
            self._unit.note(longest)
            self._starved, self._fed = 0, self._fed + 1
            if self._fed >= _FED_TICKS:
                self._retry = _FIRST_RETRY
            return
        self._starved, self._fed = self._starved + 1, 0
        if self._starved >= self._retry:
            self._unit, self._starved = _Duration(), 0
            self._retry = min(4 * self._retry, _LAST_RETRY)
