"""One bare client for both the echo and the service, and pacing it like a rig."""

import math
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple, Protocol

import msgpack
import zmq

from ofuctl.bench import echo
from ofuctl.bench.timing import BenchPlant, Key, collector_paused
from protocol import Link
from protocol.clock import TickClock
from protocol.errors import RunError
from protocol.platform import monotonic

_PATIENCE_S = 30
_PACED_TURN_S = 0.1
# A new loop searches for lags first, at about ten times the cost of its later ticks.
_SETTLING_TICKS, _AT_ONCE = 150, 8
_plant_numbers = count()


class Rig(Protocol):
    """`send` and `receive` are timed; `advance`, which moves the plant, is not."""

    def send(self) -> None: ...
    def receive(self) -> None: ...
    def advance(self) -> None: ...
    def close(self) -> None: ...


class BareRig:
    """A plant of 2 states and 1 input behind a DEALER socket and msgpack, with nothing else."""

    def __init__(self, endpoint: str, **settings: Any) -> None:
        self._plant = BenchPlant(2, 1)
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.setsockopt(zmq.RCVTIMEO, 1000 * _PATIENCE_S)
        self._socket.connect(endpoint)
        self._name, self._has_ordered = f"bench-{next(_plant_numbers)}", False
        hello = {"type": "hello", "version": 1, "plant": self._name}
        self._message: dict[str, Any] = hello | self._plant.settings | settings
        self.send()
        self.receive()
        loop = self._reply.get("loop", "")
        self._message = {"type": "state", "loop": loop, "tick": 0, "x": [0.0, 0.0]}

    def order(self, wish: dict[str, Any]) -> None:
        """Act as this plant's operator, without waiting, unless the last order is unanswered."""
        if self._has_ordered:
            if not self._socket.poll(0):
                return
            self.receive()
        self._socket.send(msgpack.packb({"type": "set", "plant": self._name} | wish))
        self._has_ordered = True

    def ask_for_law(self) -> None:
        self._message["law"] = True

    def send(self) -> None:
        self._socket.send(msgpack.packb(self._message))

    def receive(self) -> None:
        try:
            self._reply = msgpack.unpackb(self._socket.recv())
        except zmq.Again:
            raise RunError(f"the server under test was silent for {_PATIENCE_S} s") from None
        if self._reply["type"] == "error":
            raise RunError(f"the service under test refused: {self._reply['message']}")

    def advance(self) -> None:
        self._plant.advance(self._reply["u"])
        self._message["tick"] += 1
        self._message["x"] = self._plant.x.tolist()

    def close(self) -> None:
        self._message = {"type": "bye", "loop": self._message["loop"]}
        self.send()
        self._socket.close(linger=100)


class LinkRig:
    """The same plant behind `Link`. Its `step` both sends and receives."""

    def __init__(self, endpoint: str, **settings: Any) -> None:
        self._plant = BenchPlant(2, 1)
        name = f"bench-{next(_plant_numbers)}"
        self._link = Link(endpoint, name, timeout=_PATIENCE_S, **self._plant.settings, **settings)
        self._link.wait(_PATIENCE_S)

    def send(self) -> None:
        self._u = self._link.step(self._plant.x)

    def receive(self) -> None:
        if not self._link.answered:
            raise RunError(f"the service under test did not answer Link: {self._link.warning}")

    def advance(self) -> None:
        self._plant.advance(self._u)

    def close(self) -> None:
        self._link.close()


@dataclass
class Paced:
    """Round trips in seconds, late ones included, and the ticks due and missed over all rigs."""

    round_trips: list[float] = field(default_factory=list)
    ticks: int = 0
    missed: int = 0

    @property
    def missed_percent(self) -> float:
        return 100 * self.missed / self.ticks


def round_trip(rig: Rig) -> float:
    start = monotonic()
    rig.send()
    rig.receive()
    seconds = monotonic() - start
    rig.advance()
    return seconds


def settle(
    groups: Mapping[Key, Sequence[Rig]], length: float = 1.0, ticks: int | None = None
) -> None:
    """Run every rig, unpaced and untimed, for `ticks`: by default, past a new loop's first ones."""
    for rigs in groups.values():
        for _ in range(ticks or math.ceil(_SETTLING_TICKS * min(1, length))):
            # A few at a time, so that none waits long enough for the service to shed search.
            for start in range(0, len(rigs), _AT_ONCE):
                few = rigs[start : start + _AT_ONCE]
                for rig in few:
                    rig.send()
                for rig in few:
                    rig.receive()
                    rig.advance()


def pace(groups: Mapping[Key, Sequence[Rig]], rate: float, seconds: float) -> dict[Key, Paced]:
    """Run each group at `rate` for `seconds`, in turns. A group's rigs all send at once.

    A tick is missed if its reply comes after the next tick is due, or if it is never sent because
    an earlier reply, or this process, was that late.
    """
    results = {key: Paced() for key in groups}
    turns = max(1, round(seconds / _PACED_TURN_S))
    ticks = max(1, round(rate * seconds / turns))
    with collector_paused():
        for _ in range(turns):
            for key, rigs in groups.items():
                _paced_turn(rigs, TickClock(1 / rate), ticks, results[key])
    return results


def _paced_turn(rigs: Sequence[Rig], clock: TickClock, ticks: int, result: Paced) -> None:
    in_time = 0
    clock.wait()
    while clock.tick < ticks:
        sent = []
        for rig in rigs:
            sent.append(monotonic())
            rig.send()
        for rig, start in zip(rigs, sent, strict=True):
            rig.receive()
            now = monotonic()
            result.round_trips.append(now - start)
            in_time += now <= clock.next_due
        for rig in rigs:
            rig.advance()
        clock.wait()
    result.ticks += ticks * len(rigs)
    result.missed += ticks * len(rigs) - in_time


class Echo(NamedTuple):
    endpoint: str
    pid: int


@contextmanager
def echo_server(bind: str) -> Iterator[Echo]:
    """Start the echo as a process of its own."""
    command = [sys.executable, "-P", echo.__file__, bind]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            if not (endpoint := process.stdout.readline().strip()):
                raise RunError(f"the echo server could not bind {bind}")
            yield Echo(endpoint, process.pid)
        finally:
            process.kill()
