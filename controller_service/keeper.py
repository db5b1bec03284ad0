"""Internal: keeping a helper process running, from a thread that no tick waits for."""

import contextlib
import subprocess
import threading
import time
from collections.abc import Callable

Process = subprocess.Popen[bytes]

# The pause before a restart doubles while the process keeps ending young.
FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.1, 30.0


class Keeper:
    """Starts a process now, and again whenever it ends. `restarts` counts those starts.

    `attend` runs on the keeper's thread for as long as it has work for the process. It returns
    True if the process has ended and another is needed.
    """

    def __init__(
        self, name: str, start: Callable[[], Process], attend: Callable[[Process], bool]
    ) -> None:
        self.restarts = 0
        self.problem: str | None = None
        self.stopping = threading.Event()
        self._name, self._start, self._attend = name, start, attend
        self.process = start()
        self.thread = threading.Thread(target=self._keep, name=name, daemon=True)

    def _keep(self) -> None:
        pause, born = FIRST_PAUSE_S, time.monotonic()
        while self._attend(self.process):
            ending = f"{self._name} ended ({_bury(self.process)})"
            if time.monotonic() - born > LONGEST_PAUSE_S:
                pause = FIRST_PAUSE_S
            while True:
                # A stop cuts the pause short, since one more process may still save what waits.
                last_try = self.stopping.wait(pause)
                pause = min(2 * pause, LONGEST_PAUSE_S)
                try:
                    self.process, born = self._start(), time.monotonic()
                    break
                except OSError as error:
                    self.problem = f"{ending}, and cannot be started again: {error.strerror}"
                    if last_try:
                        return
            self.restarts += 1
            self.problem = f"{ending} and was started again"
            if self.restarts > 1:
                self.problem += f", {self.restarts} times so far"
            if last_try:
                self._attend(self.process)
                return


def _bury(process: Process) -> str:
    """Release all that a process held, and say how it ended."""
    # Its pipes close a moment before its exit status is known.
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(1.0)
    process.kill()
    status = process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        pipe.close()
    return f"signal {-status}" if status < 0 else f"exit status {status}"
