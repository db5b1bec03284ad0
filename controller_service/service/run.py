"""Starting and ending the service."""

import json
import os
import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import zmq

from controller_service.controller import Controller, warm_up
from controller_service.recording import Recorder
from controller_service.service import realtime
from controller_service.service.checkpoints import Checkpoints
from controller_service.service.config import Config
from controller_service.service.gateway import Gateway
from controller_service.service.housekeeping import Housekeeping
from controller_service.service.log import Log
from controller_service.service.metrics import Metrics
from controller_service.service.security import Security
from controller_service.service.server import Server
from controller_service.service.systemd import Notifier
from controller_service.service.table import LoopTable
from controller_service.service.telemetry import Telemetry
from controller_service.service.usher import Held, Usher
from controller_service.service.workers import Mailbox
from protocol.endpoints import beside, is_local
from protocol.messages import Message
from protocol.outlet import outlet_to
from protocol.platform import on_stop, raise_file_limit
from protocol.settings import METHODS

_LAST_JOBS_S = 3.0


def serve(config: Config, as_json: bool) -> None:
    """Run until asked to stop, then complete every file."""
    options = config.options
    raise_file_limit()
    with ExitStack() as stack:
        log = stack.enter_context(closing(Log()))
        output = stack.enter_context(closing(outlet_to(1)))
        security = Security(options, lambda key: log.warning("client_denied", key=key))
        # Other processes and plain threads come first, so that they inherit no priority.
        checkpoints = recorder = metrics = None
        if options.state is not None:
            checkpoints = stack.enter_context(closing(Checkpoints(options.state, log)))
        if options.record is not None:
            total = (
                None if options.record_total_mb is None else int(options.record_total_mb * 2**20)
            )
            recorder = Recorder(options.record, int(options.record_max_mb * 2**20), total)
            stack.callback(recorder.close)
        if options.metrics is not None:
            metrics = stack.enter_context(closing(Metrics(options.metrics, options.insecure)))
        refusals = realtime.prepare(options)

        context = zmq.Context()
        context.linger = 0
        stack.callback(context.destroy)
        stack.callback(security.start(context))
        gateway = stack.enter_context(closing(Gateway(context, options.bind, security)))
        telemetry = Telemetry(context, options.telemetry or beside(gateway.endpoint), security)
        stack.callback(telemetry.close)
        places = {"endpoint": gateway.endpoint, "telemetry": telemetry.endpoint}
        on_stop(lambda *_: _leave_at_once(places.values()))
        early_hellos = _warm_up(log, Usher(gateway, telemetry.endpoint))
        refusals += realtime.settle(options)
        mailbox, notifier = Mailbox(gateway.ring), Notifier()
        table = LoopTable(config, mailbox, log, checkpoints, recorder)
        server = Server(gateway, table, mailbox, log)
        chores = Housekeeping(
            server,
            table,
            telemetry,
            log,
            notifier,
            metrics=metrics,
            checkpoints=checkpoints,
            checkpoint_s=options.checkpoint_s,
            recorder=recorder,
            refusals=refusals,
        )
        for refusal in refusals:
            log.warning("problem", message=refusal)
        if options.key is None and not is_local(options.bind):
            log.warning("problem", message=f"{gateway.endpoint} is open to anyone on the network")

        on_stop(lambda *_: server.stop())
        for hello in early_hellos:
            server.admit(*hello)
        ready = places | {"metrics": metrics and metrics.url, "pid": os.getpid()}
        output.write(_ready_line(ready, as_json).encode(errors="replace") + b"\n")
        notifier.send("READY=1")
        try:
            server.run(chores.round, chores.status)
        finally:
            notifier.send("STOPPING=1")
            all_done = table.close(_LAST_JOBS_S)
        log.info("stopped")
    if not all_done:
        _leave_at_once(places.values())
    _remove_socket_files(places.values())


def _warm_up(log: Log, usher: Usher) -> list[Held]:
    """Load the kernels. If they have to be compiled, `usher` answers meanwhile."""
    known = threading.Event()

    def announce(text: str) -> None:
        log.info("compiling", message=text)
        known.set()

    with ThreadPoolExecutor(1, "compiler", realtime.step_back) as pool:
        loaded = pool.submit(warm_up, announce)
        loaded.add_done_callback(lambda _: known.set())
        known.wait()
        hellos = usher.answer_until(loaded)
    loaded.result()
    # Each method runs once, so that no first tick pays for that.
    for method in METHODS:
        controller = Controller(n=1, m=1, method=method, dt=1.0)
        controller.step([0.0])
        controller.resume(controller.snapshot())
    return hellos


def _leave_at_once(endpoints: Iterable[str]) -> None:
    """For when a thread is inside the compiler or its code, which an orderly exit would unload."""
    _remove_socket_files(endpoints)
    os._exit(0)


def _remove_socket_files(endpoints: Iterable[str]) -> None:
    for endpoint in endpoints:
        if endpoint.startswith("ipc://"):
            with suppress(OSError):
                os.unlink(endpoint.removeprefix("ipc://"))


def _ready_line(ready: Message, as_json: bool) -> str:
    if as_json:
        return json.dumps({"event": "ready"} | ready)
    metrics = f", metrics at {ready['metrics']}" if ready["metrics"] else ""
    return f"ofuctl is ready at {ready['endpoint']} (telemetry at {ready['telemetry']}{metrics})"
