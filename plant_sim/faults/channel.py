"""A bad network between `Link` and its socket."""

import heapq
from collections import Counter
from collections.abc import Callable
from typing import Literal, NamedTuple

from plant_sim.faults.spec import Faults
from plant_sim.seeds import Lots, Stream
from protocol.channel import Channel
from protocol.codec import encode
from protocol.platform import monotonic
from protocol.session import read

_Mishap = Literal["loss", "duplicates", "reordering"]


class _Fate(NamedTuple):
    """What befalls one tick's state and its reply."""

    state: _Mishap | None
    reply: _Mishap | None
    delay: float
    starts_outage: bool


class FaultyChannel:
    """A `Channel` on which each tick's fate follows from the seed and the tick alone.

    Half of each mishap strikes states and half replies. A reordered frame is held back until the
    next one has passed. Greetings and errors pass unharmed. In `lockstep` there is no deadline to
    wait for, so `receive` gives up as soon as the reply cannot come.
    """

    def __init__(
        self,
        channel: Channel,
        faults: Faults,
        seed: int,
        injected: Counter[str],
        lockstep: bool,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self._channel = channel
        self._faults = faults
        self._lots = Lots(seed, Stream.LINK_FAULTS, per_tick=6)
        self._injected = injected
        self._lockstep = lockstep
        self._clock = clock
        self._tick = -1
        self._outage_until = 0
        self._reply_can_come = True
        self._held_states: list[bytes] = []
        self._held_replies: list[bytes] = []
        #: A heap of (when due, order of arrival, frame).
        self._travelling: list[tuple[float, int, bytes]] = []
        self._arrivals = 0

    def send(self, frame: bytes) -> bool:
        message = read(frame)
        self._reply_can_come = True
        if message.get("type") != "state":
            return self._channel.send(frame)
        if self._lockstep:
            # Link asks for the law by the clock, which would make a missed tick's u unrepeatable.
            frame = encode(message | {"law": True})
        is_new, self._tick = message["tick"] != self._tick, message["tick"]
        fate = self._fate(self._tick)
        if fate.starts_outage:
            self._outage_until = self._tick + self._faults.outage_ticks
        if self._in_outage():
            self._injected["outage_ticks"] += 1
            self._reply_can_come = False
            return True
        if is_new and (mishap := fate.state or fate.reply):
            self._injected[mishap] += 1
        frames = _pass_on(frame, fate.state, self._held_states)
        self._reply_can_come = bool(frames)
        sent = [self._channel.send(frame) for frame in frames]
        return all(sent)

    def receive(self, deadline: float) -> bytes | None:
        while True:
            if self._travelling and self._travelling[0][0] <= self._clock():
                return heapq.heappop(self._travelling)[2]
            if self._lockstep and not self._reply_can_come:
                return None
            until = min(deadline, self._travelling[0][0]) if self._travelling else deadline
            if (frame := self._channel.receive(until)) is None:
                if until == deadline:
                    return None
            elif (reply := read(frame)).get("type") == "control":
                self._mistreat_reply(frame, reply["tick"])
            else:
                return frame

    def wait_connected(self, deadline: float) -> bool:
        return self._channel.wait_connected(deadline)

    def close(self) -> None:
        self._channel.close()

    def _mistreat_reply(self, frame: bytes, tick: int) -> None:
        fate = self._fate(tick)
        frames = _pass_on(frame, fate.reply, self._held_replies)
        if tick == self._tick and not frames:
            self._reply_can_come = False
        due = self._clock() + fate.delay
        for frame in frames:
            self._arrivals += 1
            heapq.heappush(self._travelling, (due, self._arrivals, frame))

    def _in_outage(self) -> bool:
        return self._tick < self._outage_until or any(
            0 <= self._tick - outage.tick < outage.ticks for outage in self._faults.outages
        )

    def _fate(self, tick: int) -> _Fate:
        faults = self._faults
        loss, reordering, duplicates, direction, jitter, outage = self._lots.at(tick)
        mishap: _Mishap | None = None
        if loss < faults.loss:
            mishap = "loss"
        elif reordering < faults.reordering:
            mishap = "reordering"
        elif duplicates < faults.duplicates:
            mishap = "duplicates"
        state, reply = (mishap, None) if direction < 0.5 else (None, mishap)
        delay = faults.delay + jitter * faults.jitter
        return _Fate(state, reply, delay, outage < faults.outage_rate)


def _pass_on(frame: bytes, mishap: _Mishap | None, held: list[bytes]) -> list[bytes]:
    """The frames that get through now. `held` keeps those that wait to be overtaken."""
    if mishap == "loss":
        return []
    if mishap == "reordering":
        # Bounded, since with a probability of 1 nothing might ever overtake.
        held[:] = [frame, *held[:7]]
        return []
    frames = [frame] * (2 if mishap == "duplicates" else 1) + held
    held.clear()
    return frames
