"""Threads for whatever takes too long for the thread that answers ticks."""

import queue
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

from controller_service.service.realtime import step_back

Job = Callable[[], Any]
# Called on the tick thread with the job's result, or with the exception that it raised.
Then = Callable[[Any], object]


class Mailbox:
    """Carries the results of jobs back to the tick thread."""

    def __init__(self, ring: Callable[[], None]) -> None:
        self.results: deque[tuple[Then, Any]] = deque()
        # Jobs of all workers whose results have not been delivered.
        self.unfinished = 0
        self._ring = ring

    def post(self, then: Then, result: Any) -> None:
        self.results.append((then, result))
        self._ring()

    def deliver(self) -> None:
        while self.results:
            then, result = self.results.popleft()
            then(result)


class Worker:
    """Runs jobs in order, on a thread that starts with the first of them.

    Unlike an executor's, the thread is a daemon: a job stuck on a disk cannot hold up the exit.
    """

    def __init__(self, mailbox: Mailbox) -> None:
        self.unfinished = 0
        self._mailbox = mailbox
        self._jobs: queue.SimpleQueue[tuple[Job, Then] | None] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None

    def submit(self, job: Job, then: Then) -> None:
        def finish(result: Any) -> None:
            self.unfinished -= 1
            self._mailbox.unfinished -= 1
            then(result)

        self.unfinished += 1
        self._mailbox.unfinished += 1
        self._jobs.put((job, finish))
        if self._thread is None:
            self._thread = threading.Thread(target=self._work, name="worker", daemon=True)
            self._thread.start()

    def stop(self, patience: float = 0.0) -> bool:
        """End the thread after the jobs so far. True if it has ended within `patience` seconds."""
        self._jobs.put(None)
        if self._thread is not None and patience:
            self._thread.join(patience)
        return self._thread is None or not self._thread.is_alive()

    def _work(self) -> None:
        step_back()
        while (entry := self._jobs.get()) is not None:
            self._mailbox.post(entry[1], attempt(entry[0]))
            del entry  # or the job's controller would stay in memory until the next job


def attempt(job: Job) -> Any:
    """The result of `job`, or its exception: one loop's failure must not reach the others."""
    try:
        return job()
    except Exception as error:  # noqa: BLE001
        # Without its frames the exception is part of no cycle, and the collector is off.
        error.__context__ = error.__cause__ = None
        return error.with_traceback(None)
