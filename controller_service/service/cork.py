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
        if sys.platform == "linux":
            with suppress(OSError):
                for name in Path("/proc/self/task").glob("*/comm"):
                    thread = int(name.parent.name)
                    # At a real-time priority it waits for the tick thread anyway.
                    is_usual = os.sched_getscheduler(thread) == os.SCHED_OTHER
                    if is_usual and name.read_text().startswith("ZMQbg/IO"):
                        self._threads.append(thread)

    def __enter__(self) -> None:
        self._schedule(waits=True)

    def __exit__(self, *exception: object) -> None:
        self._schedule(waits=False)

    def _schedule(self, waits: bool) -> None:
        if sys.platform == "linux":
            policy = os.SCHED_BATCH if waits else os.SCHED_OTHER
            try:
                for thread in self._threads:
                    os.sched_setscheduler(thread, policy, os.sched_param(0))
            except OSError:
                self._threads = []
