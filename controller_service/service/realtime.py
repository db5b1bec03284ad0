"""Keeping the operating system and the interpreter out of the tick's way."""

import contextlib
import ctypes
import gc
import os
import sys
from collections.abc import Callable

from threadpoolctl import threadpool_limits

from controller_service.service.config import Options

# How long a background thread may keep the interpreter from the tick; Python's default is 5 ms.
_SWITCH_INTERVAL_S = 10e-6
# Linux lets such a wait run over by 50 µs, unless it is told otherwise.
_PR_SET_TIMERSLACK, _TIMER_SLACK_NS = 29, 1000
_YOUNG_OBJECTS = 1000
# MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT: pages are locked as they are used.
_LOCK_FLAGS = 7


def prepare(options: Options) -> list[str]:
    """Set up what threads inherit, and return a warning for each thing that the system refused.

    Call it before making sockets, so that ZeroMQ's threads have the priority and the cores.
    """
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(_TIMER_SLACK_NS), 0, 0, 0)
    return _ask_for(
        (options.cpus, "CPU pinning", lambda: _pin(options.cpus)),
        (options.priority, "SCHED_FIFO", lambda: _run_first(options.priority or 0)),
    )


def settle(options: Options) -> list[str]:
    """The rest of the set-up, which would hamper the compiler. Returns warnings likewise."""
    threadpool_limits(1)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.disable()
    gc.freeze()
    return _ask_for((options.lock_memory, "locking memory", _lock_memory))


def _ask_for(*wishes: tuple[object, str, Callable[[], None]]) -> list[str]:
    warnings = []
    for wanted, name, apply in wishes:
        try:
            if wanted and sys.platform == "linux":
                apply()
            elif wanted:
                warnings.append(f"{name} is not available on this system; running without it")
        except OSError as error:
            warnings.append(f"{name} was refused ({error.strerror}); running without it")
    return warnings


def step_back() -> None:
    """Give up, for the calling thread, the real-time priority that it inherited."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            if os.sched_getscheduler(0) == os.SCHED_FIFO:
                os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


def collect_young() -> None:
    """Free the few cycles that error paths leave behind. A tick leaves none."""
    if gc.get_count()[0] > _YOUNG_OBJECTS:
        gc.collect(0)


def _pin(cpus: list[int]) -> None:
    if sys.platform == "linux":
        os.sched_setaffinity(0, cpus)


def _run_first(priority: int) -> None:
    if sys.platform == "linux":
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))


def _lock_memory() -> None:
    if ctypes.CDLL(None, use_errno=True).mlockall(_LOCK_FLAGS):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
