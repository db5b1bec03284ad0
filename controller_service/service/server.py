"""The socket loop: receive, compute, send, and only then everything else."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from operator import attrgetter
from typing import Any

from controller_service.service import published
from controller_service.service.desk import Desk
from controller_service.service.gateway import Gateway, Route
from controller_service.service.log import Log
from controller_service.service.loop import Loop
from controller_service.service.shedding import URGENT_SHARE, Shedding
from controller_service.service.states import State
from controller_service.service.table import LoopTable
from controller_service.service.workers import Job, Mailbox, Worker
from protocol.channel import DONT_WAIT
from protocol.codec import decode, is_json
from protocol.messages import Message, WireError, about, shown
from protocol.platform import monotonic

_ROUND_S = 0.1
# After this many messages the waiting loops are served, even if more messages wait.
_BURST = 64
# A loop whose backlog is still being read is answered after this long, whatever is left of it.
_BACKLOG_S = 0.25
# A long backlog comes off the connection in pieces, so its end shows only as a pause.
_LONG_BACKLOG, _BACKLOG_PAUSE_S = 32, 0.002
_WAITING_REPORTS = 256
_LONGEST_SOURCE = 100
_yield_core = getattr(os, "sched_yield", lambda: None)
_DEADLINE = attrgetter("deadline")

# A tick whose reply has yet to leave: with the control message, or the exception in its place.
Computed = tuple[Loop, State, Any]


class Server:
    """Answers requests until `stop`. `errors` counts the error replies by code."""

    def __init__(self, gateway: Gateway, table: LoopTable, mailbox: Mailbox, log: Log) -> None:
        self.errors: Counter[str] = Counter()
        self.shedding = Shedding()
        self._gateway, self._table, self._mailbox, self._log = gateway, table, mailbox, log
        self._reporter = Worker(mailbox)
        self._status: Job = dict
        self._ready, self._offload = table.schedule.ready, table.schedule.offload
        self._by_id, self._security = table.by_id, gateway.security
        # Where operators have keys of their own, a rig's word on what they set does not count.
        self._desk = Desk(table, mailbox, log, trusts_rigs=not self._security.has_operators)
        self._actions = {"set": self._desk.set, "stop": self._desk.stop, "reset": self._desk.reset}
        self._running = True

    def run(self, chores: Callable[[], Iterator[None]], status: Job) -> None:
        """`chores` gives one round of housekeeping, in pieces short enough to fit between ticks."""
        self._status = status
        while self._running:
            try:
                self._run(chores)
            except Exception as error:  # noqa: BLE001 - a fault in a side job must not stop ticks
                self._log.warning("internal_error", message=repr(error))
        self._desk.close()

    def _run(self, chores: Callable[[], Iterator[None]]) -> None:
        receive, readable = self._gateway.receive, self._gateway.readable
        ready, results = self._ready, self._mailbox.results
        pieces: Iterator[None] | None = None
        next_round = monotonic() + _ROUND_S
        while self._running:
            if not ready and (request := receive()):
                self._take(*request)
            # Whatever else has arrived is read first: it may hold a newer state.
            drained = not readable() or self._drain()
            if len(ready) == 1 and not ready[0].backlog:
                self._serve(ready[0])
            elif ready:
                self._serve_pass(drained)
            if results:
                self._mailbox.deliver()
            if monotonic() >= next_round:
                pieces = pieces or chores()
                for _ in pieces:
                    if ready or readable():
                        break
                else:
                    pieces, next_round = None, monotonic() + _ROUND_S

    def stop(self) -> None:
        """Safe in a signal handler."""
        self._running = False

    def admit(self, route: Route, hello: Message, as_json: bool) -> None:
        """Take a hello that came before the service ran, from a client that may say hello."""
        try:
            self._command(hello, route, as_json)
        except Exception as error:  # noqa: BLE001 - no message may end the service
            self._answer(route, as_json, hello, error)

    def _drain(self) -> bool:
        """Read what waits. False if there is more than one burst of it."""
        receive = self._gateway.receive
        for _ in range(_BURST + 2 * len(self._by_id)):
            if (request := receive(DONT_WAIT)) is None:
                return True
            self._take(*request)
        return not self._gateway.readable()

    def _take(self, route: Route, frame: bytes | None) -> None:
        if not route:
            return
        arrived = monotonic()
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
        try:
            loop = self._by_id[message["loop"]]
        except (KeyError, TypeError):
            loop = self._table.find(message.get("loop"))
        newest = loop.sequencer.newest
        if "orders" in message:
            self._desk.hear_copy(loop, message["orders"])
        state = loop.sequencer.read(message, route, as_json, arrived)
        if state is newest:
            if state.reply is None:
                state.also_answer(route, as_json)
            else:
                self._gateway.send(route, state.reply, as_json)
            return
        loop.arrive(state)
        if loop.waiting is not None:
            loop.drops += 1
            loop.backlog += 1
        else:
            loop.deadline = arrived + loop.patience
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
            self._reporter.submit(self._status, answer)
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

    def _serve_pass(self, drained: bool) -> None:
        """Serve as many loops as fit into one pass, earliest deadline first.

        Their replies leave together, which wakes ZeroMQ's thread once and not for each.
        """
        ready, shedding, now = self._ready, self.shedding, monotonic()
        ready.sort(key=_DEADLINE)
        end = now + self._table.pass_s
        computed: list[Computed] = []
        for loop in ready[:]:
            if loop.backlog and _more_may_follow(loop, drained, now):
                continue
            if computed and monotonic() + loop.cost > end:
                break
            shedding.kept_waiting += loop.deadline - now < URGENT_SHARE * loop.patience
            if tick := self._compute(loop):
                computed.append(tick)
        shedding.served += len(computed)
        for step in (self._reply, self._account):
            for tick in computed:
                try:
                    step(*tick)
                except Exception as error:  # noqa: BLE001 - the others must have their turn
                    self._log.warning("internal_error", message=repr(error))
        self._give_way()

    def _serve(self, loop: Loop) -> None:
        if tick := self._compute(loop):
            self._reply(*tick)
            self._give_way()
            self._account(*tick)

    def _give_way(self) -> None:
        """ZeroMQ's own thread sends the replies, and may be waiting for this very core.

        So may a worker, which would keep it for milliseconds.
        """
        if not (self._ready or self._mailbox.unfinished):
            _yield_core()

    def _compute(self, loop: Loop) -> Computed | None:
        """None if the tick has gone to the loop's own thread."""
        self._ready.remove(loop)
        state, loop.waiting, loop.backlog = loop.waiting, None, 0
        assert state is not None
        if loop.retired:
            return loop, state, None
        loop.prepare(self.shedding.stride)
        if loop.cost > loop.allowance:
            self._offload(loop, partial(loop.compute, state), partial(self._finish, loop, state))
            return None
        try:
            return loop, state, loop.compute(state)
        except Exception as error:  # noqa: BLE001 - one loop's failure must not reach others
            return loop, state, error.with_traceback(None)

    def _finish(self, loop: Loop, state: State, outcome: Any) -> None:
        self._reply(loop, state, outcome)
        self._account(loop, state, outcome)

    def _reply(self, loop: Loop, state: State, outcome: Any) -> None:
        if loop.retired:
            outcome = self._table.gone(loop.id)
        if type(outcome) is dict:
            if outcome["mode"] == "manual" and loop.rig_holds is None:
                outcome = published.without_manual(outcome)
            self._gateway.send(state.route, outcome, state.as_json)
            state.reply, state.sent = outcome, monotonic()
        else:
            state.reply = self._answer(state.route, state.as_json, state.message, outcome)
        for route, as_json in state.repeats:
            self._gateway.send(route, state.reply, as_json)

    def _account(self, loop: Loop, state: State, outcome: Any) -> None:
        if state.sent is not None:
            loop.account(state, outcome, state.sent)
            if loop.track is not None and loop.track.wants_snapshot:
                self._offload(loop, loop.track.take_snapshot, lambda _: None)

    def _answer(self, route: Route, as_json: bool, request: Message, outcome: Any) -> Message:
        """Send `outcome`, which is a reply or the exception that took its place."""
        if isinstance(outcome, Exception):
            outcome = self._error_reply(request, outcome)
        self._gateway.send(route, outcome, as_json)
        return outcome

    def _error_reply(self, request: Message, error: Exception) -> Message:
        if not isinstance(error, WireError):
            error = WireError("internal", f"the controller failed: {error!r}"[:1000])
        reply = error.reply()
        self.errors[error.code] += 1
        # The other codes are the ordinary business of a lossy link or a restart.
        if error.code not in ("stale_tick", "unknown_loop", "superseded"):
            self._log.warning("refused", code=error.code, message=reply["message"])
        return reply | about(request)


def _more_may_follow(loop: Loop, drained: bool, now: float) -> bool:
    if now - (loop.deadline - loop.patience) > _BACKLOG_S:
        return False
    pause = min(_BACKLOG_PAUSE_S, loop.patience / 2)
    return not drained or (loop.backlog >= _LONG_BACKLOG and now - loop.liveness.heard < pause)
