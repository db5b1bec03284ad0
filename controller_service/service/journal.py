"""Telling of each action of an operator: to the log, the recording, status and the telemetry."""

import time
from collections import deque

from controller_service.service.log import Log
from controller_service.service.loop import Loop
from protocol.actions import in_words, outline
from protocol.messages import Message
from protocol.settings import Settings

_RECENT, _UNPUBLISHED, _UNRECORDED = 50, 1000, 200


class Journal:
    """Used by the tick thread. Any thread may copy `recent`."""

    def __init__(self, log: Log) -> None:
        self.recent: deque[Message] = deque(maxlen=_RECENT)
        self.unpublished: deque[Message] = deque(maxlen=_UNPUBLISHED)
        # Those for plants that had no loop, and so no recording.
        self._unrecorded: deque[tuple[str, Message]] = deque(maxlen=_UNRECORDED)
        self._log = log

    def note(
        self,
        plant: str,
        source: str,
        do: Message,
        loop: Loop | None,
        settings: Settings | None = None,
        **details: object,
    ) -> str:
        """Returns the action in words."""
        action = {"time": time.time(), "source": source, "do": do}
        text, event = in_words(do, settings), next((k for k in ("stop", "reset") if k in do), "set")
        self._log.action(event, plant=plant, source=source, done=text, **details)
        told = action | {"type": "action", "plant": plant, "do": outline(do), "text": text}
        self.recent.append(told)
        self.unpublished.append(told)
        if loop is None or loop.retired:
            self._unrecorded.append((plant, action))
        elif loop.track is not None:
            loop.track.action(action)
        return text

    def catch_up(self, loop: Loop) -> None:
        """Record what was done while the plant of this new loop was away."""
        for entry in [entry for entry in self._unrecorded if entry[0] == loop.plant]:
            self._unrecorded.remove(entry)
            if loop.track is not None:
                loop.track.action(entry[1], earlier=True)
