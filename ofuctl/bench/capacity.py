"""The sections on what a loop costs the service: processor time, memory, and its neighbours."""

from itertools import count, cycle
from typing import Any

from ofuctl.bench.section import TCP, Section
from ofuctl.bench.timing import spread
from ofuctl.bench.wire import BareRig, echo_server, pace, settle
from ofuctl.results.tables import Row, Table, skipped, target
from protocol.errors import InputError
from protocol.extras import import_extra
from protocol.messages import Message

_BURST_LOOPS, _BURST_RATE_HZ, _BURST_S = 64, 100, 4.0
_ECHO, _AS_LINK = "echo", "auto, asked for its law"
_MEMORY_LOOPS, _MEMORY_TICKS = 100, 1_000
_NEIGHBOUR_HZ, _NEIGHBOUR_S, _TICKS_BETWEEN_ORDERS = 1000, 4.0, 100


def _process_type(section: Section, what: str) -> Any:
    """psutil's, or None with `what` noted as skipped."""
    try:
        return import_extra("psutil", "bench").Process
    except InputError as absent:
        section.targets.append(skipped(what, str(absent)))
        return None


def processor_time(section: Section) -> None:
    what = f"{_BURST_LOOPS} loops in bursts: processor time per state, auto over echo"
    if (process := _process_type(section, what)) is None:
        return
    servers: dict[str, Any] = {_ECHO: section.stack.enter_context(echo_server(TCP))}
    servers |= {name: section.service() for name in ("auto", _AS_LINK)}
    groups = {
        name: [section.rig(server.endpoint, dt=1 / _BURST_RATE_HZ) for _ in range(_BURST_LOOPS)]
        for name, server in servers.items()
    }
    for rig in groups[_AS_LINK]:
        assert isinstance(rig, BareRig)
        rig.ask_for_law()
    settle(groups, section.length)

    def seconds() -> dict[str, float]:
        return {name: sum(process(each.pid).cpu_times()[:2]) for name, each in servers.items()}

    before = seconds()
    results = pace(groups, _BURST_RATE_HZ, _BURST_S * section.length)
    spent = {name: now - before[name] for name, now in seconds().items()}
    cost = {name: 1e6 * spent[name] / len(results[name].round_trips) for name in servers}
    ratio = {name: cost[name] / (cost[_ECHO] or float("nan")) for name in servers}
    rows: list[Row] = [
        {"server": name, "per_state_us": cost[name], "over_echo": ratio[name]}
        | {"states": len(result.round_trips), "missed_percent": result.missed_percent}
        for name, result in results.items()
    ]
    note = "All of the server's threads. A Link at this rate asks for the law on every tick."
    title = f"Processor time per state, {_BURST_LOOPS} loops at {_BURST_RATE_HZ} Hz"
    section.tables.append(Table("processor", title, rows, note))
    section.targets.append(target(what, ratio["auto"], "≤", 2.5))


def memory(section: Section) -> None:
    what = "the ready service's memory (MB)"
    if (process := _process_type(section, what)) is None:
        return
    service = section.service()
    rows: list[Row] = []

    def note(loops: int, states: int) -> float:
        megabytes = process(service.pid).memory_info().rss / 1e6
        rows.append({"loops": loops, "states": states, "resident_mb": megabytes})
        return megabytes

    ready = note(0, 0)
    rigs = [section.rig(service.endpoint, dt=1.0) for _ in range(_MEMORY_LOOPS)]
    # A loop's buffers become resident only as they fill.
    settle({"auto": rigs}, ticks=max(1, round(_MEMORY_TICKS * min(1, section.length))))
    settled, ticks = note(len(rigs), 0), max(1, round(_MEMORY_TICKS * section.length))
    settle({"auto": rigs}, ticks=ticks)
    states = ticks * len(rigs)
    growth = note(len(rigs), states) - settled
    text = "States are counted once the loops have settled. --length 87 makes a day's at 100 Hz."
    section.tables.append(Table("memory", "The service's memory, with auto at (2, 1)", rows, text))
    section.targets += [
        target(what, ready, "<", 250),
        target("memory per loop (MB)", (settled - ready) / len(rigs), "<", 1),
        target(f"growth over {states:,} states (MB)", growth, "<", 5),
    ]


class _BesideAnOperator(BareRig):
    """Between its own ticks, it has `operator` send the next order if the last was answered."""

    def __init__(self, endpoint: str, operator: BareRig, wishes: list[Message]) -> None:
        super().__init__(endpoint, dt=1 / _NEIGHBOUR_HZ)
        self._operator, self._wishes, self._ticks = operator, cycle(wishes), count(1)

    def advance(self) -> None:
        super().advance()
        if next(self._ticks) % _TICKS_BETWEEN_ORDERS == 0 and (wish := next(self._wishes, None)):
            self._operator.order(wish)


def neighbours(section: Section) -> None:
    """A fast loop, while an operator keeps changing another loop of the same service."""
    endpoint = section.service().endpoint
    orders: dict[str, list[Message]] = {
        "auto": [],
        "auto, beside set": [{"settings": {"R": 2}}, {"settings": {"R": 1}}],
        "auto, beside forget": [{"forget": True}],
    }
    groups = {_ECHO: [section.rig(section.echo())]}
    for name, wishes in orders.items():
        operator = section.rig(endpoint, dt=1.0)
        groups[name] = [section.rig(endpoint, _BesideAnOperator, operator=operator, wishes=wishes)]
    settle(groups, section.length)
    rows: list[Row] = [
        {"server": name, "missed_percent": result.missed_percent} | spread(result.round_trips)
        for name, result in pace(groups, _NEIGHBOUR_HZ, _NEIGHBOUR_S * section.length).items()
    ]
    note = f"The operator acts on another loop every {_TICKS_BETWEEN_ORDERS} ticks."
    section.tables.append(Table("neighbours", "A loop at 1 kHz beside an operator", rows, note))
