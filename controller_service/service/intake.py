"""Reading requests: a state joins its loop's wait, and any other goes to whatever answers it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from controller_service.service.answers import Answers
from controller_service.service.desk import Desk
from controller_service.service.gateway import Gateway, Route
from controller_service.service.log import Log
from controller_service.service.loop import Loop
from controller_service.service.states import State, decode_plain
from controller_service.service.table import LoopTable
from controller_service.service.workers import Job, Mailbox, Worker
from protocol.channel import DONT_WAIT
from protocol.codec import decode, is_json
from protocol.messages import MAX_MESSAGE_BYTES, Message, WireError, shown
from protocol.platform import monotonic

# After this many messages the waiting loops are served, even if more messages wait.
_BURST = 64
_WAITING_REPORTS = 256
_LONGEST_SOURCE = 100


class Intake:
    """Used by the tick thread. `serve` answers a loop's waiting state at once."""

    def __init__(
        self,
        gateway: Gateway,
        table: LoopTable,
        mailbox: Mailbox,
        log: Log,
        answers: Answers,
        serve: Callable[[Loop], None],
    ) -> None:
        # Makes the reply to a status request, in the background.
        self.status: Job = dict
        self._gateway, self._table, self._answer, self._serve = gateway, table, answers.send, serve
        self._reporter = Worker(mailbox)
        self._ready, self._by_id = table.schedule.ready, table.by_id
        self._security = gateway.security
        # Where operators have keys of their own, a rig's word on what they set does not count.
        self._desk = Desk(table, mailbox, log, trusts_rigs=not self._security.has_operators)
        self._actions = {"set": self._desk.set, "stop": self._desk.stop, "reset": self._desk.reset}

    def close(self) -> None:
        self._desk.close()

    def admit(self, route: Route, hello: Message, as_json: bool) -> None:
        """Take a hello that came before the service ran, from a client that may say hello."""
        try:
            self._command(hello, route, as_json)
        except Exception as error:  # noqa: BLE001 - no message may end the service
            self._answer(route, as_json, hello, error)

    def drain(self) -> bool:
        """Read what waits. False if there is more than one burst of it."""
        receive = self._gateway.receive
        for _ in range(_BURST + 2 * len(self._by_id)):
            if (request := receive(DONT_WAIT)) is None:
                return True
            self.take(request[0], request[1])
        return not self._gateway.readable()

    def take(self, route: Route, frame: Any) -> None:
        """A plain state that follows its loop's last one takes a short way."""
        arrived = monotonic()
        try:
            plain = decode_plain(frame if len(frame) <= MAX_MESSAGE_BYTES else b"")
            loop = self._by_id[plain.loop]
            if self._security.has_operators:
                self._security.check("state", self._gateway.sender("User-Id"))
            state = loop.sequencer.follow(plain, route, arrived)
        except Exception:  # noqa: BLE001 - the long way names what is wrong, if anything is
            state = None
        if state is None:
            self._take_any(route, frame, arrived)
        else:
            self._queue(loop, state)

    def _take_any(self, route: Route, frame: bytes | None, arrived: float) -> None:
        """Every form that the protocol allows, and an error reply for the rest."""
        if not route:
            return
        message: Message = {}
        try:
            if frame is None:
                raise WireError("bad_message", "a message must be one frame")
            message, as_json = decode(frame)
            if self._security.has_operators:
                self._security.check(message.get("type"), self._gateway.sender("User-Id"))
            if message.get("type") == "state":
                self._accept(message, route, as_json, arrived)
            else:
                self._command(message, route, as_json)
        except Exception as error:  # noqa: BLE001 - no message may end the service
            self._answer(route, is_json(frame or b""), message, error)

    def _accept(self, message: Message, route: Route, as_json: bool, arrived: float) -> None:
        loop = self._table.find(message.get("loop"))
        newest = loop.sequencer.newest
        if "orders" in message:
            self._desk.hear_copy(loop, message["orders"])
        state = loop.sequencer.read(message, route, as_json, arrived)
        if state is not newest:
            self._queue(loop, state)
        elif state.reply is None:
            state.also_answer(route, as_json)
        else:
            self._gateway.send(route, state.reply, as_json)

    def _queue(self, loop: Loop, state: State) -> None:
        loop.arrive(state)
        if loop.waiting is not None:
            loop.drops += 1
            loop.backlog += 1
        else:
            loop.deadline = state.arrived + loop.patience
            if not loop.worker.unfinished:
                self._ready.append(loop)
        loop.waiting = state

    def _command(self, message: Message, route: Route, as_json: bool) -> None:
        kind = message.get("type")
        answer = partial(self._answer, route, as_json, message)
        if kind == "hello":
            self._table.admit(message, answer)
        elif kind == "bye":
            loop = self._table.find(message.get("loop"))
            if loop in self._ready:
                self._serve(loop)
            self._table.retire(loop, "bye")
            answer({"type": "bye"})
        elif kind == "status":
            if self._reporter.unfinished >= _WAITING_REPORTS:
                raise WireError("over_limit", "too many status requests are waiting")
            self._reporter.submit(self.status, answer)
        elif isinstance(kind, str) and kind in self._actions:
            self._actions[kind](message, self._source(message.get("source")), answer)
        else:
            known = "hello, state, bye, status, set, stop or reset"
            raise WireError("bad_message", f"type must be {known}, not {shown(kind)}")

    def _source(self, claimed: Any) -> str:
        """Who acts: what the message says, and then what the connection shows."""
        key = self._security.name_of(self._gateway.sender("User-Id"))
        shows = filter(None, (key and f"key {key}", self._gateway.sender("Peer-Address")))
        who = claimed[:_LONGEST_SOURCE] if isinstance(claimed, str) and claimed else "a client"
        return f"{who} ({', '.join(shows) or 'this machine'})"
