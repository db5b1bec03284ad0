"""The socket loop: receive, compute, send, and only then everything else."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from controller_service.service import published
from controller_service.service.desk import Desk
from controller_service.service.gateway import Gateway, Route
from controller_service.service.log import Log
from controller_service.service.loop import Loop
from controller_service.service.states import State
from controller_service.service.table import LoopTable
from controller_service.service.workers import Job, Mailbox, Worker
from protocol.codec import decode, is_json
from protocol.messages import Message, WireError, integer, shown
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
_give_way = getattr(os, "sched_yield", lambda: None)


class Server:
    """Answers requests until `stop`. `errors` counts the error replies by code."""

    def __init__(self, gateway: Gateway, table: LoopTable, mailbox: Mailbox, log: Log) -> None:
        self.errors: Counter[str] = Counter()
        self._gateway, self._table, self._mailbox, self._log = gateway, table, mailbox, log
        self._reporter = Worker(mailbox)
        self._status: Job = dict
        self._ready, self._offload = table.schedule.ready, table.schedule.offload
        self._security = gateway.security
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
        readable, ready, results = self._gateway.readable, self._ready, self._mailbox.results
        pieces: Iterator[None] | None = None
        next_round = monotonic() + _ROUND_S
        while self._running:
            if not ready:
                self._receive()
            # Whatever else has arrived is read first: it may hold a newer state.
            drained = not readable() or self._drain()
            if ready:
                self._serve_next(drained)
                if not ready:
                    # ZeroMQ's own thread sends the reply, and may be waiting for this very core.
                    _give_way()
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

    def _drain(self) -> bool:
        """Read what waits. False if there is more than one burst of it."""
        for _ in range(_BURST + 2 * len(self._table.by_id)):
            self._receive()
            if not self._gateway.readable():
                return True
        return False

    def _receive(self) -> None:
        request = self._gateway.receive()
        if request is None:
            return
        arrived = monotonic()
        route, frame = request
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
            loop.waiting_since = arrived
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

    def _serve_next(self, drained: bool) -> None:
        """Serve the loop with the earliest deadline."""
        loops = self._ready
        if len(loops) > 1 or loops[0].backlog:
            now = monotonic()
            loops = [each for each in loops if not _more_may_follow(each, drained, now)]
        if loops:
            self._serve(loops[0] if len(loops) == 1 else min(loops, key=_deadline))

    def _serve(self, loop: Loop) -> None:
        self._ready.remove(loop)
        state, loop.waiting, loop.backlog = loop.waiting, None, 0
        assert state is not None
        if loop.retired:
            self._finish(loop, state, None)
            return
        loop.prepare()
        if loop.cost > loop.allowance:
            self._offload(loop, partial(loop.compute, state), partial(self._finish, loop, state))
        else:
            try:
                reply: Any = loop.compute(state)
            except Exception as error:  # noqa: BLE001 - one loop's failure must not reach others
                reply = error.with_traceback(None)
            self._finish(loop, state, reply)

    def _finish(self, loop: Loop, state: State, reply: Any) -> None:
        if loop.retired:
            reply = self._table.gone(loop.id)
        if type(reply) is dict:
            state.reply = reply
            if reply["mode"] == "manual" and loop.rig_holds is None:
                state.reply = published.without_manual(reply)
            self._gateway.send(state.route, state.reply, state.as_json)
            loop.account(state, reply, monotonic())
            if loop.track is not None and loop.track.wants_snapshot:
                self._offload(loop, loop.track.take_snapshot, lambda _: None)
        else:
            state.reply = self._answer(state.route, state.as_json, state.message, reply)
        for route, as_json in state.repeats:
            self._gateway.send(route, state.reply, as_json)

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
        if isinstance(request.get("loop"), str):
            reply["loop"] = request["loop"][:64]
        try:
            return reply | {"tick": integer("tick", request.get("tick"))}
        except WireError:
            return reply


def _more_may_follow(loop: Loop, drained: bool, now: float) -> bool:
    if not loop.backlog or now - loop.waiting_since > _BACKLOG_S:
        return False
    pause = min(_BACKLOG_PAUSE_S, loop.patience / 2)
    return not drained or (loop.backlog >= _LONG_BACKLOG and now - loop.liveness.heard < pause)


def _deadline(loop: Loop) -> float:
    return loop.waiting_since + loop.patience
