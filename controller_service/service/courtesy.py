"""Long Python work on a worker, in short stretches that leave the interpreter to the ticks."""

import sys
import time
from typing import Any

from controller_service.service.workers import Job
from protocol.platform import monotonic

_STRETCH_S, _PAUSE_S = 100e-6, 200e-6


def with_pauses(job: Job) -> Any:
    """The result of `job`, which takes about ten times as long.

    A tick lets go of the interpreter at every call into ZeroMQ, and has to win it back each time
    from a busy worker. Worse, the system may set a busy worker aside while it holds it.
    """
    resumed = monotonic()

    def pause(*_: object) -> None:
        nonlocal resumed
        if monotonic() - resumed > _STRETCH_S:
            time.sleep(_PAUSE_S)
            resumed = monotonic()

    # Trace functions are per thread, and one that returns None hears of calls alone.
    before = sys.gettrace()
    sys.settrace(pause)
    try:
        return job()
    finally:
        sys.settrace(before)
