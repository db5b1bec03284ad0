"""On PYTHONPATH, this takes from every Python process what Windows lacks. It is an imitation.

SIGVTALRM stands in for Ctrl-Break, and `sys.platform` stays as it is.
"""

import asyncio  # noqa: F401  (the standard library sets itself up for this system first)
import builtins
import errno
import multiprocessing.connection  # noqa: F401
import os
import select
import selectors
import shutil  # noqa: F401
import signal
import socket
import stat
import subprocess
import sys
import time
import types

_OURS = ("controller_service", "ofuctl", "plant_sim", "protocol")
_LACKING = {
    os: """fchmod fdatasync fork getloadavg getpgid getpgrp killpg mkfifo nice
        openpty pread pwrite sched_getaffinity sched_getscheduler sched_setaffinity
        sched_setscheduler set_blocking setsid O_NONBLOCK""",
    select: "epoll poll",
    selectors: "EpollSelector PollSelector",
    signal: """alarm pthread_sigmask setitimer SIGALRM SIGCHLD SIGCONT SIGHUP SIGKILL SIGPIPE SIGPWR
        SIGQUIT SIGSTOP SIGTSTP SIGTTOU SIGUSR1 SIGUSR2 SIGXCPU""",
    socket: "AF_UNIX MSG_DONTWAIT",
}
_LACKING_MODULES = ("fcntl", "grp", "pty", "pwd", "resource", "termios", "tty")
_CLOCK_STEP_S = 1 / 64

_import, _open, _select, _pair = builtins.__import__, os.open, select.select, socket.socketpair
_monotonic, _counter, _start = time.monotonic, time.perf_counter, subprocess.Popen.__init__
_AF_UNIX = socket.AF_UNIX


def _called_by_us():
    return sys._getframe(2).f_globals.get("__name__", "").startswith(_OURS)


def _import_what_windows_has(name, *arguments, **keywords):
    if name in _LACKING_MODULES and _called_by_us():
        raise ModuleNotFoundError(f"No module named {name!r}", name=name)
    return _import(name, *arguments, **keywords)


def _open_in_binary(path, flags, *arguments, **keywords):
    writes = flags & (os.O_WRONLY | os.O_RDWR)
    assert flags & os.O_BINARY or not (writes and _called_by_us()), "opened as text"
    return _open(path, flags & ~os.O_BINARY, *arguments, **keywords)


def _select_on_sockets(*arguments):
    # ZeroMQ's descriptor is a socket on Windows, and an event counter here.
    for file in (file for files in arguments[:3] for file in files):
        if stat.S_ISFIFO(os.fstat(file if isinstance(file, int) else file.fileno()).st_mode):
            raise OSError(errno.ENOTSOCK, "not a socket")
    return _select(*arguments)


def _start_without_descriptors(self, *arguments, **options):
    assert not (options.get("pass_fds") or options.get("preexec_fn")), "not supported on Windows"
    _start(self, *arguments, **options)


subprocess.signal = types.SimpleNamespace(**vars(signal))
subprocess.Popen.__init__ = _start_without_descriptors
subprocess.Popen.terminate = subprocess.Popen.kill
builtins.__import__ = _import_what_windows_has
os.O_BINARY, os.open = 1 << 30, _open_in_binary
select.select = _select_on_sockets
selectors.DefaultSelector = subprocess._PopenSelector = selectors.SelectSelector
selectors.SelectSelector._select = staticmethod(_select)
signal.SIGBREAK = signal.CTRL_BREAK_EVENT = signal.SIGVTALRM
socket.socketpair = lambda: _pair(_AF_UNIX)
time.monotonic = lambda: _monotonic() // _CLOCK_STEP_S * _CLOCK_STEP_S
time.perf_counter = lambda: _counter() - 1e5
for _module, _names in _LACKING.items():
    for _name in _names.split():
        vars(_module).pop(_name, None)
