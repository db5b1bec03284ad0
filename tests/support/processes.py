"""Running the command line, and reading or pausing a service that a test started."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil

from tests.support.waiting import wait_until

OFUCTL = [sys.executable, "-P", "-m", "ofuctl"]


def ofuctl(*arguments):
    return subprocess.run(
        [*OFUCTL, *map(str, arguments)], capture_output=True, text=True, timeout=100, check=False
    )


def logged(service, event):
    """The service's complete log lines of one kind. Every line must be JSON."""
    lines = service.log.read_text().split("\n")[:-1]
    return [entry for entry in map(json.loads, lines) if entry["event"] == event]


@contextmanager
def frozen(service):
    """The service is alive and connected, but does nothing."""
    service.process.send_signal(signal.SIGSTOP)
    try:
        wait_until(lambda: psutil.Process(service.pid).status() == psutil.STATUS_STOPPED)
        yield
    finally:
        service.process.send_signal(signal.SIGCONT)
