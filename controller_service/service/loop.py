"""One plant's loop: its controller, and the account of its ticks."""

import itertools
import math
import secrets
from time import perf_counter
from typing import Any

from controller_service.controller import Controller
from controller_service.frame import FrameLayout
from controller_service.recording.track import Track
from controller_service.service import published
from controller_service.service.histogram import Histogram
from controller_service.service.latches import Latches
from controller_service.service.leeway import Leeway
from controller_service.service.liveness import Liveness
from controller_service.service.log import Log
from controller_service.service.orders import Orders
from controller_service.service.states import KeyCheck, Sequencer, State
from controller_service.service.steering import Steering
from controller_service.service.workers import Worker
from protocol.box import Box
from protocol.messages import LINKTEST_PREFIX, VERSION, Message, WireError, vector
from protocol.platform import monotonic
from protocol.settings import Settings
from protocol.trips import Trip, trip_warning

# A lockstep loop has no deadline, but must not starve behind those that have.
_LOCKSTEP_PATIENCE_S = 1.0
# Receiving, decoding and sending a tick, roughly; it counts towards a loop's load.
_WIRE_S = 25e-6
_IDLE_PERIODS = 3
# A loop that takes less of a core than this would free nothing by searching less.
_BUSY_LOAD = 1e-3
_phases = itertools.count()
# A rig does nothing with these, so a change of them is not worth a new welcome.
_WEIGHTS = {"Q": None, "R": None, "max_sensitivity": None}

# One tick for the telemetry: tick, monotonic time, compute_us, latency_us, the controller's frame,
# and the loads.
Traced = tuple[int, float, float, float, bytes, list[float] | None]


class Loop:
    """The controller is used by one thread at a time: by `worker` while it has a job.

    `trip` is the plant's latch. The controller is brought into line with it before each tick.
    """

    # With this many attributes, Python would give each loop a dictionary, and slow every tick.
    __slots__ = (
        *("_box", "_changes", "_compute_us", "_gave_law", "_keys", "_last_cost", "_latches"),
        *("_log", "_measured", "_measured_ticks", "_period_us", "_phase", "_previous"),
        *("_recorded", "_searches", "_steering", "_trip_in_controller", "_wants_law"),
        *("_welcomed_settings", "alarms", "allowance", "answered", "backlog", "controller"),
        *("cost", "deadline", "drops", "id", "late", "latency", "layout", "leeway", "liveness"),
        *("load", "memory_bytes", "mode", "orders", "patience", "plant", "published_settings"),
        *("remarks", "resumed", "retired", "rig_holds", "saved", "sequencer", "session"),
        *("settings", "skips", "ticks", "trace", "track", "transient", "trip", "truth"),
        *("unsaved", "unsearched", "waiting", "warning", "worker"),
    )

    def __init__(
        self,
        plant: str,
        session: Any,
        controller: Controller,
        leeway: Leeway,
        worker: Worker,
        log: Log,
        latches: Latches,
    ) -> None:
        settings = self.settings = controller.settings
        # Random, so that no rig's ID from before a restart can name another rig's loop.
        self.id = "L" + secrets.token_hex(6)
        self.plant, self.session = plant, session
        self.transient = plant.startswith(LINKTEST_PREFIX)
        self.controller, self.leeway, self.worker = controller, leeway, worker
        self._welcomed_settings = published.for_welcome(settings)
        self.published_settings = published.for_telemetry(self._welcomed_settings)
        self.memory_bytes = Controller.memory_bytes(settings)
        self.resumed = self.retired = self.unsaved = False
        self._wants_law = self._gave_law = False
        self.orders = Orders()
        self._steering: Steering | None = None
        # The revision of the rig's copy of the orders; None for a rig that knows of no operators.
        self.rig_holds: str | None = None
        # What the rig and the operator should know of how the hello was taken.
        self.remarks: list[str] = []
        self.layout = FrameLayout(settings.n, settings.m)
        self.trip: Trip | None = None
        self.alarms: tuple[str, ...] = ()
        self._latches, self._box, self._keys = (
            latches,
            Box(settings),
            KeyCheck(len(settings.d_scale) > 0),
        )
        self._trip_in_controller: Trip | None = None
        self._recorded: tuple[tuple[str, ...], Trip | None] = ((), None)
        self.truth: Any = None
        self.track: Track | None = None
        self.trace: list[Traced] | None = None

        self.sequencer = Sequencer(settings)
        self.waiting: State | None = None
        self.patience = settings.dt or _LOCKSTEP_PATIENCE_S
        # One period after the loop began to wait, however many newer states have come since.
        self.deadline = 0.0
        # How many states the waiting one has replaced.
        self.backlog = 0
        # Seconds that a tick is expected to compute, and the most that others can wait for it.
        self.cost = self._last_cost = min(expected_tick_s(settings), settings.budget or math.inf)
        self.allowance = 0.0
        # Loops that search less take turns at it.
        self._searches, self._phase = True, next(_phases)

        # Until its first tick, nothing is being controlled.
        self.mode = "safe"
        self.warning: str | None = None
        self.saved = self._measured = monotonic()
        self.liveness = Liveness(settings.dt, self.saved)
        self.latency = Histogram()
        self.ticks = self.drops = self.skips = self.unsearched = 0
        self.load = 0.0
        self.late = self._measured_ticks = 0
        self._compute_us = 0.0
        self._period_us = (settings.dt or float("inf")) * 1e6
        self._changes = controller.changes
        self._previous: State | None = None
        self.answered: State | None = None
        self._log = log

    def welcome(self) -> Message:
        if self.sequencer.lost_count:
            self.sequencer = Sequencer(self.settings)
        self.sequencer.retuned = False
        reply = {"type": "welcome", "version": VERSION, "loop": self.id, "resumed": self.resumed}
        return (
            reply | self._welcomed_settings | ({"warnings": self.remarks} if self.remarks else {})
        )

    def obey(self, orders: Orders) -> None:
        """Take on orders that the controller has just been given, and its settings with them."""
        self.orders, settings = orders, self.controller.settings
        self._steering = Steering(orders, settings.dt) if orders.revision else None
        if settings is not self.settings:
            before, self.settings = self._welcomed_settings["settings"], settings
            self._box.set_limits(settings)
            self.memory_bytes = Controller.memory_bytes(settings)
            self._welcomed_settings = published.for_welcome(settings)
            self.published_settings = published.for_telemetry(self._welcomed_settings)
            # Without a session, a rig's second hello would take the loop over.
            if self.session and before | _WEIGHTS != self._welcomed_settings["settings"] | _WEIGHTS:
                self.sequencer.retuned = True

    def forget(self) -> None:
        self.controller.forget()
        self._changes = self.controller.changes
        self.resumed, self.unsaved = False, not self.transient

    def latest(self) -> tuple[list[float] | None, list[float] | None]:
        """The reading and the input of the last tick that was answered."""
        state = self.answered
        return (state.x, state.reply["u"]) if state and state.reply else (None, None)

    def arrive(self, state: State) -> None:
        """Look at a new state at once: in a backlog, the controller may never see it."""
        liveness, message = self.liveness, state.message
        liveness.heard, liveness.gap = state.arrived, state.arrived - liveness.heard
        trip = self._box.check(state.x)
        if message and ("trip" in message or "tripped_at" in message):
            trip = self._trip_told(message) or trip
        if trip is not None and self.trip is None:
            self.set_trip(trip)

    def set_trip(self, trip: Trip | None) -> None:
        """Latch a trip, or clear it."""
        trip = trip and trip.named(self.settings)
        if trip != self._latches.of(self.plant) and not self.transient:
            self._latches.set(self.plant, trip)
        self.trip, self.warning = trip, trip_warning(trip) if trip else None
        self._note_alarms(trip.alarms if trip else ())
        self._note_mode("tripped" if trip else "safe")

    def prepare(self, stride: int) -> None:
        """Called on the tick thread, just before `compute` runs on either.

        If this loop is a busy one, it is to search on one tick in `stride`.
        """
        self._searches = stride == 1 or not self._shed_search(stride)
        if self.trip is not self.controller.trip:
            self.controller.reset()
            if self.trip is not None:
                self.controller.latch(self.trip)
        self._trip_in_controller = self.trip

    def compute(self, state: State) -> Message:
        """The control message for `state`."""
        controller, previous, message = self.controller, self._previous, state.message
        lost_ticks = 0
        if previous is None or state.run != previous.run:
            self._begin_run(state, previous)
        elif state.tick != previous.tick + 1:
            controller.skip(lost_ticks := state.tick - previous.tick - 1)
            self.skips += 1
        began = perf_counter()
        x_ref, ahead, steering = state.x_ref, state.x_ref_ahead, self._steering
        if steering is not None:
            x_ref, ahead = steering.set_points(state, lost_ticks, controller.look_ahead)
        if ahead is None and state.d is None:
            u = controller.step_checked(state.x, x_ref, state.u_applied)
        else:
            u = controller.step(
                state.x, x_ref, state.u_applied, d=state.d, x_ref_ahead=ahead
            ).tolist()
        reply = {
            "type": "control",
            "tick": state.tick,
            "u": u,
            "mode": controller.mode,
            "compute_us": (perf_counter() - began) * 1e6,
            "alarms": (),
        }
        self._previous = state
        if controller.warning is not None:
            reply["warning"], reply["alarms"] = controller.warning, controller.alarms
            if controller.trip is not None:
                reply["trip"] = controller.trip.as_dict()
        if message and (doubt := self._keys.doubt(message)):
            reply["warning"] = "; ".join(filter(None, (controller.warning, doubt)))
        outdated = steering is not None and steering.finish(reply, controller, self.rig_holds)
        if state.asks_for_law or (outdated and self._wants_law):
            self._wants_law = True
            if law := controller.law_for_wire():
                reply["law"], self._gave_law = law, True
            elif self._gave_law or outdated:
                reply["law"] = None
        return reply

    def account(self, state: State, reply: Message, sent: float) -> None:
        """All the bookkeeping of a tick, done once its reply has left."""
        message, compute_us = state.message, reply["compute_us"]
        latency_us = (sent - state.arrived) * 1e6
        self.ticks += 1
        self.answered = state
        self.unsaved = not self.transient
        self.latency.add(latency_us)
        self._compute_us += compute_us
        if latency_us > self._period_us:
            self.late += 1
        # The lesser of the last two, so that one preemption does not make a loop look heavy.
        # A tick in another mode does no search, and says nothing of the next.
        if reply["mode"] == "normal" and self._searches:
            cost = compute_us * 1e-6
            self.cost = cost if cost < self._last_cost else self._last_cost
            self._last_cost = cost
        if reply["mode"] != self.mode or self.warning is not None or "warning" in reply:
            self._note_events(reply)
        if message and ("missed" in message or "truth" in message):
            self._note_extras(message)
        if self.track is not None:
            if (standing := (reply["alarms"], self.controller.trip)) != self._recorded:
                self._recorded = standing
                self.track.alarms(state.tick, reply["alarms"], reply.get("trip"))
            round_trip_us = _figure(state.round_trip_us)
            self.track.tick(state.tick, state.episode, compute_us, latency_us, round_trip_us)
        if self.trace is not None:
            frame = self.controller.frame.tobytes()
            self.trace.append((state.tick, sent, compute_us, latency_us, frame, state.d))

    def measure_load(self, now: float) -> None:
        """`load` is the share of one core that serving every tick of this loop takes."""
        ticks, dt = self.ticks - self._measured_ticks, self.settings.dt
        seconds = self._compute_us * 1e-6 + ticks * _WIRE_S
        if ticks:
            self.load = seconds / (ticks * dt if dt else now - self._measured)
        elif now - self.liveness.heard > _IDLE_PERIODS * self.patience:
            self.load = 0.0
        self._measured, self._measured_ticks, self._compute_us = now, self.ticks, 0.0

    def _shed_search(self, stride: int) -> bool:
        """A lockstep loop has no deadline to meet, and its results must not depend on others."""
        pacer, dt = self.controller.pacer, self.settings.dt
        if pacer is None or dt is None or self.cost + _WIRE_S < _BUSY_LOAD * dt:
            return False
        if (self.ticks + self._phase) % stride == 0:
            return False
        pacer.skip_search()
        self.unsearched += 1
        return True

    def _begin_run(self, state: State, previous: State | None) -> None:
        into = _figure(state.message and state.message.get("episode_tick"))
        if previous is not None or into is not None:
            self.controller.start_episode()
        if into:
            self.controller.skip(int(into))

    def _trip_told(self, message: Message) -> Trip | None:
        """A trip that the rig has latched, and that this controller may not have seen."""
        if message.get("trip"):
            return Trip.read(message["trip"])
        try:
            return self._box.breach(
                vector("tripped_at", message.get("tripped_at"), self.settings.n)
            )
        except WireError:
            return None

    def _note_events(self, reply: Message) -> None:
        if self.controller.trip is not self._trip_in_controller and self.trip is None:
            self.set_trip(self.controller.trip)
        # A trip or a reset that came during the tick is newer than the reply.
        elif self.trip is self.controller.trip:
            self.warning = reply.get("warning")
            self._note_alarms(reply["alarms"])
            self._note_mode(reply["mode"])
        if self.controller.changes != self._changes:
            self._changes = self.controller.changes
            self._log.info("change_detected", plant=self.plant, tick=reply["tick"])

    def _note_mode(self, mode: str) -> None:
        if mode != self.mode:
            self.mode, tick = mode, self.sequencer.newest and self.sequencer.newest.tick
            write = self._log.info if mode in ("normal", "manual") else self._log.warning
            write("mode", plant=self.plant, tick=tick, mode=mode, why=self.warning)

    def _note_alarms(self, alarms: tuple[str, ...]) -> None:
        for name in alarms:
            if name not in self.alarms:
                self._log.warning("alarm", plant=self.plant, alarm=name)
        for name in self.alarms:
            if name not in alarms:
                self._log.info("alarm_ended", plant=self.plant, alarm=name)
        self.alarms = alarms

    def _note_extras(self, message: Message) -> None:
        self.liveness.note_missed(int(_figure(message.get("missed")) or 0), self.ticks)
        if "truth" in message:
            self.truth = message["truth"]
            if self.track is not None:
                self.track.truth(self.truth)


def _figure(value: Any) -> float | None:
    """An optional figure of the rig's; nonsense is ignored, like any unknown key."""
    return value if type(value) in (float, int) and 0 <= value < 1e15 else None


def expected_tick_s(settings: Settings) -> float:
    """Seconds for a tick, before any has been timed: the Riccati steps of a whole search."""
    steps = (1 + settings.candidates) * settings.depth
    return steps * (settings.n + settings.m) ** 3 * 0.5e-9
