"""Sending a reply, or the error that takes its place."""

from collections import Counter
from typing import Any

from controller_service.service.gateway import Gateway, Route
from controller_service.service.log import Log
from protocol.messages import Message, WireError, about


class Answers:
    """Used by the tick thread. `errors` counts the error replies by code."""

    def __init__(self, gateway: Gateway, log: Log) -> None:
        self.errors: Counter[str] = Counter()
        self._gateway, self._log = gateway, log

    def send(self, route: Route, as_json: bool, request: Message, outcome: Any) -> Message:
        """Send `outcome`, which is a reply or the exception that took its place."""
        if isinstance(outcome, Exception):
            outcome = self._error_reply(request, outcome)
        self._gateway.send(route, outcome, as_json)
        return outcome

    def _error_reply(self, request: Message, error: Exception) -> Message:
        if not isinstance(error, WireError):
            error = WireError("internal", f"the controller failed: {error!r}"[:1000])
        reply = error.reply()
        self.errors[error.code] += 1
        # The other codes are the ordinary business of a lossy link or a restart.
        if error.code not in ("stale_tick", "unknown_loop", "superseded"):
            self._log.warning("refused", code=error.code, message=reply["message"])
        return reply | about(request)
