"""The rig's side of the wire."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import msgpack
import numpy as np
from numpy.typing import ArrayLike

from protocol.arrays import Array
from protocol.channel import Channel, SocketChannel
from protocol.errors import InputError
from protocol.keys import KeyPath
from protocol.link_log import LinkLog
from protocol.messages import COMPILING, DEFAULT_ENDPOINT, MODES, Message, WireError, vector
from protocol.orders_copy import OrdersCopy
from protocol.platform import monotonic
from protocol.ride_through import RideThrough
from protocol.session import Session, read
from protocol.settings import Settings
from protocol.state_writer import StateWriter
from protocol.trip_latch import TripLatch
from protocol.trips import Trip, trip_warning

# The rest of the period is the rig's, for writing u and reading the next sample.
SHARE_OF_PERIOD = 0.8
_LOCKSTEP_TIMEOUT_S = 5.0
_RIDE_THROUGH_S, _RIDE_THROUGH_PERIODS = 10.0, 5
_CONNECT_S = 0.25
_WELCOME_S = 2.0
_NUMBER = (float, int)
_NO_REPLY = "no reply from the controller in time"


@dataclass(slots=True)
class Counters:
    """ticks = answered + missed, and missed = fallback + held + safe."""

    ticks: int = 0
    answered: int = 0
    missed: int = 0
    fallback: int = 0
    held: int = 0
    safe: int = 0
    late: int = 0
    reconnects: int = 0
    errors: int = 0


class Link:
    """A rig's connection to a controller: `step` always returns, in time, with a usable u.

    Parameters
    ----------
    endpoint : where `ofuctl serve` listens.
    plant : the rig's name, under which the controller keeps what it has learned.
    timeout : seconds that `step` waits for the reply; by default 0.8 dt, and 5 without dt.
    ride_through : seconds after the last reply in time for which the controller's law is applied
        to fresh states, before the input goes to `u_safe`; by default 10, and at least 5 dt.
    server_key, client_key : for CURVE, the service's NAME.key and this rig's NAME.key_secret.
    wrap, clock : for tests; `wrap` may put something between the link and its `Channel`.
    **settings : n, m, dt, limits and the rest of the settings vocabulary.

    Attributes
    ----------
    mode, warning, tick : of the last step.
    alarms : the names of the alarms that stood at the controller's last reply.
    answered : whether the last u came from the controller.
    round_trip, compute_time : seconds, of the last step; None if it was not answered.
    counters : totals since the link was made.

    Raises SettingsError if the settings are wrong, or a controller that is there refuses them.
    """

    # With more than thirty attributes outside slots, Python would find each one more slowly.
    __slots__ = ("__dict__", "__weakref__", "_applied", "_clock", "_latch", "_rider", "_states")

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        plant: str = "plant",
        *,
        timeout: float | None = None,
        ride_through: float | None = None,
        server_key: KeyPath = None,
        client_key: KeyPath = None,
        wrap: Callable[[Channel], Channel] | None = None,
        clock: Callable[[], float] = monotonic,
        **settings: Any,
    ) -> None:
        if timeout is not None and not timeout > 0:
            raise InputError(f"timeout must be a positive number of seconds, not {timeout}")
        if ride_through is not None and not ride_through >= 0:
            raise InputError(f"ride_through must be 0 or more seconds, not {ride_through}")
        self.mode = "safe"
        self.warning: str | None = None
        self.alarms: tuple[str, ...] = ()
        self.tick = -1
        self.answered = False
        self.round_trip: float | None = None
        self.compute_time: float | None = None
        self.counters = Counters()

        self._session = Session(plant, settings, clock)
        self._n, self._m = self.settings.n, self.settings.m
        self._clock = clock
        self._given = timeout, ride_through
        self._pack = msgpack.Packer().pack
        self._rider = RideThrough(self.settings)
        self._log = LinkLog(plant)
        self._zero = self._reading = [0.0] * self._n
        self._applied: list[float] | None = None
        self._last_answer = -math.inf
        # The last reply, its u and its set-point, until the rider has had them.
        self._guidance: tuple[Message, list[float], list[float]] | None = None
        # Keys that ride on every state until a reply shows that they have arrived.
        self._news: Message = {}
        self._states = StateWriter(self.settings, self._news)
        self._latch = TripLatch(self.settings, self._news)
        self._orders = OrdersCopy(self._n, self._news)
        self._loops = self._missed_before_loop = 0
        self._closed = self._was_compiling = False
        self._follow_session()

        channel: Channel = SocketChannel(endpoint, server_key, client_key, clock)
        self._channel = wrap(channel) if wrap else channel
        try:
            is_there = self._channel.wait_connected(clock() + _CONNECT_S)
            if is_there and not (self.wait(_CONNECT_S) or self.compiling):
                self.wait(_WELCOME_S - _CONNECT_S)
        except BaseException:
            self._channel.close()
            raise

    @property
    def settings(self) -> Settings:
        """The settings in force; the service's own file may have narrowed the limits."""
        return self._session.settings

    @property
    def trip(self) -> Trip | None:
        """Why the loop is tripped, else None."""
        return self._latch.trip

    @property
    def x_ref(self) -> Array:
        """The set-point in force at the last step: an operator's, if one stands, else the rig's."""
        return np.array(self._orders.x_ref or self._states.x_ref or self._zero)

    @property
    def applied(self) -> Array:
        """The last u returned; before the first, `u_start` if there is one, else `u_safe`."""
        return np.array(self._applied or self.settings.first_input)

    @property
    def u_safe(self) -> Array:
        return np.array(self._rider.limits.u_safe)

    @property
    def connected(self) -> bool:
        """Whether a controller has welcomed this link, and answered its last step if any."""
        return self._session.loop is not None and (self.answered or not self.counters.ticks)

    @property
    def resumed(self) -> bool:
        """Whether the controller kept a learned model at the last welcome."""
        return self._session.resumed

    @property
    def error(self) -> str | None:
        """Why the controller refuses this link, if it does."""
        return str(self._session.refusal) if self._session.refusal else None

    @property
    def compiling(self) -> bool:
        """Whether the controller is there, but cannot serve until it has compiled."""
        return self._session.compiling

    def wait(self, seconds: float) -> bool:
        """Wait for the controller's welcome. Raises InputError if it refuses this link."""
        welcomed = self._greet(self._clock() + seconds)
        if self._session.refusal:
            raise self._session.refusal
        return welcomed

    def step(
        self,
        x: ArrayLike | None,
        x_ref: ArrayLike | None = None,
        u_applied: ArrayLike | None = None,
        *,
        d: ArrayLike | None = None,
        x_ref_ahead: ArrayLike | None = None,
        deadline: float | None = None,
        truth: Mapping[str, ArrayLike] | None = None,
    ) -> Array:
        """The input (m,) for the reading `x` (n,), finite and within the limits.

        `x` is None for a missed sample. `u_applied` is what drove the plant since the last step,
        if that was not the last u. `d` holds the measured loads now, and `x_ref_ahead` a row for
        each coming tick's set-point. `deadline`, on the monotonic clock, replaces the time-out.
        `truth` is a simulator's A and B, for the recording; give it when it changes.
        Only a wrong argument raises (InputError), never the controller or the network.
        """
        start = self._clock()
        if self._closed:
            raise InputError("this link is closed")
        if deadline is None:
            deadline = start + self._timeout
        reading = self._reading = [math.nan] * self._n if x is None else vector("x", x, self._n)
        states, applied, extras = self._states, self._applied, None
        if d is not None or x_ref_ahead is not None:
            extras = states.extras(d, x_ref_ahead, self._welcomes > 0)
        if u_applied is not None:
            applied = vector("u_applied", u_applied, self._m)
        state = states.write(self.tick + 1, reading, x_ref, truth, start)
        self.tick += 1
        if applied is not None:
            state["u_applied"] = applied
        if self.round_trip is not None:
            state["round_trip_us"] = self.round_trip * 1e6
        if extras:
            state.update(extras)
        sent = self._send(state, deadline)

        # What can be done without the reply is done while it is on its way.
        rider, box = self._rider, self._latch.box
        if self._guidance is not None:
            rider.guided(*self._guidance)
            self._guidance = None
        last = applied
        if last is None or (u_applied is not None and not rider.limits.plausible(last)):
            last = self.applied.tolist()
        if self._applied is None and last != rider.limits.u_safe:
            # A running rig is held as after a reply, so that one late answer makes no bump.
            self._last_answer = start
        if state.get("episode_tick") == 0:
            rider.readings.start_over()
        trip = box.check(reading)
        inside = None if box.outside_ticks and box.breach(reading) else reading
        rider.readings.add(inside, self._orders.x_ref or states.x_ref or self._zero, last[:])
        self.counters.ticks += 1

        before = self.mode
        u = self._await_control(state, start, deadline) if sent else None
        if self._welcomes != self._session.welcomes:
            self._follow_session()
        # A welcome during this step may have moved the box.
        if trip is not None and (trip := box.breach(reading)):
            self._latch.latch(trip, reading)
        if u is None:
            u = self._ride(start, state.get("d"))
            if (
                self.mode == "safe" != before
                and self.settings.trip_on_safe
                and self.counters.answered
            ):
                self._latch.latch(Trip("safe"), reading)
        if (trip := self._latch.trip) is not None:
            if self.mode != "tripped":
                self.mode, self.warning = "tripped", trip_warning(trip)
            self.alarms = trip.alarms
        ramp = self._applied if before == "safe" else None
        self._applied = rider.limited(u, last, ramp, self.mode, self.answered)
        if self.mode != self._log.mode or self.alarms != self._log.alarms:
            self._log.note(self.mode, self.alarms, self.warning)
        return np.array(self._applied)

    def skip(self, ticks: int = 1) -> None:
        """Say that `ticks` periods passed without a step, so nothing is learned across them."""
        if ticks > 0:
            self.tick += int(ticks)
            self._rider.readings.history.clear()
            self._rider.stepper.wait(int(ticks))

    def start_episode(self) -> None:
        """Say that the plant was reset, so the next state does not follow from the last."""
        self._states.start_episode(self.tick + 1)
        self._rider.readings.start_over()

    def close(self) -> None:
        """Say bye and disconnect, within a fraction of a second. It writes nothing to the rig."""
        if not self._closed:
            self._closed = True
            try:
                self._session.leave(self._channel)
            finally:
                self._channel.close()
                self._log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _send(self, state: Message, deadline: float) -> bool:
        if self._session.loop is None and not self._greet(deadline):
            return False
        state["loop"] = self._session.loop
        if self._news:
            state.update(self._news)
        frame = self._pack(state)
        channel = self._channel
        return channel.send(frame) or (channel.wait_connected(deadline) and channel.send(frame))

    def _greet(self, deadline: float) -> bool:
        welcomed = self._session.greet(self._channel, deadline)
        if self._welcomes != self._session.welcomes:
            self._follow_session()
        if self.compiling != self._was_compiling:
            self._was_compiling = self.compiling
            self.warning = COMPILING if self._was_compiling else None
            if self._was_compiling:
                self._log.say(logging.WARNING, COMPILING)
        return welcomed

    def _follow_session(self) -> None:
        """Take on the settings in force, and tell a new loop what the last one knew."""
        self._welcomes = self._session.welcomes
        self._rider.set_limits(self.settings)
        self._latch.set_limits(self.settings)
        self._states.follow(self.settings, self.tick)
        dt, (timeout, ride_through) = self.settings.dt, self._given
        usual = _LOCKSTEP_TIMEOUT_S if dt is None else SHARE_OF_PERIOD * dt
        self._timeout = timeout or usual
        usual = max(_RIDE_THROUGH_S, _RIDE_THROUGH_PERIODS * (dt or 0))
        self._ride_through = usual if ride_through is None else ride_through
        if self._loops != self._session.loops:
            self._loops = self._session.loops
            self._follow_new_loop()

    def _follow_new_loop(self) -> None:
        self._missed_before_loop = self.counters.missed
        self._news.pop("missed", None)
        self.counters.reconnects = self._loops - 1
        for warning in self._session.warnings:
            self._log.say(logging.WARNING, warning)
        self._states.tell()
        self._latch.tell()
        self._orders.tell()

    def _await_control(self, state: Message, start: float, deadline: float) -> list[float] | None:
        """The controller's u for this very tick, if it comes in time."""
        while (frame := self._channel.receive(deadline)) is not None:
            reply = read(frame)
            kind, now = reply.get("type"), self._clock()
            if kind == "control":
                if reply.get("tick") == self.tick and now <= deadline:
                    return self._take(reply, start, now)
                self.counters.late += 1
            else:
                self.counters.errors += kind == "error" and "retuned" not in reply
                self._session.hear(reply)
                if self._session.loop is None:
                    if not self._send(state, deadline):
                        break
                elif reply.get("tick") == self.tick and kind == "error":
                    break
            if now > deadline:
                break
        return None

    def _take(self, control: Message, start: float, now: float) -> list[float] | None:
        try:
            u = vector("u", control.get("u"), self._m)
        except WireError:
            u = [math.nan]
        mode = control.get("mode", "normal")
        if not math.isfinite(sum(u)) or mode not in MODES:
            self.counters.errors += 1
            return None
        self.mode = mode
        self.warning = control.get("warning")
        self.answered = True
        self.round_trip = now - start
        compute_us = control.get("compute_us")
        self.compute_time = compute_us / 1e6 if isinstance(compute_us, _NUMBER) else None
        self.counters.answered += 1
        self._last_answer = now
        alarms = control.get("alarms")
        self.alarms = tuple(map(str, alarms)) if alarms and type(alarms) is list else ()
        if mode == "tripped" or self._latch.trip is not None:
            self._latch.follow(control, self._reading)
        else:
            self._news.clear()
        orders = self._orders
        if orders.x_ref or "x_ref" in control or "orders" in control:
            orders.follow(control)
        self._guidance = control, u, orders.x_ref or self._states.x_ref or self._zero
        if "law" in control:
            self._states.note_law(self.tick, start)
        if self.warning is not None:
            self._states.unsettle(self.tick)
        return u

    def _ride(self, now: float, d: list[float] | None) -> list[float]:
        """The input for a tick that the controller did not serve."""
        if self.trip is not None or now - self._last_answer >= self._ride_through:
            u, self.mode = self._rider.limits.u_safe, "safe"
        else:
            u, self.mode = self._rider.ride(d)
        self.answered = False
        self.round_trip = self.compute_time = None
        self.warning = self.error or (COMPILING if self.compiling else _NO_REPLY)
        counters = self.counters
        counters.missed += 1
        counters.fallback += self.mode == "fallback"
        counters.held += self.mode == "hold"
        counters.safe += self.mode == "safe"
        if self._welcomes:
            self._news["missed"] = counters.missed - self._missed_before_loop
        return u
