"""Internal: all that differs between Linux, macOS and Windows.

The clock, the signals that end a run, child processes, priorities, file locks and folders.
"""

import ctypes
import errno
import os
import shlex
import signal
import socket
import subprocess
import sys
import threading
import time
from _thread import interrupt_main
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

#: Add it to the flags of `os.open`, or Windows turns every 0x0A written into 0x0D 0x0A.
BINARY: int = getattr(os, "O_BINARY", 0)
#: For a listening socket. On Windows, SO_REUSEADDR would let a second server take a port in use.
REUSE_ADDRESS = sys.platform != "win32"
#: A long wait is cut into pieces of this length. On Windows no signal would end it.
LONGEST_WAIT_S = 0.1 if sys.platform == "win32" else 1.0

_FINE_STEP_S = 1e-3
# Windows' clock counts whole milliseconds, so its steps are 15 and 16 ms in turn.
_STEP_JITTER_S = 2e-3
_LONGEST_SPIN = 2_000_000
_CONSOLE_CLOSED, _LOGOFF, _SHUTDOWN = 2, 5, 6
# Longer than Windows lets a program live after its console closes.
_CLOSING_S = 30.0
# Windows' locks keep readers out, so the locked byte lies past the end of any file.
_LOCKED_BYTE = 2**40


class FineClock:
    """A coarse clock's time, with a fine counter filling in between its steps.

    It is never ahead of the coarse clock, so a deadline taken from that one is never cut short.
    Nor is it much more than a `step` behind, however the two drift. Make it just after a step.
    """

    def __init__(
        self, coarse: Callable[[], float], counter: Callable[[], float], step: float
    ) -> None:
        self._coarse, self._counter, self._lag = coarse, counter, step + _STEP_JITTER_S
        self._offset = coarse() - step - counter()

    def __call__(self) -> float:
        # The counter is read between its bounds, so that a pause among the three moves nothing.
        earliest, count, latest = self._coarse() - self._lag, self._counter(), self._coarse()
        now = count + self._offset
        if not earliest <= now <= latest:
            now = min(max(now, earliest), latest)
            self._offset = now - count
        return now


def _finest_clock() -> Callable[[], float]:
    """`time.monotonic`, unless it steps by 15.6 ms, as on Windows before Python 3.13."""
    steps, last = [], time.monotonic()
    for _ in range(_LONGEST_SPIN):
        if (now := time.monotonic()) != last:
            steps.append(now - last)
            last = now
            if min(steps) < _FINE_STEP_S:
                break
            if len(steps) == 3:
                return FineClock(time.monotonic, time.perf_counter, min(steps))
    return time.monotonic


#: Seconds on the scale of `time.monotonic`, in fine steps on every system.
monotonic = _finest_clock()

if sys.platform == "win32":
    # Else every time-out of this process is rounded up to a multiple of 15.6 ms.
    with suppress(OSError, AttributeError):
        ctypes.windll.winmm.timeBeginPeriod(1)


def signals_named(*names: str) -> list[signal.Signals]:
    """Those that this system has."""
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


def on_stop(handler: Any) -> dict[signal.Signals, Any]:
    """Give `handler` every request to stop, and return the handlers that it replaces.

    They are Ctrl-C, Ctrl-Break, SIGTERM, and the closing of the terminal or console. Only the
    main thread can have them.
    """
    if threading.current_thread() is not threading.main_thread():
        return {}
    _outlive_the_console()
    numbers = signals_named("SIGINT", "SIGTERM", "SIGBREAK")
    # Under nohup the hang-up is meant to be ignored.
    numbers += [hup for hup in signals_named("SIGHUP") if signal.getsignal(hup) != signal.SIG_IGN]
    return {number: signal.signal(number, handler) for number in numbers}


def console_event(event: int) -> bool:
    """Windows calls this on a thread of its own, and ends the process as soon as it returns."""
    if event not in (_CONSOLE_CLOSED, _SHUTDOWN):
        # Only a service hears of a log-off, which may be anyone's, and so is no reason to stop.
        return event == _LOGOFF
    interrupt_main(signal.SIGTERM)
    time.sleep(_CLOSING_S)
    return True


@cache  # which also keeps the callback from being collected
def _outlive_the_console() -> object:
    if sys.platform == "win32":
        with suppress(AttributeError):
            callback = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(console_event)
            ctypes.windll.kernel32.SetConsoleCtrlHandler(callback, True)
            return callback
    return None


def suspend() -> None:
    """What Ctrl-Z does, where there is such a thing. Returns when the process is continued."""
    for number in signals_named("SIGSTOP"):
        signal.raise_signal(number)


def start_child(
    module: str,
    *arguments: object,
    apart: bool = False,
    share: socket.socket | None = None,
    env: Mapping[str, str] | None = None,
    **options: Any,
) -> "subprocess.Popen[bytes]":
    """Run one of our modules as a program, where no `protocol.py` of the lab's can reach it.

    A child that is `apart` hears nothing of Ctrl-C. One that is given a socket to `share` opens it
    with `socket.socket(fileno=N)`, N being its `fileno()` here. The `options` are Popen's.
    """
    env = dict(os.environ if env is None else env)
    folders = dict.fromkeys([*env.get("PYTHONPATH", "").split(os.pathsep), *sys.path])
    env["PYTHONPATH"] = os.pathsep.join(f for f in folders if f and not _has_other_protocol(f))
    if share is not None:
        share.set_inheritable(True)
        options["close_fds"] = False
    if sys.platform == "win32":
        # Ctrl-Break can be sent only to a whole group.
        options["creationflags"] = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
    elif apart:
        options["start_new_session"] = True
    command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    return subprocess.Popen(command, env=env, **options)


def _has_other_protocol(folder: str) -> bool:
    found = PathFinder.find_spec("protocol", [folder])
    if found is None:
        return False
    return Path(found.origin or folder).resolve().parent != Path(__file__).resolve().parent


def first_line(child: "subprocess.Popen[bytes]") -> Callable[[], bytes]:
    """Start reading a line from the child. The function returned waits for it, or for its end.

    A thread reads, because on Windows not even Ctrl-C ends a read from a pipe.
    """
    lines, done = [], threading.Event()

    def read() -> None:
        with suppress(OSError, ValueError):
            lines.append(child.stdout.readline() if child.stdout else b"")
        done.set()

    def wait() -> bytes:
        while not done.wait(LONGEST_WAIT_S):
            pass
        return b"".join(lines)

    threading.Thread(target=read, daemon=True).start()
    return wait


def ask_to_stop(child: "subprocess.Popen[bytes]") -> None:
    """Have a child of `start_child` end in good order. On Windows, `terminate` would kill it."""
    try:
        if child.poll() is None:
            child.send_signal(getattr(signal, "CTRL_BREAK_EVENT", signal.SIGTERM))
    except OSError:  # there is no console to carry it
        child.terminate()


def stop_child(child: "subprocess.Popen[bytes]", patience: float) -> int:
    """`ask_to_stop`, and kill it after `patience` seconds. Returns its exit status."""
    ask_to_stop(child)
    try:
        return child.wait(patience)
    except subprocess.TimeoutExpired:
        child.kill()
        return child.wait()


def split_command(text: str) -> list[str]:
    """A user's command line as words, with no shell. On Windows a backslash belongs to a path."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if sys.platform == "win32":
        words.escape = ""
    return list(words)


def give_way(niceness: int, batch: bool = False) -> None:
    """Let the control loops come before this process. As a `batch` it never interrupts one."""
    with suppress(OSError, AttributeError):
        if sys.platform == "win32":
            this_process = ctypes.c_void_p(-1)
            below_normal = subprocess.BELOW_NORMAL_PRIORITY_CLASS
            ctypes.windll.kernel32.SetPriorityClass(this_process, below_normal)
        else:
            os.nice(niceness)
        if sys.platform == "linux" and batch:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def raise_file_limit() -> None:
    """Each rig and each recording takes a descriptor, and some systems start with only 256."""
    if sys.platform != "win32":
        with suppress(ImportError, OSError, ValueError):
            import resource

            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            wanted = 4096 if hard == resource.RLIM_INFINITY else min(hard, 65536)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def sync_folder(folder: Path) -> None:
    """Put a rename in this folder on the disk, where the system has a way to."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network disks cannot, and the file itself is written all the same.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise
    finally:
        os.close(descriptor)


def hold_file(descriptor: int) -> None:
    """Mark a file as being written until the descriptor is closed. Anyone may still read it."""
    with suppress(ImportError, OSError):  # some network disks have no locks
        if sys.platform == "win32":
            _lock_far_byte(descriptor, keep=True)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX)


def is_held(path: Path) -> bool:
    """Whether any process has marked the file with `hold_file`."""
    with open(path, "rb") as file:
        try:
            if sys.platform == "win32":
                _lock_far_byte(file.fileno(), keep=False)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return True
        except (ImportError, OSError):
            pass
    return False


if sys.platform == "win32":

    def _lock_far_byte(descriptor: int, keep: bool) -> None:
        import msvcrt

        position = os.lseek(descriptor, 0, os.SEEK_CUR)
        os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            if not keep:
                msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
        finally:
            os.lseek(descriptor, position, os.SEEK_SET)
