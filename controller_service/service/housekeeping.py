"""Everything besides answering: reports, checkpoints and expiry, done in the gaps between ticks."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from controller_service.recording import Recorder
from controller_service.service.checkpoints import Checkpoints
from controller_service.service.log import Log
from controller_service.service.loop import Loop
from controller_service.service.loop_health import health_of
from controller_service.service.metrics import Metrics
from controller_service.service.realtime import collect_young
from controller_service.service.responses import Responses
from controller_service.service.server import Server
from controller_service.service.shedding import FULL_LOAD
from controller_service.service.systemd import Notifier
from controller_service.service.table import LoopTable
from controller_service.service.telemetry import Telemetry
from protocol.messages import VERSION, Message
from protocol.platform import monotonic

_REPORT_S = 0.45
# A larger controller is copied on its loop's own thread.
_QUICK_SNAPSHOT_BYTES = 2 << 20
_OVERLOADED = "one core cannot serve all these loops; move some to another controller process"
_SHEDDING = "to answer in time, the busy loops search on only some ticks, and may learn more slowly"


@dataclass
class Housekeeping:
    server: Server
    table: LoopTable
    telemetry: Telemetry
    log: Log
    notifier: Notifier
    metrics: Metrics | None
    checkpoints: Checkpoints | None
    checkpoint_s: float
    recorder: Recorder | None
    refusals: list[str]
    _started: float = field(default_factory=monotonic)
    _reported: float = 0.0
    _load: float = 0.0
    _timed_load: float = 0.0
    _problems: list[str] = field(default_factory=list)
    _responses: Responses = field(default_factory=Responses)

    def round(self) -> Iterator[None]:
        """One round. It yields wherever a waiting tick should get its turn."""
        now = monotonic()
        reporting = now - self._reported >= _REPORT_S
        self.server.shedding.review(now, self._timed_load)
        self.telemetry.count_listeners()
        if self.recorder is not None:
            self.recorder.flush()
        yield
        while actions := self.table.journal.unpublished:
            self.telemetry.publish(actions.popleft())
            yield
        for loop in list(self.table.by_id.values()):
            yield from self.telemetry.publish_ticks(loop)
            if not loop.retired and self._checkpoint(loop, now):
                yield
            if reporting and not loop.retired:
                self._report_loop(loop)
                self.table.expire(loop, now)
                yield
        if reporting:
            self._reported = now
            self._report_service()
            yield
            collect_young()

    def status(self) -> Message:
        """The reply to a status request. It only reads, and runs in the background."""
        loops = list(self.table.by_id.values())
        pairs = zip(loops, self._responses.of(loops), strict=True)
        reports = [health_of(loop) | learned for loop, learned in pairs]
        actions = list(self.table.journal.recent.copy())
        return self._summary() | {"type": "status", "loops": reports, "actions": actions}

    def _checkpoint(self, loop: Loop, now: float) -> bool:
        due = loop.unsaved and now - loop.saved >= self.checkpoint_s
        if self.checkpoints is None or not due or self.checkpoints.is_writing(loop.plant):
            return False
        loop.saved = now
        if loop.worker.unfinished or loop.memory_bytes > _QUICK_SNAPSHOT_BYTES:
            self.table.schedule.offload(loop, partial(self.table.save, loop), lambda _: None)
        else:
            self.table.save(loop)
        return True

    def _report_loop(self, loop: Loop) -> None:
        loop.measure_load(monotonic())
        if "loop" in self.telemetry.wanted:
            self.telemetry.publish(health_of(loop) | {"type": "loop"} | loop.published_settings)
        if self.metrics is not None:
            counts, total_us = loop.latency.counts, loop.latency.total_us
            latency = {"latency_counts": counts, "latency_total_us": total_us}
            self.metrics.update(health_of(loop) | {"type": "loop"} | latency)

    def _report_service(self) -> None:
        loops = self.table.by_id.values()
        self._load = sum(loop.load for loop in loops)
        # A lockstep loop takes what is left, so it cannot overload anything.
        self._timed_load = sum(loop.load for loop in loops if loop.settings.dt)
        files = self.table.latches.files, self.table.book.files
        parts = (self.recorder, self.checkpoints, *files, self.metrics)
        problems = [part.problem for part in parts if part and part.problem]
        problems += [_OVERLOADED] if self._timed_load > FULL_LOAD else []
        problems += [_SHEDDING] if self.server.shedding.stride > 1 else []
        if _SHEDDING in self._problems and _SHEDDING not in problems:
            self.log.info("search_restored")
        for problem in problems:
            if problem not in self._problems:
                self.log.warning("problem", message=problem)
        self._problems = problems
        summary = self._summary() | {"type": "service", "loops": list(self.table.by_plant)}
        if "service" in self.telemetry.wanted:
            self.telemetry.publish(summary)
        if self.metrics is not None:
            self.metrics.update(summary)
        self.notifier.send("WATCHDOG=1")

    def _summary(self) -> Message:
        problems = self._problems
        trips, loops = self.table.latches.trips.copy(), self.table.by_plant.copy()
        away = {plant: trip.as_dict() for plant, trip in trips.items() if plant not in loops}
        book = self.table.book.by_plant.copy().items()
        orders_away = {k: orders.summary() for k, orders in book if orders.stand and k not in loops}
        remarks = [f"{plant}: {text}" for plant, loop in loops.items() for text in loop.remarks]
        lost = [f"{self.log.lost} log lines were lost"] if self.log.lost else []
        return {
            "version": VERSION,
            "pid": os.getpid(),
            "uptime": monotonic() - self._started,
            "telemetry": self.telemetry.endpoint,
            "load": self._load,
            "overloaded": _OVERLOADED in problems,
            "search_share": 1 / self.server.shedding.stride,
            "tripped_away": list(away),
            "trips_away": away,
            "orders_away": orders_away,
            "errors": dict(self.server.errors),
            "log_lines_lost": self.log.lost,
            "checkpoint_failures": self.checkpoints.failures if self.checkpoints else 0,
            "unrecorded": self.recorder.dropped if self.recorder else 0,
            "recorder_restarts": self.recorder.restarts if self.recorder else 0,
            "warnings": self.refusals + problems + remarks + lost,
        }
