"""One plant's loop: its controller, and the account of its ticks."""

import secrets
import threading
import time
from typing import Any

import numpy as np

from controller_service.controller import Controller
from controller_service.frame import FrameLayout
from controller_service.recording.track import Track
from controller_service.service.histogram import Histogram
from controller_service.service.log import Log
from controller_service.service.states import Sequencer, State
from controller_service.service.workers import Worker
from protocol.messages import LINKTEST_PREFIX, VERSION, Message, WireError, vector
from protocol.settings import Settings

# A lockstep loop has no deadline, but must not starve behind those that have.
_LOCKSTEP_PATIENCE_S = 1.0
# Receiving, decoding and sending a tick, roughly; it counts towards a loop's load.
_WIRE_S = 25e-6
_IDLE_PERIODS = 3
_SINCE_0_1 = (
    *("response_time", "direction", "alarm_time", "trip_on", "trip_ticks", "trip_on_safe"),
)

# One tick for the telemetry: tick, monotonic time, compute_us, latency_us, the controller's frame.
Traced = tuple[int, float, float, float, bytes]


class Loop:
    """The controller is used by one thread at a time: by `worker` while it has a job.

    `lock` is held by such a job, so that whoever retires the loop can wait for it.
    """

    def __init__(
        self, plant: str, session: Any, controller: Controller, worker: Worker, log: Log
    ) -> None:
        settings = self.settings = controller.settings
        # Random, so that no rig's ID from before a restart can name another rig's loop.
        self.id = "L" + secrets.token_hex(6)
        self.plant, self.session = plant, session
        self.transient = plant.startswith(LINKTEST_PREFIX)
        self.controller, self.worker, self.lock = controller, worker, threading.Lock()
        self.in_force = settings.as_dict()
        self._for_older_links = _block_model_apart(settings, self.in_force)
        self.published_settings = _hints_apart({"settings": self.in_force} | self._for_older_links)
        self.memory_bytes = Controller.memory_bytes(settings)
        self.resumed = self.retired = self.reset_due = False
        self.unsaved = self.saved_tripped = False
        self.layout = FrameLayout(settings.n, settings.m)
        # The reading that tripped this loop, and one that tripped its plant in an earlier loop.
        self.trip_reading: list[float] = []
        self.trip_due: list[float] | None = None
        self.truth: Any = None
        self.track: Track | None = None
        self.trace: list[Traced] | None = None

        self.sequencer = Sequencer(settings.n, settings.m)
        self.waiting: State | None = None
        self.patience = settings.dt or _LOCKSTEP_PATIENCE_S
        self.waiting_since = 0.0
        # How many states the waiting one has replaced.
        self.backlog = 0
        # Seconds that a tick is expected to compute, and the most that others can wait for it.
        self.cost = self._last_cost = _first_guess(settings)
        self.allowance = 0.0

        self.mode = controller.mode
        self.warning: str | None = None
        self.heard = self.saved = self._measured = time.monotonic()
        self.latency = Histogram()
        self.ticks = self.drops = self.skips = 0
        self.load = 0.0
        self._late = self._rig_missed = self._measured_ticks = 0
        self._compute_us = 0.0
        self._period_us = (settings.dt or float("inf")) * 1e6
        self._changes = controller.changes
        self._previous: State | None = None
        self._log = log

    def welcome(self) -> Message:
        reply = {"type": "welcome", "version": VERSION, "loop": self.id}
        reply |= {"settings": self.in_force, "resumed": self.resumed}
        return reply | self._for_older_links

    def compute(self, state: State) -> Message:
        """The control message for `state`."""
        controller, previous, message = self.controller, self._previous, state.message
        if previous is not None:
            if state.run != previous.run:
                controller.start_episode()
            elif state.tick != previous.tick + 1:
                controller.skip(state.tick - previous.tick - 1)
                self.skips += 1
        x = state.x
        if self.trip_due is not None or "tripped_at" in message:
            x = self._earlier_trip(message) or x
        began = time.perf_counter()
        u = controller.step(x, state.x_ref, state.u_applied)
        reply = {
            "type": "control",
            "tick": state.tick,
            "u": u.tolist(),
            "mode": controller.mode,
            "compute_us": (time.perf_counter() - began) * 1e6,
        }
        self._previous = state
        if controller.warning is not None:
            reply["warning"] = controller.warning
        if "law" in message and message["law"] and (law := controller.law) is not None:
            reply["law"] = {
                "gain": law.gain.tolist(),
                "bias": law.bias.tolist(),
                "past_states": law.past_states,
                "past_inputs": law.past_inputs,
            }
        return reply

    def account(self, state: State, reply: Message, sent: float) -> None:
        """All the bookkeeping of a tick, done once its reply has left."""
        message, compute_us = state.message, reply["compute_us"]
        latency_us = (sent - state.arrived) * 1e6
        self.ticks += 1
        self.unsaved = not self.transient
        self.latency.add(latency_us)
        self._compute_us += compute_us
        if latency_us > self._period_us:
            self._late += 1
        # The lesser of the last two, so that one preemption does not make a loop look heavy.
        cost = compute_us * 1e-6
        self.cost = cost if cost < self._last_cost else self._last_cost
        self._last_cost = cost
        if reply["mode"] != self.mode or self.warning is not None or "warning" in reply:
            self._note_events(reply)
        if "missed" in message or "truth" in message:
            self._note_extras(message)
        if self.track is not None:
            round_trip_us = _figure(message.get("round_trip_us"))
            self.track.tick(state.tick, state.episode, compute_us, latency_us, round_trip_us)
        if self.trace is not None:
            self.trace.append(
                (state.tick, sent, compute_us, latency_us, self.controller.frame.tobytes())
            )

    def reset(self) -> None:
        """Clear a trip; if the worker has the controller, once it hands it back."""
        self.reset_due = bool(self.worker.unfinished)
        if not self.reset_due:
            self.controller.reset()
            self.trip_due = None
            self.mode, self.warning, self.unsaved = self.controller.mode, None, True

    def inherit_trip(self, reading: list[float] | None) -> None:
        """The plant's last loop ended tripped, on `reading`; None if it has been reset since."""
        if reading is None:
            self.reset()
        elif self.mode == "tripped" or self._outside_box(reading):
            self.mode, self.trip_reading, self.trip_due = "tripped", reading, reading

    def measure_load(self, now: float) -> None:
        """`load` is the share of one core that serving every tick of this loop takes."""
        ticks, dt = self.ticks - self._measured_ticks, self.settings.dt
        seconds = self._compute_us * 1e-6 + ticks * _WIRE_S
        if ticks:
            self.load = seconds / (ticks * dt if dt else now - self._measured)
        elif now - self.heard > _IDLE_PERIODS * self.patience:
            self.load = 0.0
        self._measured, self._measured_ticks, self._compute_us = now, self.ticks, 0.0

    def health(self) -> Message:
        """What status, telemetry and metrics say of this loop. Any thread may ask."""
        return {
            "plant": self.plant,
            "loop": self.id,
            **{name: self.in_force[name] for name in ("n", "m", "method", "dt")},
            "mode": self.mode,
            "warning": self.warning,
            "resumed": self.resumed,
            "ticks": self.ticks,
            "misses": max(self._rig_missed, self._late),
            "drops": self.drops,
            "skips": self.skips,
            "unrecorded": self.track.dropped if self.track else 0,
            "changes": self.controller.changes,
            "prediction_error": self.controller.prediction_error,
            "latency_p50_us": self.latency.quantile(0.5),
            "latency_p99_us": self.latency.quantile(0.99),
            "load": self.load,
            "idle": max(0.0, time.monotonic() - self.heard),
        }

    def _earlier_trip(self, message: Message) -> list[float] | None:
        """A reading outside the box that this controller has not seen, and must trip on."""
        reading, self.trip_due = self.trip_due or message.get("tripped_at"), None
        if self.controller.mode == "tripped" or not self._outside_box(reading):
            return None
        self.controller.skip()
        return vector("tripped_at", reading, self.settings.n)

    def _outside_box(self, reading: Any) -> bool:
        try:
            x = np.array(vector("tripped_at", reading, self.settings.n))
        except WireError:
            return False
        return bool(
            np.any(np.isfinite(x) & ((x < self.settings.x_min) | (x > self.settings.x_max)))
        )

    def _note_events(self, reply: Message) -> None:
        self.warning = reply.get("warning")
        if reply["mode"] != self.mode:
            self.mode = reply["mode"]
            if self.mode == "tripped":
                self.trip_reading = self.controller.frame[self.layout.x].tolist()
            write = self._log.info if self.mode == "normal" else self._log.warning
            write("mode", plant=self.plant, tick=reply["tick"], mode=self.mode, why=self.warning)
        if self.controller.changes != self._changes:
            self._changes = self.controller.changes
            self._log.info("change_detected", plant=self.plant, tick=reply["tick"])

    def _note_extras(self, message: Message) -> None:
        self._rig_missed = max(self._rig_missed, int(_figure(message.get("missed")) or 0))
        if "truth" in message:
            self.truth = message["truth"]
            if self.track is not None:
                self.track.truth(self.truth)


def _block_model_apart(settings: Settings, in_force: Message) -> Message:
    """A `Link` of release 0.1 refuses a welcome whose `model` has a stride or a delay."""
    if settings.model is None or not settings.model.in_blocks:
        return {}
    folded = {
        name: part.tolist() for name, part in zip("ABc", settings.model.folded(), strict=True)
    }
    return {"settings": in_force | {"model": folded}, "block_model": in_force["model"]}


def _hints_apart(message: Message) -> Message:
    """`ofuctl watch` of release 0.1 refuses telemetry whose settings hold a name new to it."""
    settings = dict(message["settings"])
    hints = {name: settings.pop(name) for name in _SINCE_0_1}
    return message | {"settings": settings, "hints": hints}


def _figure(value: Any) -> float | None:
    """An optional figure of the rig's; nonsense is ignored, like any unknown key."""
    return value if type(value) in (float, int) and 0 <= value < 1e15 else None


def _first_guess(settings: Settings) -> float:
    """Seconds for a tick, before any has been timed: the Riccati steps of a whole search."""
    steps = (1 + settings.candidates) * settings.depth
    return min(steps * (settings.n + settings.m) ** 3 * 0.5e-9, settings.budget or float("inf"))
