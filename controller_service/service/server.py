"""The socket loop: receive, compute, send, and only then everything else."""

import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from operator import attrgetter
from typing import Any

from controller_service.service import published
from controller_service.service.answers import Answers
from controller_service.service.cork import Cork
from controller_service.service.gateway import Gateway
from controller_service.service.intake import Intake
from controller_service.service.log import Log
from controller_service.service.loop import Loop
from controller_service.service.shedding import URGENT_SHARE, Shedding
from controller_service.service.states import State
from controller_service.service.table import LoopTable
from controller_service.service.workers import Job, Mailbox
from protocol.platform import monotonic

_ROUND_S = 0.1
# Fewer replies than this save less than the cork costs.
_WORTH_A_CORK = 4
# A loop whose backlog is still being read is answered after this long, whatever is left of it.
_BACKLOG_S = 0.25
# A long backlog comes off the connection in pieces, so its end shows only as a pause.
_LONG_BACKLOG, _BACKLOG_PAUSE_S = 32, 0.002
_yield_core = getattr(os, "sched_yield", lambda: None)
_DEADLINE = attrgetter("deadline")

# A tick whose reply has yet to leave: with the control message, or the exception in its place.
Computed = tuple[Loop, State, Any]


class Server:
    """Answers requests until `stop`. `errors` counts the error replies by code."""

    def __init__(self, gateway: Gateway, table: LoopTable, mailbox: Mailbox, log: Log) -> None:
        self.shedding = Shedding()
        self._gateway, self._table, self._mailbox, self._log = gateway, table, mailbox, log
        self._ready, self._offload = table.schedule.ready, table.schedule.offload
        self._answers, self._cork = Answers(gateway, log), Cork()
        self._intake = Intake(gateway, table, mailbox, log, self._answers, self._serve)
        self.errors, self.admit = self._answers.errors, self._intake.admit
        self._running = True

    def run(self, chores: Callable[[], Iterator[None]], status: Job) -> None:
        """`chores` gives one round of housekeeping, in pieces short enough to fit between ticks."""
        self._intake.status = status
        while self._running:
            try:
                self._run(chores)
            except Exception as error:  # noqa: BLE001 - a fault in a side job must not stop ticks
                self._log.warning("internal_error", message=repr(error))
        self._intake.close()

    def _run(self, chores: Callable[[], Iterator[None]]) -> None:
        receive, readable = self._gateway.receive, self._gateway.readable
        take, drain = self._intake.take, self._intake.drain
        ready, results = self._ready, self._mailbox.results
        pieces: Iterator[None] | None = None
        next_round = monotonic() + _ROUND_S
        while self._running:
            if not ready and (request := receive()):
                take(request[0], request[1])
            # Whatever else has arrived is read first: it may hold a newer state.
            drained = not readable() or drain()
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

    def _serve_pass(self, drained: bool) -> None:
        """Serve as many loops as fit into one pass, earliest deadline first."""
        ready, shedding, now = self._ready, self.shedding, monotonic()
        ready.sort(key=_DEADLINE)
        end = now + self._table.pass_s
        computed: list[Computed] = []
        for loop in ready[:]:
            if loop.backlog and _more_may_follow(loop, drained, now):
                continue
            if computed and monotonic() + loop.cost > end:
                break
            if loop.deadline - now < URGENT_SHARE * loop.patience:
                shedding.kept_waiting += 1
            if tick := self._compute(loop):
                computed.append(tick)
        shedding.served += len(computed)
        with self._cork if len(computed) >= _WORTH_A_CORK else nullcontext():
            self._each(self._reply, computed)
        self._each(self._account, computed)
        self._give_way()

    def _each(self, step: Callable[[Loop, State, Any], None], computed: list[Computed]) -> None:
        for loop, state, outcome in computed:
            try:
                step(loop, state, outcome)
            except Exception as error:  # noqa: BLE001 - the others must have their turn
                self._log.warning("internal_error", message=repr(error))

    def _serve(self, loop: Loop) -> None:
        if tick := self._compute(loop):
            _, state, outcome = tick
            self._reply(loop, state, outcome)
            self._give_way()
            self._account(loop, state, outcome)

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
            request = {"loop": loop.id, "tick": state.tick}
            state.reply = self._answers.send(state.route, state.as_json, request, outcome)
        for route, as_json in state.repeats:
            self._gateway.send(route, state.reply, as_json)

    def _account(self, loop: Loop, state: State, outcome: Any) -> None:
        if state.sent is not None:
            loop.account(state, outcome, state.sent)
            if loop.track is not None and loop.track.wants_snapshot:
                self._offload(loop, loop.track.take_snapshot, lambda _: None)


def _more_may_follow(loop: Loop, drained: bool, now: float) -> bool:
    if now - (loop.deadline - loop.patience) > _BACKLOG_S:
        return False
    pause = min(_BACKLOG_PAUSE_S, loop.patience / 2)
    return not drained or (loop.backlog >= _LONG_BACKLOG and now - loop.liveness.heard < pause)
