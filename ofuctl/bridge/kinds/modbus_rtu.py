"""A Modbus RTU client that knows which request an answer belongs to. It needs pymodbus.

RTU numbers no requests, and the answer to a read does not name its address. pymodbus' own serial
client takes whatever comes next, so one late answer becomes another register's value.
"""

import time
from dataclasses import dataclass, field
from typing import Any

from pymodbus.client.mixin import ModbusClientMixin
from pymodbus.exceptions import ModbusIOException
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU, ModbusPDU

from ofuctl.bridge.kinds.ports import close_port, receive
from protocol.platform import monotonic

_READS = (3, 4)
_REFUSAL_FLAG, _REFUSAL_SIZE, _WRITE_ANSWER_SIZE = 0x80, 5, 8
_MOST_BYTES = 1024
# The standard's silence between frames: 3.5 characters of 11 bits, and no less than 1.75 ms.
_GAP_BITS, _SHORTEST_GAP_S = 38.5, 0.00175


@dataclass(eq=False)
class _Request:
    frame: bytes
    #: How its answer begins, and that answer's length.
    head: bytes
    size: int
    sent: float = 0.0

    @property
    def reads(self) -> bool:
        return self.frame[1] in _READS

    def answer_in(self, data: bytes) -> bytes | None:
        """The start of `data`, if that is a sound answer or refusal to such a request."""
        refusal = bytes([self.frame[0], self.frame[1] | _REFUSAL_FLAG])
        for head, size in ((self.head, self.size), (refusal, _REFUSAL_SIZE)):
            if data.startswith(head) and len(data) >= size:
                frame = data[:size]
                if FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                    return frame
        return None


@dataclass
class Bus:
    """What is known of the wire. It outlasts a connection, as a late answer may."""

    unanswered: list[_Request] = field(default_factory=list)
    #: Whether the adapter hears what it sends, as many with two wires do.
    echoes: bool | None = None


class RtuClient(ModbusClientMixin[ModbusPDU]):
    """A device answers in order, though it may leave requests out.

    So an answer is booked to the oldest open request that it fits, which settles all before that.
    No read is sent while an open one would have an answer of the same shape. Writes always are,
    and their answers free the reads. A request counts as lost after `lost_after` seconds.
    """

    def __init__(self, port: Any, bus: Bus, timeout: float, lost_after: float) -> None:
        super().__init__()
        self._port, self._bus = port, bus
        self._timeout, self._lost_after = timeout, lost_after
        self._framer = FramerRTU(DecodePDU(is_server=False))
        self._gap = max(_GAP_BITS / port.baudrate, _SHORTEST_GAP_S)
        self._received = b""
        self._quiet_since = 0.0

    def execute(self, no_response_expected: bool, request: ModbusPDU) -> ModbusPDU:
        frame = self._framer.buildFrame(request)
        if request.function_code in _READS:
            size = 2 * request.count
            asked = _Request(frame, frame[:2] + bytes([size]), size + 5)
        else:
            asked = _Request(frame, frame[:4], _WRITE_ANSWER_SIZE)
        self._book_late_answers()
        if asked.reads and any(other.head == asked.head for other in self._bus.unanswered):
            raise ModbusIOException("an earlier answer may still come")
        time.sleep(max(0.0, self._quiet_since + self._gap - monotonic()))
        asked.sent = monotonic()
        self._bus.unanswered.append(asked)
        self._port.write(frame)
        return self._framer.decoder.decode(self._await_answer(asked)[1:-2])

    def close(self) -> None:
        close_port(self._port)

    def _book_late_answers(self) -> None:
        self._listen(wait=False)
        while self._next_answer():
            pass
        oldest = monotonic() - self._lost_after
        self._bus.unanswered[:] = [asked for asked in self._bus.unanswered if asked.sent > oldest]
        if not self._bus.unanswered:
            self._received = b""

    def _await_answer(self, asked: _Request) -> bytes:
        bus, echoed = self._bus, False
        while True:
            overdue = monotonic() > asked.sent + self._timeout
            self._listen(wait=not overdue)
            # Function 6 is answered by a copy of itself, so only a read can reveal an echo.
            if not echoed and (asked.reads or bus.echoes) and asked.frame in self._received:
                self._received = self._received.replace(asked.frame, b"", 1)
                echoed = bus.echoes = True
            echo_begun = (
                not echoed and bus.echoes is not False and asked.frame.startswith(self._received)
            )
            while not (asked.reads and echo_begun) and (found := self._next_answer()):
                answered, frame = found
                # Which of two equal writes was acknowledged makes no difference.
                if answered is asked or (not asked.reads and frame[:6] == asked.frame[:6]):
                    if asked.reads:
                        bus.echoes = echoed
                    return frame
            if overdue:
                if bus.unanswered == [asked] and len(self._received) == asked.size:
                    # The answer came, and was damaged.
                    bus.unanswered.clear()
                raise ModbusIOException("no answer in time")

    def _listen(self, wait: bool) -> None:
        if data := receive(self._port, wait, _MOST_BYTES):
            self._received = (self._received + data)[-_MOST_BYTES:]
            self._quiet_since = monotonic()

    def _next_answer(self) -> tuple[_Request, bytes] | None:
        """Take the first answer from what was received, and settle the requests up to its own."""
        unanswered = self._bus.unanswered
        for start, unit in enumerate(self._received):
            if not unanswered or unit != unanswered[0].frame[0]:
                continue
            for place, request in enumerate(unanswered):
                if frame := request.answer_in(self._received[start:]):
                    self._received = self._received[start + len(frame) :]
                    del unanswered[: place + 1]
                    return request, frame
        return None
