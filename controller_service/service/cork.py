"""Letting a pass's replies leave together.

Each reply wakes ZeroMQ's thread. If that shares the tick thread's core, Linux switches to it and
back for every one of them, which costs more than the sending.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path


class Cork:
    """Inside it, ZeroMQ's thread takes a free core, but does not take the core of another.

    It cannot stay so: on a busy machine it would then leave states lying for milliseconds.
    """

    def __init__(self) -> None:
        self._threads: list[int] = []
        self._corked: list[int] = []
        with suppress(OSError):
            for name in Path("/proc/self/task").glob("*/comm"):
                if name.read_bytes().startswith(b"ZMQbg/IO"):
                    self._threads.append(int(name.parent.name))

    def __enter__(self) -> None:
        if sys.platform == "linux":
            with suppress(OSError, AttributeError):
                for thread in self._threads:
                    # At a real-time priority it waits for the tick thread anyway.
                    if os.sched_getscheduler(thread) == os.SCHED_OTHER:
                        os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))
                        self._corked.append(thread)

    def __exit__(self, *exception: object) -> None:
        if sys.platform == "linux":
            while self._corked:
                with suppress(OSError):
                    os.sched_setscheduler(self._corked.pop(), os.SCHED_OTHER, os.sched_param(0))
