"""Internal: one loop's most recent ticks, for the plots of its model, cost and latency."""

from collections import deque
from typing import Any

import numpy as np

from ofuctl.pages.traces import GAP_TICKS, Traces
from ofuctl.recordings.derived import Timeline
from protocol.messages import Message
from protocol.settings import Settings

_WINDOW_SECONDS = 10.0
_MIN_TICKS, _MAX_TICKS = 300, 10_000
_BUCKETS = 1024
_MATRICES = ("A", "B", "A_std", "B_std")

Columns = dict[str, Any]


class History:
    """The last ten seconds, but no fewer than 300 ticks and no more than 10,000."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.version = 0
        wanted = _MAX_TICKS / 10 if settings.dt is None else _WINDOW_SECONDS / settings.dt
        self._capacity = int(min(max(wanted, _MIN_TICKS), _MAX_TICKS))
        self._timeline = Timeline()
        # Each batch holds its ticks, and the model and the truth at its last tick.
        self._batches: deque[tuple[Columns, Columns, Columns | None]] = deque()
        self._ticks = 0
        self._loop: str | None = None
        self._time = 0.0

    def add(self, message: Message, ticks: Columns) -> None:
        """Take a `ticks` message of the telemetry, and its `ticks` as arrays."""
        if self._loop not in (None, message["loop"]):
            # A rig that was started again counts afresh, so only the clock shows the gap.
            dt, waited = self.settings.dt, message["time"][0] - self._time
            missing = GAP_TICKS if dt is None else max(0, round(waited / dt) - 1)
            self._timeline.pause(missing, message["tick"][0])
        self._loop, self._time = message["loop"], message["time"][-1]
        positions, skipped = self._timeline.place(np.array(message["tick"]))
        ticks = ticks | {"position": positions, "skipped": skipped}
        model, truth = message["model"], message.get("truth")
        last = {"position": positions[-1:]}
        self._batches.append(
            (
                ticks,
                last | {name: np.array([model[name]], float) for name in _MATRICES},
                last | {name: np.array([truth[name]], float) for name in "AB"} if truth else None,
            )
        )
        self._ticks += len(positions)
        while self._ticks - len(self._batches[0][0]["position"]) >= self._capacity:
            self._ticks -= len(self._batches.popleft()[0]["position"])
        self.version += 1

    def traces(self) -> dict[str, Any] | None:
        """What the plots draw. None before the first tick."""
        if not self._batches:
            return None
        ticks, models, truths = (_joined(parts) for parts in zip(*self._batches, strict=True))
        traces = Traces(self.settings, _BUCKETS)
        traces.add_ticks({name: values[-self._capacity :] for name, values in ticks.items()})
        traces.add_models(models["position"], models)
        if truths:
            traces.add_truths(truths["position"], truths)
        return traces.as_dict() | {"version": self.version}


def _joined(parts: tuple[Columns | None, ...]) -> Columns:
    present = [part for part in parts if part is not None]
    names = present[0] if present else ()
    return {name: np.concatenate([part[name] for part in present]) for name in names}
