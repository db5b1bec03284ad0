"""The one loop that joins any `Plant` to a controller, paced or in lockstep."""

import math
import time
from collections.abc import Callable

from protocol.arrays import Array
from protocol.clock import TickClock
from protocol.errors import RunError
from protocol.link import Link
from protocol.messages import COMPILING
from protocol.platform import monotonic, suspend
from protocol.runner.plant import Plant
from protocol.runner.result import RunResult
from protocol.runner.stop_signals import Interrupted, StopSignals

# The rest of the period is left for writing u.
_DEADLINE_SHARE = 0.9
# In lockstep nothing else would end a run whose controller has gone.
_LOCKSTEP_PATIENCE_S = 30.0
# A long wait is cut into such pieces, so that Ctrl-Z need not wait for its end.
_GLANCE_S = 0.1


def run_plant(
    plant: Plant,
    link: Link,
    dt: float | None,
    ticks: int | None = None,
    on_tick: Callable[[Array | None, Array], object] | None = None,
    on_fault: Callable[[str], object] | None = None,
    wait: float = 0.0,
    *,
    in_force: Callable[[], Array | None] | None = None,
    real: bool = False,
) -> RunResult:
    """Drive `plant` through `link` for `ticks`, or until a signal ends the run.

    Ticks are `dt` seconds apart, whether or not replies come; without `dt` each waits for its
    reply. The first waits up to `wait` seconds for a controller, and for as long as one compiles.
    `on_tick(x, u)` follows each tick, and `on_fault(reason)` a read or write that fails in a new
    way; neither may block.
    `in_force()` follows each read, and may say what has really driven the plant. A `real` plant
    does not stop when this process does, so Ctrl-Z sends it to `u_safe` first.
    Every way out leaves the plant at `u_safe`. Neither plant nor link is closed.
    """
    with StopSignals(defer_suspension=real) as signals:
        loop = _Loop(plant, link, signals, on_tick, on_fault, in_force)
        try:
            try:
                if wait:
                    loop.await_controller(wait)
                loop.run(dt, math.inf if ticks is None else ticks)
            finally:
                signals.shield()
        except Interrupted:
            pass
        except RunError as error:
            loop.result.error = str(error)
        finally:
            loop.finish()
    return loop.result


class _Loop:
    def __init__(
        self,
        plant: Plant,
        link: Link,
        signals: StopSignals,
        on_tick: Callable[[Array | None, Array], object] | None,
        on_fault: Callable[[str], object] | None,
        in_force: Callable[[], Array | None] | None,
    ) -> None:
        self.result = RunResult()
        self._plant, self._link, self._signals = plant, link, signals
        self._on_tick, self._on_fault, self._in_force = on_tick, on_fault, in_force
        self._episode = plant.episode
        self._truth: tuple[Array, Array] | None = None
        self._driving: Array | None = None
        self._reasons: dict[str, str] = {}
        self._started: float | None = None
        self._last_answer = 0.0

    def await_controller(self, seconds: float) -> None:
        deadline = monotonic() + seconds
        while not self._signals.wait(self._link.wait, _GLANCE_S):
            if self._link.compiling:
                deadline = monotonic() + seconds
            elif monotonic() >= deadline:
                raise RunError(f"no controller answered in {seconds:g} s; is `ofuctl serve` up?")
            self._suspend_if_asked()

    def run(self, dt: float | None, ticks: float) -> None:
        clock = None if dt is None else TickClock(dt)
        self._started = self._last_answer = monotonic()
        while self.result.ticks < ticks:
            if clock is None:
                self._suspend_if_asked()
                self._tick(None)
                self._require_a_controller()
                continue
            self._idle_until_near(clock.next_due)
            if skipped := self._signals.wait(clock.wait):
                self._skip(int(min(skipped, ticks - self.result.ticks)))
            if self.result.ticks < ticks:
                self._tick(clock.due + _DEADLINE_SHARE * clock.dt)
        if clock is not None:
            # The last input, like every other, drives the plant for its whole tick.
            self._idle_until_near(clock.next_due)
            self._signals.wait(time.sleep, max(0.0, clock.next_due - monotonic()))

    def finish(self) -> None:
        result, link = self.result, self._link
        try:
            self._plant.stop(link.u_safe)
            result.left_safe = True
        except (OSError, RunError) as error:
            earlier = f"{result.error}; " if result.error else ""
            result.error = f"{earlier}u_safe could not be written: {error}"
        result.u_safe = link.u_safe.tolist()
        result.interrupted = self._signals.received
        result.late, result.reconnects = link.counters.late, link.counters.reconnects
        if self._started is not None:
            result.seconds = monotonic() - self._started

    def _idle_until_near(self, due: float) -> None:
        self._suspend_if_asked()
        while due - monotonic() > 2 * _GLANCE_S:
            self._signals.wait(time.sleep, _GLANCE_S)
            self._suspend_if_asked()

    def _suspend_if_asked(self) -> None:
        if not self._signals.suspending:
            return
        try:
            self._plant.stop(self._link.u_safe)
        except OSError as error:
            raise RunError(f"Ctrl-Z ends the run, as the rig is not safe: {error}") from None
        self._driving = self._link.u_safe
        if not self._signals.received:
            suspend()
        self._signals.suspending = False

    def _tick(self, deadline: float | None) -> None:
        plant, link = self._plant, self._link
        x = self._read()
        if self._in_force and (reported := self._in_force()) is not None:
            self._driving = reported
        if plant.episode != self._episode:
            self._episode = plant.episode
            link.start_episode()
        known = {"d": plant.d, "x_ref_ahead": plant.x_ref_ahead, "truth": self._new_truth()}
        given = {name: value for name, value in known.items() if value is not None}
        u = self._signals.wait(link.step, x, plant.x_ref, self._driving, deadline=deadline, **given)
        self._write(u)
        plant.advance()
        self._count()
        if self._on_tick:
            self._on_tick(x, u)
        if link.error:
            raise RunError(f"the controller refuses this plant: {link.error}")

    def _skip(self, ticks: int) -> None:
        """The plant moves on under the input that it has."""
        self._link.skip(ticks)
        for _ in range(ticks):
            if self._signals.received:
                raise Interrupted
            self._plant.advance()
            self.result.ticks += 1
            self.result.missed += 1
            self.result.skipped += 1

    def _read(self) -> Array | None:
        try:
            x = self._plant.read()
        except OSError as error:
            self._report("read", str(error))
            x = None
        if x is None:
            self.result.missed_samples += 1
        elif self._reasons:
            self._reasons.pop("read", None)
        return x

    def _write(self, u: Array) -> None:
        try:
            applied = self._plant.write(u)
        except OSError as error:
            self._report("write", str(error))
            self.result.failed_writes += 1
            if self._driving is None:
                self._driving = self._link.settings.first_input
            return
        self._driving = u if applied is None else applied
        if self._reasons:
            self._reasons.pop("write", None)

    def _report(self, action: str, reason: str) -> None:
        if self._on_fault and reason not in self._reasons.values():
            self._on_fault(reason)
        self._reasons[action] = reason

    def _new_truth(self) -> dict[str, Array] | None:
        truth = self._plant.truth()
        if truth is None or truth is self._truth:
            return None
        self._truth = truth
        return {"A": truth[0], "B": truth[1]}

    def _count(self) -> None:
        result, link = self.result, self._link
        result.ticks += 1
        result.modes[link.mode] += 1
        if link.alarms or link.trip:
            result.note(link)
        if link.round_trip is None:
            result.missed += 1
        else:
            result.round_trips.add(link.round_trip * 1e6)

    def _require_a_controller(self) -> None:
        now = monotonic()
        if self._link.answered:
            self._last_answer = now
        elif now - self._last_answer > _LOCKSTEP_PATIENCE_S:
            why = f": {COMPILING}" if self._link.compiling else ""
            raise RunError(f"the controller has not answered for {_LOCKSTEP_PATIENCE_S:g} s{why}")
