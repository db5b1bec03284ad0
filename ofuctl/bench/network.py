"""The sections over sockets: round trips, and missed deadlines under load. All are at (2, 1)."""

import socket
from contextlib import ExitStack, closing
from functools import partial

import zmq

from ofuctl.bench.section import TCP, Section
from ofuctl.bench.timing import interleave, spread
from ofuctl.bench.wire import BareRig, LinkRig, Paced, Rig, pace, round_trip, settle
from ofuctl.results.tables import Row, Table, target
from protocol.platform import raise_file_limit

RATES_HZ = (500, 1_000, 2_000, 4_000, 8_000)
LOOP_COUNTS = (32, 64, 100, 150, 250)

_ECHO, _OBSERVED = "echo", "auto, recording and metrics"
_METHODS = ("auto", "sw-ofu")
_BACK_TO_BACK_S, _PACED_S, _RATE_S, _LOOPS_S = 0.75, 2.0, 1.0, 3.0
_LOOP_RATE_HZ = 100
_ENDURANCE_HZ, _ENDURANCE_S = 1_000, 20.0
# Where the echo itself misses more than this, the machine was measured and not the service.
_ECHO_FAILS_PERCENT = 5
_LINK = "auto, through Link"


def round_trips(section: Section) -> None:
    rows: list[Row] = []
    for transport in ("tcp", "ipc") if zmq.has("ipc") and hasattr(socket, "AF_UNIX") else ("tcp",):
        rigs = _contenders(section, transport)
        ticks = {name: partial(round_trip, rig) for name, rig in rigs.items()}
        fast = interleave(ticks, _BACK_TO_BACK_S * section.length)
        paced = pace({name: [rig] for name, rig in rigs.items()}, 1000, _PACED_S * section.length)
        slow = {name: result.round_trips for name, result in paced.items()}
        for pacing, samples in (("back to back", fast), ("1 kHz", slow)):
            spreads = {name: spread(seconds) for name, seconds in samples.items()}
            head = {"transport": transport, "pacing": pacing}
            rows += [head | {"server": name} | row for name, row in spreads.items()]
            section.targets += _round_trip_targets(f"{transport}, {pacing}", spreads)
        section.stack.close()
    note = "From encoding the state to the decoded reply. Only the Link rows use another client."
    section.tables.append(Table("round_trip", "The round trip at (2, 1)", rows, note))


def _contenders(section: Section, transport: str) -> dict[str, Rig]:
    def bind(name: str) -> str:
        return TCP if transport == "tcp" else f"ipc://{section.scratch / name}"

    plain = section.service(bind=bind("plain")).endpoint
    extras = ("--record", section.scratch / transport, "--metrics", "127.0.0.1:0")
    observed = section.service(*extras, bind=bind("observed")).endpoint
    return {
        _ECHO: section.rig(section.echo(bind("echo"))),
        **{method: section.rig(plain, method=method, dt=0.001) for method in _METHODS},
        _OBSERVED: section.rig(observed, dt=0.001),
        _LINK: section.rig(plain, LinkRig, dt=0.001),
    }


def _round_trip_targets(case: str, spreads: dict[str, Row]) -> list[Row]:
    def ratio(name: str, base: str, figure: str) -> float:
        return spreads[name][f"{figure}_us"] / spreads[base][f"{figure}_us"]

    rows = [
        target(f"{case}: {method} over echo, {figure}", ratio(method, _ECHO, figure), "≤", limit)
        for method in _METHODS
        for figure, limit in (("median", 1.3), ("p99", 1.5))
    ]
    rows.append(target(f"{case}: Link over echo, median", ratio(_LINK, _ECHO, "median"), "≤", 1.4))
    what = f"{case}: with recording and metrics over without, median"
    return [*rows, target(what, ratio(_OBSERVED, "auto", "median"), "≤", 1.1)]


def _against_echo(section: Section, cases: list[tuple[int, int, float]]) -> list[Row]:
    """Two rows, the echo's and auto's, for each case of (loops, rate, seconds)."""
    rows = []
    endpoints = {_ECHO: section.echo(), "auto": section.service().endpoint}
    for loops, rate, seconds in cases:
        with ExitStack() as stack:
            groups = {
                name: [stack.enter_context(closing(BareRig(at, dt=1 / rate))) for _ in range(loops)]
                for name, at in endpoints.items()
            }
            settle(groups, section.length)
            pace(groups, rate, 0.1 * min(1, section.length))
            for name, result in pace(groups, rate, seconds * section.length).items():
                rows.append({"loops": loops, "rate_hz": rate, "server": name} | _misses(result))
    return rows


def _misses(result: Paced) -> Row:
    return {"missed_percent": result.missed_percent, **spread(result.round_trips)}


def rising_rates(section: Section) -> None:
    rows = _against_echo(section, [(1, rate, _RATE_S) for rate in RATES_HZ])
    section.tables.append(Table("rates", "Missed deadlines at rising rates", rows))


def many_loops(section: Section) -> None:
    raise_file_limit()
    rows = _against_echo(section, [(loops, _LOOP_RATE_HZ, _LOOPS_S) for loops in LOOP_COUNTS])
    note = "All loops send at the same instant, so a round trip includes the wait for the others."
    section.tables.append(Table("loops", "Many loops on one controller process", rows, note))
    held = [
        auto["loops"]
        for echo, auto in zip(rows[::2], rows[1::2], strict=True)
        if echo["missed_percent"] < _ECHO_FAILS_PERCENT and _beyond(echo, auto) < 0.1
    ]
    what = f"the most loops at {_LOOP_RATE_HZ} Hz that miss under 0.1% more than the echo"
    section.targets.append(target(what, max(held, default=0), "≥", 100))


def endurance(section: Section) -> None:
    rows = _against_echo(section, [(1, _ENDURANCE_HZ, _ENDURANCE_S)])
    section.tables.append(Table("endurance", "Missed deadlines over a long run", rows))
    what = f"{_ENDURANCE_HZ} Hz for {_ENDURANCE_S * section.length:g} s: % missed beyond the echo's"
    section.targets.append(target(what, _beyond(*rows), "≤", 0.2))


def _beyond(echo: Row, auto: Row) -> float:
    return auto["missed_percent"] - echo["missed_percent"]
