"""The queue of hellos. Each is a series of slow jobs, run in order and off the tick thread."""

from collections import deque
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

from controller_service.service.loop import Loop
from controller_service.service.workers import Job, Then, Worker
from protocol.errors import LimitError
from protocol.messages import Message, WireError

# Yields jobs for the background or for a loop's own thread, is sent their results, and returns
# the reply.
Admission = Generator[Job | tuple[Loop, Job], Any, Message]


class Hellos:
    """`offload` runs a job on a loop's own thread."""

    def __init__(self, worker: Worker, offload: Callable[[Loop, Job, Then], None]) -> None:
        self._worker, self._offload = worker, offload
        # Each with its answer, and the result that it goes on from.
        self._hellos: deque[tuple[Admission, Then, Any]] = deque()

    def add(self, admission: Admission, answer: Then) -> None:
        self._enqueue(admission, answer, None)

    def _enqueue(self, admission: Admission, answer: Then, result: Any) -> None:
        self._hellos.append((admission, answer, result))
        if len(self._hellos) == 1:
            self._advance(result)

    def _advance(self, result: Any) -> None:
        while self._hellos:
            admission, answer, _ = self._hellos[0]
            try:
                failed = isinstance(result, Exception)
                job = admission.throw(result) if failed else admission.send(result)
            except StopIteration as end:
                answer(end.value)
            except Exception as error:  # noqa: BLE001 - one hello must not end the service
                answer(_refusal(error.with_traceback(None)))
            else:
                if not isinstance(job, tuple):
                    self._worker.submit(job, self._advance)
                    return
                # It leaves the queue, so that one loop's long tick holds up no other hello.
                self._offload(*job, partial(self._enqueue, admission, answer))
            self._hellos.popleft()
            result = self._hellos[0][2] if self._hellos else None


def _refusal(error: Exception) -> Exception:
    if isinstance(error, WireError):
        return error
    if isinstance(error, LimitError | MemoryError):
        return WireError("over_limit", str(error)[:1000] or "the controller is out of memory")
    if isinstance(error, ValueError | TypeError | OverflowError | RecursionError):
        return WireError("bad_settings", str(error)[:1000])
    return error
