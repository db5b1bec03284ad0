"""The rig's side of the wire."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import msgpack
import numpy as np
from numpy.typing import ArrayLike

from protocol.arrays import Array
from protocol.box import Box
from protocol.channel import Channel, SocketChannel
from protocol.errors import InputError
from protocol.input_limits import clamped
from protocol.keys import KeyPath
from protocol.link_log import LinkLog
from protocol.messages import DEFAULT_ENDPOINT, MODES, Message, WireError, vector
from protocol.ride_through import RideThrough
from protocol.session import Session, read
from protocol.settings import Settings
from protocol.trips import Trip, trip_warning

# The rest of the period is the rig's, for writing u and reading the next sample.
SHARE_OF_PERIOD = 0.8
_LOCKSTEP_TIMEOUT_S = 5.0
_RIDE_THROUGH_S, _RIDE_THROUGH_PERIODS = 10.0, 5
_CONNECT_S = 0.25
_WELCOME_S = 2.0
# The law is asked for on every tick while it may be changing fast, and otherwise this often.
_LAW_EVERY_TICKS = 8
_LAW_EVERY_S = 0.009
_UNSETTLED_TICKS = 30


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
    trip : why the loop is tripped, else None.
    answered : whether the last u came from the controller.
    round_trip, compute_time : seconds, of the last step; None if it was not answered.
    counters : totals since the link was made.

    Raises SettingsError if the settings are wrong, or a controller that is there refuses them.
    """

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
        clock: Callable[[], float] = time.monotonic,
        **settings: Any,
    ) -> None:
        if timeout is not None and not timeout > 0:
            raise InputError(f"timeout must be a positive number of seconds, not {timeout}")
        if ride_through is not None and not ride_through >= 0:
            raise InputError(f"ride_through must be 0 or more seconds, not {ride_through}")
        self.mode = "safe"
        self.warning: str | None = None
        self.alarms: tuple[str, ...] = ()
        self.trip: Trip | None = None
        self.tick = -1
        self.answered = False
        self.round_trip: float | None = None
        self.compute_time: float | None = None
        self.counters = Counters()

        self._session = Session(plant, settings, clock)
        self._n, self._m = self.settings.n, self.settings.m
        self._clock = clock
        self._given_timeout = timeout
        self._given_ride_through = ride_through
        self._pack = msgpack.Packer().pack
        self._rider, self._box = RideThrough(self.settings), Box(self.settings)
        self._log = LinkLog(plant)
        self._zero = self._reading = [0.0] * self._n
        self._applied: list[float] | None = None
        self._last_answer = -math.inf
        self._episode = self._episode_began = 0
        self._truth: Message | None = None
        self._x_ref: list[float] | None = None
        self._law_tick = -1
        self._law_time = -math.inf
        # Keys that ride on every state until a reply shows that they have arrived.
        self._news: Message = {}
        self._trip_news: Message = {}
        self._closed = False
        self._follow_session()

        channel: Channel = SocketChannel(endpoint, server_key, client_key, clock)
        self._channel = wrap(channel) if wrap else channel
        try:
            if self._channel.wait_connected(clock() + _CONNECT_S):
                self.wait(_WELCOME_S)
        except BaseException:
            self._channel.close()
            raise

    @property
    def settings(self) -> Settings:
        """The settings in force; the service's own file may have narrowed the limits."""
        return self._session.settings

    @property
    def applied(self) -> Array:
        """The last u returned; before the first, `u_safe`."""
        return np.array(self._applied or self._rider.limits.u_safe)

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
        deadline: float | None = None,
        truth: Mapping[str, ArrayLike] | None = None,
    ) -> Array:
        """The input (m,) for the reading `x` (n,), finite and within the limits.

        `x` is None for a missed sample. `u_applied` is what drove the plant since the last step,
        if that was not the last u. `deadline`, on the monotonic clock, replaces the time-out.
        `truth` is a simulator's A and B, for the recording; give it when it changes.
        Only a wrong argument raises (InputError), never the controller or the network.
        """
        start = self._clock()
        if self._closed:
            raise InputError("this link is closed")
        if deadline is None:
            deadline = start + self._timeout
        reading = self._reading = [math.nan] * self._n if x is None else vector("x", x, self._n)
        state = self._state(reading, x_ref, u_applied, truth, start)
        sent = self._send(state, deadline)

        # What can be done without the reply is done while it is on its way.
        rider = self._rider
        last = state.get("u_applied") or rider.limits.u_safe
        if u_applied is not None and not rider.limits.plausible(last):
            last = self._applied or rider.limits.u_safe
        trip = self._box.check(reading)
        inside = None if self._box.outside_ticks and self._box.breach(reading) else reading
        rider.readings.add(inside, self._x_ref or self._zero, last[:])
        self.counters.ticks += 1

        before = self.mode
        u = self._await_control(state, start, deadline) if sent else None
        if self._welcomes != self._session.welcomes:
            self._follow_session()
        if trip is not None:
            self._latch(trip)
        if u is None:
            u = self._ride(start)
            if self.mode == "safe" != before and self.settings.trip_on_safe:
                self._latch(Trip("safe"))
        self._applied = self._limited(u, last, before)
        if self.mode != self._log.mode or self.alarms != self._log.alarms:
            self._log.note(self.mode, self.alarms, self.warning)
        return np.array(self._applied)

    def skip(self, ticks: int = 1) -> None:
        """Say that `ticks` periods passed without a step, so nothing is learned across them."""
        if ticks > 0:
            self.tick += int(ticks)
            self._rider.readings.history.clear()

    def start_episode(self) -> None:
        """Say that the plant was reset, so the next state does not follow from the last."""
        self._episode, self._episode_began = self._episode + 1, self.tick + 1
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

    def _state(self, x: list[float], x_ref: Any, u_applied: Any, truth: Any, now: float) -> Message:
        tick = self.tick + 1
        state: Message = {"type": "state", "tick": tick, "x": x}
        if u_applied is not None:
            state["u_applied"] = vector("u_applied", u_applied, self._m)
        elif self._applied is not None:
            state["u_applied"] = self._applied
        if x_ref is not None:
            x_ref = state["x_ref"] = vector("x_ref", x_ref, self._n)[:]
        if x_ref != self._x_ref:
            # The set-point is part of the law.
            self._x_ref = x_ref
            self._news["law"] = True
        if truth is not None:
            self._truth = self._news["truth"] = {k: np.asarray(truth[k]).tolist() for k in "AB"}
        if (
            tick - self._law_tick >= _LAW_EVERY_TICKS
            or now - self._law_time >= _LAW_EVERY_S
            or tick <= self._unsettled_until
        ):
            state["law"] = True
        if self._episode:
            state["episode"] = self._episode
        if self._horizon:
            state["episode_tick"] = into = (tick - self._episode_began) % self._horizon
            if into == 0:
                self._rider.readings.start_over()
        if self.round_trip is not None:
            state["round_trip_us"] = self.round_trip * 1e6
        self.tick = tick
        return state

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
        return welcomed

    def _follow_session(self) -> None:
        """Take on the settings in force, and tell a new loop what the last one knew."""
        self._welcomes = self._session.welcomes
        self._missed_before_loop = self.counters.missed
        self._news.pop("missed", None)
        self.counters.reconnects = max(0, self._welcomes - 1)
        self._rider.set_limits(self.settings)
        self._box.set_limits(self.settings)
        self._horizon = self.settings.horizon
        for warning in self._session.warnings:
            self._log.say(logging.WARNING, warning)
        dt = self.settings.dt
        usual = _LOCKSTEP_TIMEOUT_S if dt is None else SHARE_OF_PERIOD * dt
        self._timeout = self._given_timeout or usual
        usual = max(_RIDE_THROUGH_S, _RIDE_THROUGH_PERIODS * (dt or 0))
        self._ride_through = usual if self._given_ride_through is None else self._given_ride_through
        self._unsettled_until = self.tick + _UNSETTLED_TICKS
        if self._truth is not None:
            self._news["truth"] = self._truth
        self._news.update(self._trip_news)

    def _await_control(self, state: Message, start: float, deadline: float) -> list[float] | None:
        """The controller's u for this very tick, if it comes in time."""
        while (frame := self._channel.receive(deadline)) is not None:
            reply = read(frame)
            now = self._clock()
            if reply.get("type") == "control":
                if reply.get("tick") == self.tick and now <= deadline:
                    return self._take(reply, start, now)
                self.counters.late += 1
            else:
                self.counters.errors += reply.get("type") == "error"
                self._session.hear(reply)
                if self._session.loop is None:
                    if not self._send(state, deadline):
                        break
                elif reply.get("tick") == self.tick and reply.get("type") == "error":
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
        self.compute_time = compute_us / 1e6 if isinstance(compute_us, float | int) else None
        self.counters.answered += 1
        self._last_answer = now
        alarms = control.get("alarms")
        self.alarms = tuple(map(str, alarms)) if type(alarms) is list else ()
        if mode == "tripped" or self.trip is not None:
            self._follow_trip(control)
        else:
            self._news.clear()
        self._rider.guided(control, u, self._x_ref or self._zero)
        if "law" in control:
            self._law_tick, self._law_time = self.tick, start
        if self.warning is not None:
            self._unsettled_until = self.tick + _UNSETTLED_TICKS
        return u

    def _follow_trip(self, control: Message) -> None:
        """Only a controller that has known of a trip can say that it was reset."""
        unheard, told = "trip" in self._news, control.get("trip")
        self._news.clear()
        if self.mode == "tripped" and (
            self.trip is None or told not in (None, self._trip_news["trip"])
        ):
            self._keep_trip(Trip.read(told) if told else self._box.breach(self._reading) or Trip())
        elif self.mode != "tripped" and unheard:
            self._news.update(self._trip_news)
        elif self.mode != "tripped":
            self.trip, self._trip_news = None, {}

    def _ride(self, now: float) -> list[float]:
        """The input for a tick that the controller did not serve."""
        if self.trip is not None or now - self._last_answer >= self._ride_through:
            u, self.mode = self._rider.limits.u_safe, "safe"
        else:
            u, self.mode = self._rider.ride()
        self.answered = False
        self.round_trip = self.compute_time = None
        self.warning = self.error or "no reply from the controller in time"
        counters = self.counters
        counters.missed += 1
        counters.fallback += self.mode == "fallback"
        counters.held += self.mode == "hold"
        counters.safe += self.mode == "safe"
        if self._welcomes:
            self._news["missed"] = counters.missed - self._missed_before_loop
        return u

    def _latch(self, trip: Trip) -> None:
        if self.trip is None:
            self._keep_trip(trip)
            self._news.update(self._trip_news)

    def _keep_trip(self, trip: Trip) -> None:
        self.trip, self._trip_news = trip, {"trip": trip.as_dict()}
        # A controller of release 0.1 knows a trip only by a reading outside its box.
        if self._box.breach(self._reading):
            self._trip_news["tripped_at"] = self._reading[:]

    def _limited(self, u: list[float], last: list[float], before: str) -> list[float]:
        limits = self._rider.limits
        if self.trip is not None:
            # A trip is the one change that does not wait for du_max.
            if self.mode != "tripped":
                self.mode, self.warning = "tripped", trip_warning(self.trip)
            self.alarms = self.trip.alarms
            return limits.u_safe
        if self.mode == "safe":
            return limits.towards_safe(last, self._applied if before == "safe" else None)
        return clamped(u, limits.window(last))
