"""The loops of one service: admitting, finding, saving and retiring them."""

import heapq
import math
from functools import partial
from typing import Any

from controller_service.controller import Controller
from controller_service.recording import Recorder
from controller_service.service.checkpoints import Checkpoints
from controller_service.service.config import Config
from controller_service.service.hellos import Admission, Hellos
from controller_service.service.journal import Journal
from controller_service.service.latches import Latches
from controller_service.service.leeway import Leeway
from controller_service.service.log import Log
from controller_service.service.loop import Loop
from controller_service.service.loop_builder import LoopBuilder
from controller_service.service.order_book import OrderBook
from controller_service.service.orders import Orders
from controller_service.service.schedule import Schedule
from controller_service.service.turns import Turns
from controller_service.service.workers import Mailbox, Then, Worker
from controller_service.snapshots import Snapshot
from protocol.errors import LimitError
from protocol.messages import VERSION, Message, WireError, integer, plant_name, shown
from protocol.platform import monotonic
from protocol.settings import Settings
from protocol.trips import Trip
from protocol.validation import near_miss

_ENVELOPE_KEYS = ("type", "version", "plant", "session")
_REMEMBERED, _REMEMBERED_SETTINGS = 4096, 256
_EXPIRY_PERIODS = 10
# A tick runs on its loop's own thread if it would take this share of another loop's period,
# but never if it is as short as the handing over, and always if it would stall the operator.
_SHARE_OF_PERIOD = 0.2
_NEVER_HEAVY_S = 200e-6
_ALWAYS_HEAVY_S = 20e-3
# The socket is read again after this share of the shortest period, and after this long at most.
_PASS_SHARE, _LONGEST_PASS_S = 0.1, 1e-3

# So many plants may be tripped, and so many may have orders.
MOST_PLANTS = 4096


class LoopTable:
    """Used by the tick thread alone. What is slow in a hello runs in the background, in order."""

    def __init__(
        self,
        config: Config,
        mailbox: Mailbox,
        log: Log,
        checkpoints: Checkpoints | None,
        recorder: Recorder | None,
    ) -> None:
        self.by_id: dict[str, Loop] = {}
        self.by_plant: dict[str, Loop] = {}
        self.pass_s = _LONGEST_PASS_S
        folder = checkpoints.folder if checkpoints else None
        self.latches, self.book = Latches(log, folder), OrderBook(log, folder)
        self.schedule, self.turns, self.journal = Schedule(), Turns(), Journal(log)
        # What the plants that have left were like, so that an operator can still set them.
        self.departed: dict[str, Leeway] = {}
        # Retired loops whose last checkpoint is still to be taken.
        self._leaving: dict[str, Loop] = {}
        self._reset_away: dict[str, None] = {}
        self._config, self._log, self._checkpoints = config, log, checkpoints
        self._superseded: dict[str, None] = {}
        self._worker = Worker(mailbox)
        self._hellos = Hellos(self._worker, self.schedule.offload)
        self._builder = LoopBuilder(config, mailbox, log, self.latches, checkpoints, recorder)

    def find(self, loop_id: Any) -> Loop:
        if type(loop_id) is str and loop_id in self.by_id:
            return self.by_id[loop_id]
        if type(loop_id) is list and len(loop_id) == 1 and type(loop_id[0]) is str:
            return self.find(loop_id[0])
        if loop_id is None:
            raise WireError("bad_message", "this message needs the loop ID from the welcome")
        raise self.gone(loop_id)

    def gone(self, loop_id: Any) -> WireError:
        """Why there is no such loop."""
        if isinstance(loop_id, str) and loop_id in self._superseded:
            return WireError("superseded", "a later hello has taken this plant over")
        return WireError("unknown_loop", f"there is no loop {shown(loop_id)}; say hello again")

    def admit(self, hello: Message, answer: Then) -> None:
        """`answer` is called later with the welcome, or with the exception that prevented it."""
        _check_version(hello.get("version"))
        plant, session = plant_name(hello.get("plant")), hello.get("session")
        session = session[:64] if isinstance(session, str) else None
        if again := self._repeated(plant, session):
            answer(again)
        else:
            admission = self._admission(plant, session, hello)
            self.turns.take(plant, partial(self._hellos.add, admission), answer)

    def retire(self, loop: Loop, why: str) -> None:
        del self.by_id[loop.id], self.by_plant[loop.plant]
        loop.retired = True
        if not loop.transient:
            _remember(self.departed, loop.plant, loop.leeway, _REMEMBERED_SETTINGS)
        if loop.track is not None:
            loop.track.close()
        if self._checkpoints is None or why == "superseded":
            loop.worker.stop()
        else:
            # On its own thread, since a tick may be under way there.
            self._leaving[loop.plant] = loop
            self.schedule.offload(loop, partial(self.save, loop), lambda _: self._release(loop))
        self._share_out()
        self._log.info("loop_closed", plant=loop.plant, why=why, ticks=loop.ticks)

    def expire(self, loop: Loop, now: float) -> None:
        """Retire `loop` if its rig has abandoned it."""
        limit = max(self._config.options.expire_s, _EXPIRY_PERIODS * (loop.settings.dt or 0))
        if now - loop.liveness.heard > limit and not loop.worker.unfinished:
            self.retire(loop, "expired")

    def check_known(self, plant: str) -> None:
        """Raises for a plant that has never been heard of: a slip must not pass for a stop."""
        tables = (self.by_plant, self.departed, self._config.plants, self.book.by_plant)
        known = any(plant in table for table in (*tables, self._reset_away))
        saved = self._checkpoints is not None and self._checkpoints.had_at_start(plant)
        if not (known or saved or self.latches.of(plant)):
            raise self._no_plant(plant)

    def trip_of(self, plant: str) -> Trip | None:
        loop = self.by_plant.get(plant)
        return loop.trip if loop else self.latches.of(plant)

    def set_trip(self, plant: str, trip: Trip | None) -> None:
        if loop := self.by_plant.get(plant):
            loop.set_trip(trip)
        else:
            self.latches.set(plant, trip)

    def reset(self, plant: str) -> bool:
        """Clear a trip, also of a plant that is away. Returns whether there was one."""
        if self.trip_of(plant) is None:
            if plant not in self.by_plant and plant not in self._reset_away:
                raise self._no_plant(plant)
            return False
        self.set_trip(plant, None)
        if plant not in self.by_plant:
            _remember(self._reset_away, plant)
        return True

    def save(self, loop: Loop) -> Snapshot | None:
        """Checkpoint what is unsaved, and return that snapshot. No tick may be under way."""
        if self._checkpoints is None or not loop.unsaved:
            return None
        loop.unsaved = False
        if loop.orders.progress is not None:
            self.book.save(loop.plant)
        snapshot = loop.controller.snapshot()
        self._checkpoints.save(loop.plant, snapshot)
        return snapshot

    def close(self, patience: float) -> bool:
        """Retire every loop. False if some job is still running after `patience` seconds."""
        loops = [*self.by_id.values(), *self._leaving.values()]
        for loop in list(self.by_id.values()):
            self.retire(loop, "exit")
        deadline, ended = monotonic() + patience, True
        for worker in (self._worker, *(loop.worker for loop in loops)):
            ended &= worker.stop(max(deadline - monotonic(), 1e-3))
        self.latches.close()
        self.book.files.close()
        return ended

    def _no_plant(self, plant: str) -> WireError:
        near = near_miss(plant, self.by_plant)
        hint = f"; did you mean {near!r}?" if near else ""
        return WireError(
            "unknown_loop", f"there is no plant {shown(plant)} on this controller{hint}"
        )

    def _release(self, loop: Loop) -> None:
        if self._leaving.get(loop.plant) is loop:
            del self._leaving[loop.plant]
        loop.worker.stop()

    def _admission(self, plant: str, session: str | None, hello: Message) -> Admission:
        if again := self._repeated(plant, session):
            return again
        remarks: list[str] = []
        values = {name: value for name, value in hello.items() if name not in _ENVELOPE_KEYS}
        leeway = yield partial(self._builder.leeway, plant, values, remarks)
        settings = leeway.base
        self._check_room(plant, settings)
        snapshot = None
        if old := self.by_plant.get(plant) or self._leaving.get(plant):
            snapshot = yield old, partial(self._hand_on, old)
            self._check_room(plant, settings)
        orders = self.book.of(plant)
        loop = yield partial(self._builder.build, plant, session, leeway, orders, snapshot, remarks)

        # Nothing below can fail, so the old loop serves until the new one stands.
        if old := self.by_plant.get(plant):
            for token in filter(None, (old.id, old.session)):
                _remember(self._superseded, token)
            self.retire(old, "superseded")
        loop.liveness.heard, loop.remarks = monotonic(), remarks
        self.by_id[loop.id] = self.by_plant[plant] = loop
        self._share_out()
        self._log.info("loop_opened", plant=plant, method=settings.method, resumed=loop.resumed)
        self._hand_over_orders(loop)
        if trip := self.latches.of(plant):
            loop.set_trip(trip)
        return loop.welcome()

    def _hand_over_orders(self, loop: Loop) -> None:
        plant = loop.plant
        self.departed.pop(plant, None)
        self.journal.catch_up(loop)
        if self.book.files.was_unreadable(plant):
            # It may have been in hand, and must not come back under automatic control unasked.
            loop.remarks.append("the file of the operator's orders was damaged, so it has tripped")
            self.latches.set(plant, self.latches.of(plant) or Trip())
            loop.obey(loop.orders if loop.orders.revision else Orders().revised())
        if loop.orders.revision != self.book.of(plant).revision:
            self.book.keep(plant, loop.orders)

    def _repeated(self, plant: str, session: str | None) -> Message | None:
        """The welcome that this session has had before, if it has."""
        if session in self._superseded:
            raise self.gone(session)
        loop = self.by_plant.get(plant)
        return loop.welcome() if loop and session is not None and loop.session == session else None

    def _hand_on(self, old: Loop) -> Snapshot | None:
        saved = self.save(old)
        if not (old.resumed or old.controller.ticks):
            return None
        return saved or old.controller.snapshot()

    def _check_room(self, plant: str, settings: Settings) -> None:
        options = self._config.options
        others = [loop for loop in self.by_id.values() if loop.plant != plant]
        if len(others) >= options.max_loops:
            raise LimitError(f"this controller is at its limit of {options.max_loops} loops")
        if len(self.latches.trips) >= MOST_PLANTS and plant not in self.latches.trips:
            raise LimitError(f"{MOST_PLANTS} plants are tripped; reset some of them first")
        needed = Controller.memory_bytes(settings) / 2**20
        free = options.max_memory_mb - sum(loop.memory_bytes for loop in others) / 2**20
        if needed > free:
            raise LimitError(
                f"this loop needs {needed:.1f} MB of memory, and {free:.1f} MB of the limit of "
                f"{options.max_memory_mb:g} MB are free; use a smaller window or fewer candidates"
            )

    def _share_out(self) -> None:
        """Set how long each loop may keep the tick thread, from the shortest other period."""
        periods = [loop.settings.dt or math.inf for loop in self.by_id.values()]
        first, second = heapq.nsmallest(2, [*periods, math.inf, math.inf])
        self.pass_s = min(_PASS_SHARE * first, _LONGEST_PASS_S)
        beside_second, beside_first = (
            min(max(_SHARE_OF_PERIOD * period, _NEVER_HEAVY_S), _ALWAYS_HEAVY_S)
            for period in (second, first)
        )
        for loop, period in zip(self.by_id.values(), periods, strict=True):
            loop.allowance = beside_second if period == first else beside_first


def _check_version(version: Any) -> None:
    try:
        known = integer("version", version) == VERSION
    except WireError:
        known = False
    if not known:
        raise WireError(
            "bad_version", f"this controller speaks version {VERSION}, not {shown(version)}"
        )


def _remember(table: dict[str, Any], key: str, value: Any = None, most: int = _REMEMBERED) -> None:
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]
