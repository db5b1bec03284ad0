"""One tick: check, learn, plan, limit. No sockets and no files."""

import struct
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from controller_service import snapshots
from controller_service.budget import Pacer
from controller_service.core import tick as io
from controller_service.core.orders import FROZEN_BLANK
from controller_service.fallback import stand_in
from controller_service.fittings import Fittings
from controller_service.frame import (
    APPLIED_GIVEN,
    HEADER,
    LATCHED,
    MORE_SKIPPED,
    NEW_EPISODE,
    RESET,
    SKIPPED,
    FrameLayout,
)
from controller_service.laws import LawWriter
from controller_service.methods import registry
from controller_service.modes import alarm_names, alarm_trip, next_mode, warning_of
from controller_service.outlook import Outlook
from controller_service.overrides import Overrides
from controller_service.readouts import Model
from controller_service.retuning import retuned
from controller_service.supervision.supervisor import restart
from controller_service.vectors import SignalWriter
from protocol.arrays import Array
from protocol.box import Box
from protocol.input_limits import InputLimits
from protocol.messages import MODES
from protocol.settings import Settings
from protocol.stepping import fresh_memory
from protocol.trips import Trip, trip_warning

__all__ = ["Controller", "Model", "warm_up"]

_EVENTS, _MODE = HEADER.index("events"), HEADER.index("mode")
# More than any model remembers, and few enough for the frame to hold exactly.
_MOST_SKIPPED = 2**20


def _skipped(events: int) -> int:
    return 1 + events // MORE_SKIPPED if events & SKIPPED else 0


def _to_stderr(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def warm_up(announce: Callable[[str], object] = _to_stderr) -> None:
    """Load every method's compiled tick now. `announce` hears why, if it must be compiled."""
    registry.load_all(announce)


class Controller(Overrides):
    """An adaptive controller: give `step` each reading, and apply the input that it returns.

    Takes the settings by name, or one `Settings`. `clock` gives monotonic seconds for `budget`.
    After each step, `mode` is one of normal, manual, hold, fallback, safe and tripped, `warning`
    says what was unusual, if anything, `trip` why it is tripped, and `ticks` counts steps.
    """

    # With this many attributes, those of every tick are found sooner in slots.
    __slots__ = (
        *("_cells", "_events", "_fitted", "_tick", "_u", "_u_cells", "_write_signals", "_zeros"),
        *("mode", "ticks", "trip", "warning"),
    )

    def __init__(
        self,
        settings: Settings | None = None,
        /,
        *,
        clock: Callable[[], float] = time.perf_counter,
        **values: Any,
    ) -> None:
        if settings is None or values:
            settings = Settings.parse((settings.as_dict() if settings else {}) | values)
        self.settings = settings
        self.ticks = 0
        self.warning: str | None = None
        self.trip: Trip | None = None
        self._box, self._limits = Box(settings), InputLimits(settings)
        self._clock = clock
        self._events = 0
        self._layout = FrameLayout(settings.n, settings.m)
        self._install(registry.METHOD_CLASSES[settings.method](settings))

    def _install(self, method: registry.Method) -> None:
        self._method, self._loop = method, method.loop
        loop, budget = method.loop, self.settings.budget
        self._advance = registry.load_tick(type(method), _to_stderr)
        self._tick: Callable[[], int] = partial(self._advance, method, True, method.units, True)
        # Internal: the service asks it for less search when its core is overloaded.
        self.pacer = None if budget is None else Pacer(method, self._advance, budget, self._clock)
        if self.pacer is not None:
            self._tick = self.pacer.tick
        self.frame = loop.frame
        self._cells, self._u = loop.frame.data, loop.u
        self._write_x = SignalWriter("x", loop.x).write
        self._write_ref = SignalWriter("x_ref", loop.x_ref, spreads=True).write
        self._write_applied = SignalWriter("u_applied", loop.u_applied).write
        # x, x_ref and u_applied lie side by side.
        signals = loop.frame[self._layout.x.start : self._layout.u_applied.stop]
        self._write_signals = partial(struct.Struct(f"{len(signals)}d").pack_into, signals.data, 0)
        self._u_cells: Any = loop.u.data
        self._applied_cells = loop.u_applied.data
        self._ref_cells, self._zero_ref = loop.x_ref.data, np.zeros(loop.n).data
        self._zeros = [0.0] * loop.n
        # Internal: `law.as_dict()`, quickly.
        self.law_for_wire = LawWriter(loop).write
        self.mode = MODES[int(loop.frame[_MODE])]
        self._fittings, self._outlook = Fittings(self.settings, loop), Outlook(self.settings, loop)
        self._always_fitted = self._fittings.are_needed or bool(self.settings.d_scale.size)
        # Whether the next step takes the long way even if it has neither keyword.
        self._fitted = self._always_fitted

    def step(
        self,
        x: ArrayLike | None,
        x_ref: ArrayLike | None = None,
        u_applied: ArrayLike | None = None,
        *,
        d: ArrayLike | None = None,
        x_ref_ahead: ArrayLike | None = None,
    ) -> Array:
        """The input (m,) for the state x (n,): always finite, and within the limits.

        `x_ref` is this tick's set-point, zero if absent. `u_applied` is what drove the plant since
        the previous step, the last input returned if absent. `d` holds the measured loads now, and
        `x_ref_ahead` a row for each coming tick's set-point. A wrong shape raises InputError.
        """
        self._write_x(x)
        if x_ref is None:
            self._ref_cells[:] = self._zero_ref
        else:
            self._write_ref(x_ref)
        if u_applied is None:
            self._applied_cells[:] = self._u_cells
            self._cells[_EVENTS] = self._events
        else:
            self._write_applied(u_applied)
            self._cells[_EVENTS] = self._events | APPLIED_GIVEN
        if self._fitted or d is not None or x_ref_ahead is not None:
            self._compute_fitted(self._outlook.read(d, x_ref_ahead, self.look_ahead))
        else:
            self._compute()
        return self._u.copy()

    def step_checked(
        self, x: list[float], x_ref: list[float] | None, u_applied: list[float] | None
    ) -> list[float]:
        """Internal: `step`, for lists of floats whose lengths are known to be right."""
        if self._fitted:
            return self.step(x, x_ref, u_applied).tolist()
        self._write_signals(*(x + (x_ref or self._zeros) + (u_applied or self._u_cells.tolist())))
        self._cells[_EVENTS] = self._events | APPLIED_GIVEN if u_applied else self._events
        self._compute()
        return self._u_cells.tolist()

    def _compute_fitted(self, extras: Array | None) -> None:
        coming, fittings = self._outlook.give(extras), self._fittings
        self._fitted = self._always_fitted or extras is not None
        if not fittings.are_needed:
            return self._compute()
        fittings.enter(_skipped(self._events))
        fittings.unwrap_ahead(coming)
        self._compute()
        fittings.leave(self.mode)

    def _compute(self) -> None:
        """From the signals in the frame to the input in it."""
        self.ticks += 1
        if self._events or self.mode != "normal":
            self._take_events()
            if self.trip is not None:
                self._loop.step += self._loop.horizon > 0
                return self._settle(0)
        try:
            outcome = self._tick()
        except Exception as error:  # noqa: BLE001 - whatever failed, the plant needs an input
            self._loop.missed += 1
            self._settle(io.NUMERICAL_FAILURE)
            self.warning = f"{self.warning}: {error!r}"
            return
        if outcome or self.mode != "normal":
            return self._settle(outcome)
        self.warning = None

    def skip(self, ticks: int = 1) -> None:
        """Say that `ticks` went by unseen, so that nothing is learned across the gap."""
        total = min(_skipped(self._events) + max(int(ticks), 1), _MOST_SKIPPED)
        self._events = self._events % MORE_SKIPPED | SKIPPED | MORE_SKIPPED * (total - 1)

    def start_episode(self) -> None:
        """Say that the plant was reset. The next step is the first of an episode."""
        self._events = self._events % MORE_SKIPPED & ~SKIPPED | NEW_EPISODE

    def reset(self) -> None:
        """Clear a trip. Control resumes on the next step, if x is back inside its box."""
        if self.trip is not None:
            self.trip, self._events = None, self._events & ~LATCHED | RESET
            self._loop.supervisor.alarms = 0
            self._set_mode("safe")

    def latch(self, trip: Trip) -> None:
        """Trip for a cause that was found elsewhere. An earlier trip keeps its own."""
        if self.trip is None:
            self._events |= LATCHED
            self._trip(trip)

    def forget(self) -> None:
        """Start learning afresh, from the input in force and from the `model` setting, if any."""
        loop, fresh = self._loop, self._start_afresh()
        model = slice(self._layout.A.start, None)
        loop.frame[model], loop.loads.D[:], loop.has_law = fresh.frame[model], 0.0, 0

    def retune(self, settings: Settings) -> None:
        """Go on with what has been learned under other weights, scales or limits.

        Only the settings in `protocol.settings.LIVE` may differ. Otherwise, SettingsError.
        """
        method = retuned(self.snapshot(), self.settings, settings)
        self.settings, self._limits = settings, InputLimits(settings)
        self._box.set_limits(settings)
        self._install(method)

    def _start_afresh(self) -> io.Loop:
        """Returns the loop that a new controller would have."""
        fresh = type(self._method)(self.settings)
        self._method.overwrite(fresh, spare=self._loop)
        self._loop.started = 0
        if self.frozen and self.settings.model is None:
            self._loop.orders.frozen = FROZEN_BLANK
        return fresh.loop

    def _take_events(self) -> None:
        loop, events, self._events = self._loop, self._events, 0
        if events & (NEW_EPISODE | RESET):
            self._start_over()
        if events & NEW_EPISODE:
            loop.step = 0
        if events & SKIPPED:
            loop.missed += 1
            loop.unseen = _skipped(events)
            loop.step += loop.unseen if loop.horizon else 0

    def _start_over(self) -> None:
        """The next reading does not follow from the last."""
        self._loop.started = self._loop.unseen = 0
        restart(self._loop.supervisor)

    def _set_mode(self, mode: str) -> None:
        self.mode, self.frame[_MODE] = mode, MODES.index(mode)

    def _trip(self, trip: Trip) -> None:
        self.trip = trip.named(self.settings)
        self.warning = trip_warning(self.trip)
        self._set_mode("tripped")

    def _settle(self, outcome: int) -> None:
        """Choose the mode after an unusual tick, and the input where the method gave none."""
        loop, settings, before = self._loop, self.settings, self.mode
        trip = self._box.check(loop.x.tolist())
        if outcome & io.ALARM_TRIPS:
            trip = alarm_trip(loop)
        if outcome & io.MODEL_LOST:
            self._start_afresh()
        if self.trip is None and trip is None:
            mode = next_mode(outcome, loop.missed, settings.hold_ticks, bool(loop.has_law))
            if mode not in ("normal", "manual"):
                self._u[:], mode = stand_in(loop, self._limits, mode, before)
            self._set_mode(mode)
            self.warning = warning_of(outcome, self.alarms)
            if settings.trip_on_safe and mode == "safe" and before != "safe":
                trip = Trip("safe")
        if self.trip is None and trip is not None:
            self._trip(trip)
        if self.trip is not None:
            self._u[:] = settings.u_safe

    @property
    def alarms(self) -> tuple[str, ...]:
        """The names of the alarms that stand. In a trip, that is the one which caused it."""
        if self.trip is not None:
            return self.trip.alarms
        return alarm_names(self._loop.supervisor.alarms)

    @staticmethod
    def memory_bytes(settings: Settings) -> int:
        """An upper bound on the memory of a controller with these settings."""
        return 8 * registry.METHOD_CLASSES[settings.method].floats(settings) + 200_000

    @property
    def extras(self) -> Array | None:
        """Internal: what the last step used beyond its frame, the loads first."""
        return self._outlook.extras

    def repeat(self, frame: Array, extras: Array | None = None) -> Array:
        """Internal: redo a recorded tick, with the events and the amount of search that it had."""
        layout, events = self._layout, int(frame[_EVENTS])
        if events & RESET:
            self.reset()
        if events & LATCHED:
            self.latch(Trip())
        self._events = events & ~APPLIED_GIVEN
        units = min(max(int(frame[io.WORK]), 0), self._method.units)
        self._write_x(frame[layout.x])
        self._write_ref(frame[layout.x_ref])
        self._write_applied(frame[layout.u_applied] if events & APPLIED_GIVEN else self._u)
        self._cells[_EVENTS] = events
        usual, self._tick = self._tick, partial(self._advance, self._method, True, units, True)
        try:
            self._compute_fitted(extras)
        finally:
            self._tick = usual
        return self._u.copy()

    def snapshot(self) -> snapshots.Snapshot:
        """Copies of all that is needed to carry on exactly. The names inside are internal."""
        status = snapshots.Status(self.ticks, self._events, self._box.outside_ticks, self.trip)
        return snapshots.save(self._method, self.settings, status)

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Carry on exactly from a snapshot. If it does not fit, InputError, and nothing changes."""
        method, status = snapshots.load(snapshot, self.settings)
        self.ticks, self._events, self._box.outside_ticks, self.trip = status
        self._install(method)
        if self.trip is not None:
            self._trip(self.trip)

    def resume(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Keep a snapshot's learning for a plant that has been away. A trip stays latched.

        A snapshot that was taken at another `dt` is refused.
        """
        snapshots.check_period(snapshot, self.settings)
        self.restore(snapshot)
        self._start_over()
        self._box.outside_ticks = 0
        self._u[:] = self.settings.first_input
        self._loop.stepping[:] = fresh_memory(self.settings)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.settings,), self.snapshot()

    __setstate__ = restore
