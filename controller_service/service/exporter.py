"""The metrics process: reads the service's reports from standard input, and ends with them."""

import socket
import sys
import threading
from collections.abc import Iterator
from http.server import ThreadingHTTPServer
from itertools import accumulate

import msgpack
from prometheus_client import CollectorRegistry, MetricsHandler
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from controller_service.service.histogram import BOUNDS_US
from protocol.alarms import ALARMS
from protocol.health import is_silent, trip_of, trips_away
from protocol.messages import MODES, Message
from protocol.platform import give_way
from protocol.trips import Trip

_Counter, _Gauge = CounterMetricFamily, GaugeMetricFamily
_PER_LOOP = (
    (_Counter, "ticks", "States answered."),
    (_Counter, "misses", "Ticks whose deadline was missed."),
    (_Counter, "drops", "States left unanswered because a newer one was waiting."),
    (_Counter, "skips", "Gaps in the ticks, across which nothing was learned."),
    (_Counter, "unsearched", "Ticks whose search was given up to keep all loops in time."),
    (_Counter, "changes", "Detected changes of the plant."),
    (_Counter, "unrecorded", "Ticks that the recording lost."),
    (_Gauge, "prediction_error", "The last one-step prediction error, rms, in x_scale units."),
)
_PER_SERVICE = (
    (_Gauge, "load", "The share of one core that the loops need."),
    (_Gauge, "overloaded", "1 if one core cannot serve every loop."),
    (_Counter, "log_lines_lost", "Log lines that could not be written."),
    (_Counter, "checkpoint_failures", "Checkpoints that could not be written."),
    (_Counter, "recorder_restarts", "Times that the recording's writer was started again."),
    (_Counter, "metrics_restarts", "Times that the metrics process was started again."),
)
_FIRST_REPORTS_S = 2.0
_EDGES = [*(f"{bound / 1e6:g}" for bound in BOUNDS_US), "+Inf"]


class Reports:
    """The latest word on the service and on each loop, as a Prometheus collector."""

    def __init__(self) -> None:
        self.complete = threading.Event()
        self._service: Message = {}
        self._loops: dict[str, Message] = {}

    def take(self, message: Message) -> None:
        if message["type"] == "loop":
            self._loops[message["plant"]] = message
        else:
            self._service = message
            self._loops = {k: self._loops[k] for k in message["loops"] if k in self._loops}
            if len(self._loops) == len(message["loops"]):
                self.complete.set()

    def collect(self) -> Iterator[Metric]:
        # Zeros from a process that has only just started would read as counters that were reset.
        self.complete.wait(_FIRST_REPORTS_S)
        service, loops = self._service, list(self._loops.values())
        yield _Gauge("ofuctl_loops", "Open loops.", len(loops))
        for kind, name, text in _PER_SERVICE:
            yield kind(f"ofuctl_{name}", text, float(service.get(name, 0)))
        warnings = len(service.get("warnings", ()))
        yield _Gauge("ofuctl_warnings", "Warnings about the service in its status.", warnings)
        errors = _Counter("ofuctl_errors", "Error replies.", labels=["code"])
        for code, count in service.get("errors", {}).items():
            errors.add_metric([code], count)
        yield errors
        for kind, name, text in _PER_LOOP:
            family = kind(f"ofuctl_{name}", text, labels=["plant"])
            for loop in loops:
                family.add_metric([loop["plant"]], loop[name])
            yield family
        modes = _Gauge("ofuctl_mode", "1 for the mode that a loop is in.", labels=["plant", "mode"])
        latency = HistogramMetricFamily(
            "ofuctl_latency_seconds", "From a state's arrival to its reply.", labels=["plant"]
        )
        for loop in loops:
            for mode in (*MODES, "silent"):
                modes.add_metric([loop["plant"], mode], float(loop["mode"] == mode))
            buckets = list(zip(_EDGES, accumulate(loop["latency_counts"]), strict=True))
            latency.add_metric([loop["plant"]], buckets, loop["latency_total_us"] / 1e6)
        yield from (modes, latency)
        yield from _supervision(service, loops)


def _supervision(service: Message, loops: list[Message]) -> Iterator[Metric]:
    silent = _Gauge("ofuctl_silent", "1 if the rig has stopped sending.", labels=["plant"])
    alarms = _Gauge("ofuctl_alarm", "1 while an alarm stands.", labels=["plant", "alarm"])
    tripped = _Gauge("ofuctl_tripped", "1 until a reset, also for a plant away.", labels=["plant"])
    causes = _Gauge("ofuctl_trip", "1 for why it tripped.", labels=["plant", "cause", "signal"])
    trips: dict[str, Trip | None] = dict(trips_away(service))
    for loop in loops:
        trips[loop["plant"]] = trip_of(loop)
        silent.add_metric([loop["plant"]], is_silent(loop))
        for name in ALARMS:
            alarms.add_metric([loop["plant"], name], name in loop.get("alarms", ()))
    for plant, trip in trips.items():
        tripped.add_metric([plant], trip is not None)
        if trip is not None:
            causes.add_metric([plant, trip.cause, trip.signal or ""], 1)
    yield from (silent, alarms, tripped, causes)


class _Server(ThreadingHTTPServer):
    def handle_error(self, *details: object) -> None:
        """A scraper that hangs up is not worth a traceback in the service's log."""


def main() -> None:
    give_way(10)
    reports, registry = Reports(), CollectorRegistry()
    registry.register(reports)
    server = _Server(("", 0), MetricsHandler.factory(registry), bind_and_activate=False)
    server.socket.close()
    server.socket = socket.socket(fileno=int(sys.argv[1]))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with open(sys.stdin.fileno(), "rb", buffering=0) as pipe:
        for message in msgpack.Unpacker(pipe):
            reports.take(message)


if __name__ == "__main__":
    main()
