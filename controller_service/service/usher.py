"""Answering at the service's endpoint for as long as the first compile takes."""

import os
from concurrent.futures import Future

from controller_service.service.gateway import Gateway, Route
from protocol.codec import decode, is_json
from protocol.messages import COMPILING, PATIENT_SESSION, VERSION, Message, WireError, about
from protocol.platform import monotonic

_MOST_HELLOS = 256

# A hello that awaits its welcome: where from, what it says, and whether in JSON.
Held = tuple[Route, Message, bool]


class Usher:
    """Says that the controller is compiling, in forms that programs of release 0.1 can take.

    They end on an error code that is new to them, or on any error in place of a welcome or a
    status. So the code is `unknown_loop`, and only a hello that asks to be told gets it.
    """

    def __init__(self, gateway: Gateway, telemetry: str) -> None:
        self._gateway, self._telemetry, self._started = gateway, telemetry, monotonic()
        # None for one that came twice. Its rig will send it again, if it is still there by then.
        self._hellos: dict[tuple[Route, bytes], Held | None] = {}

    def answer_until(self, compiled: Future[None]) -> list[Held]:
        """Returns the hellos that are left for the service."""
        while not compiled.done():
            route, frame = self._gateway.receive() or ((), None)
            if route and (reply := self._reply(route, frame)):
                self._gateway.send(route, reply, is_json(frame or b""))
        return [held for held in self._hellos.values() if held]

    def _reply(self, route: Route, frame: bytes | None) -> Message | None:
        message: Message = {}
        try:
            if frame is None:
                raise WireError("bad_message", "a message must be one frame")
            message, as_json = decode(frame)
            kind, security = message.get("type"), self._gateway.security
            if security.has_operators:
                security.check(kind, self._gateway.sender("User-Id"))
        except WireError as error:
            return error.reply() | about(message)
        if kind == "status":
            return self._status()
        session = message.get("session")
        if kind != "hello" or (isinstance(session, str) and session.startswith(PATIENT_SESSION)):
            refusal = WireError("unknown_loop", COMPILING).reply()
            return refusal | about(message) | {"compiling": True}
        key = route, frame
        self._hellos[key] = None if key in self._hellos else (route, message, as_json)
        if len(self._hellos) > _MOST_HELLOS:
            del self._hellos[next(iter(self._hellos))]
        return None

    def _status(self) -> Message:
        return {
            "type": "status",
            "compiling": True,
            "version": VERSION,
            "pid": os.getpid(),
            "uptime": monotonic() - self._started,
            "telemetry": self._telemetry,
            "load": 0.0,
            "overloaded": False,
            "loops": [],
            "tripped_away": [],
            "errors": {},
            "warnings": [COMPILING],
        }
