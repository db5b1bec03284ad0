"""Which loops can be served now, and keeping a loop back while its own thread has a job."""

from typing import Any

from controller_service.service.loop import Loop
from controller_service.service.workers import Job, Then


class Schedule:
    """Used by the tick thread. `ready` has the loops with a state waiting and a free controller."""

    def __init__(self) -> None:
        self.ready: list[Loop] = []

    def offload(self, loop: Loop, job: Job, then: Then) -> None:
        """Run `job` on the loop's own thread. The loop's states wait until it is done."""

        def finish(result: Any) -> None:
            if loop.waiting is not None and not loop.worker.unfinished:
                self.ready.append(loop)
            then(result)

        if loop in self.ready:
            self.ready.remove(loop)
        loop.worker.submit(job, finish)

    def when_idle(self, loop: Loop, start: Job) -> None:
        """Call `start` once the loop's last tick is accounted for, or the loop has closed."""
        if loop.worker.unfinished and not loop.retired:
            self.offload(loop, lambda: None, lambda _: self.when_idle(loop, start))
        else:
            start()
