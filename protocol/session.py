"""Internal: a link's standing with the controller: hello, welcome, refusal and bye."""

import math
import secrets
from collections.abc import Callable, Mapping
from typing import Any

from protocol.channel import Channel
from protocol.codec import decode, encode
from protocol.errors import InputError, LimitError, SettingsError
from protocol.limits import narrowed
from protocol.messages import PATIENT_SESSION, VERSION, Message, WireError, plant_name
from protocol.settings import MAX_SENSITIVITY, Settings

_HELLO_AGAIN_S = 0.25
_REFUSED_AGAIN_S = 2.0
_BYE_S = 0.2
# A controller that no longer says that it is compiling may have been stopped.
_COMPILING_HOLDS_S = 2.0
# These are only for people, so a controller of release 0.1 is greeted without them.
_LABELS = ("x_names", "x_units", "u_names", "u_units")


class Session:
    """Gets a loop from the controller, and gets it back when the controller has forgotten it."""

    def __init__(self, plant: str, values: Mapping[str, Any], clock: Callable[[], float]) -> None:
        self.plant = plant_name(plant)
        self.settings = self._asked = Settings.parse(values)
        self.loop: Any = None
        self.resumed = False
        self.superseded = False
        # A loop welcomes its rig again when an operator has changed its settings.
        self.welcomes = self.loops = 0
        self._retuned_loop: Any = None
        self.refusal: InputError | None = None
        # What the controller had to say at the last welcome.
        self.warnings: list[str] = []
        self._clock = clock
        self._next_hello = self._compiling_until = -math.inf
        self._in_force: Any = None
        # Only what the user gave is sent, so that the service's own file can fill in the rest.
        given = {k: v for k, v in self._asked.as_dict().items() if values.get(k) is not None}
        # The token tells the service that a repeated hello is not a second rig taking over.
        token = PATIENT_SESSION + secrets.token_hex(8)
        hello = {"type": "hello", "version": VERSION, "plant": plant, "session": token}
        self._hello = hello | given
        # What an older controller need not be told. `Settings.as_dict` states even the default.
        self._spare: list[tuple[str, ...]] = [_LABELS]
        if self._asked.max_sensitivity == MAX_SENSITIVITY:
            self._spare.append(("max_sensitivity",))

    @property
    def compiling(self) -> bool:
        return self.loop is None and self._clock() < self._compiling_until

    def greet(self, channel: Channel, deadline: float) -> bool:
        """Say hello as often as it takes until `deadline`. True once there is a loop."""
        while self.loop is None and not self.superseded:
            if self._clock() >= self._next_hello:
                if not (channel.wait_connected(deadline) and channel.send(encode(self._hello))):
                    break
                self._next_hello = self._clock() + _HELLO_AGAIN_S
                self.refusal = None
            until = -math.inf if self.refusal else min(deadline, self._next_hello)
            frame = channel.receive(until)
            if frame is not None:
                self.hear(read(frame))
            if self._clock() >= deadline or (frame is None and self._clock() < self._next_hello):
                break
        return self.loop is not None

    def hear(self, reply: Message) -> None:
        """Act on a reply that is not a control message."""
        code = reply.get("code")
        told = reply.get("compiling") is True
        self._compiling_until = self._clock() + _COMPILING_HOLDS_S if told else -math.inf
        if reply.get("type") == "welcome":
            if self.loop is None and not self.superseded:
                self._accept(reply)
        elif code == "superseded" and reply.get("loop", self.loop) == self.loop:
            # Another hello would take the loop back, and the two rigs would fight for ever.
            self.loop = None
            self.superseded = True
            self._refuse(InputError(f"another rig has taken over the name {self.plant!r}"))
        elif self.loop is None:
            if code in ("bad_settings", "bad_version", "over_limit", "forbidden"):
                kind = LimitError if code == "over_limit" else SettingsError
                why = str(reply.get("message"))
                for names in self._spare:
                    if any(why.startswith(f"unknown setting {name!r}") for name in names):
                        for name in self._hello.keys() & names:
                            del self._hello[name]
                            self._next_hello = -math.inf
                        return
                if why.startswith(("unknown setting", "unknown part of model")):
                    # This link has checked the name, so the suggested spelling would mislead.
                    why = f"{why.partition(';')[0]}; it runs an older release of ofuctl"
                self._refuse(kind(f"the controller refused the settings: {why}"))
        elif code == "unknown_loop" and reply.get("loop", self.loop) == self.loop:
            self.loop, self._retuned_loop = None, self.loop if "retuned" in reply else None
            self._next_hello = -math.inf

    def leave(self, channel: Channel) -> None:
        """Say bye, and give it a moment to arrive."""
        if self.loop is not None and channel.send(encode({"type": "bye", "loop": self.loop})):
            deadline = self._clock() + _BYE_S
            while (frame := channel.receive(deadline)) is not None:
                if read(frame).get("type") == "bye" or self._clock() >= deadline:
                    break
        self.loop = None

    def _accept(self, welcome: Message) -> None:
        in_force = welcome.get("settings")
        if isinstance(in_force, dict) and "block_model" in welcome:
            in_force = in_force | {"model": welcome["block_model"]}
        if in_force != self._in_force and isinstance(in_force, dict):
            # A newer controller may know settings that this link does not.
            known = {k: v for k, v in in_force.items() if k in Settings.model_fields}
            known = {k: v for k, v in known.items() if v is not None}
            shape = {"n": self._asked.n, "m": self._asked.m}
            try:
                self.settings = narrowed(self._asked.as_dict() | known | shape, self._asked)
            except InputError as error:
                self._refuse(SettingsError(f"the controller's settings do not fit: {error}"))
                return
            self._in_force = in_force
        self.loop = welcome.get("loop")
        self.loops += self.loop != self._retuned_loop
        self._retuned_loop = None
        self.resumed = welcome.get("resumed") is True
        warnings = welcome.get("warnings")
        self.warnings = list(map(str, warnings)) if isinstance(warnings, list) else []
        self.refusal = None
        self.welcomes += 1

    def _refuse(self, refusal: InputError) -> None:
        self.refusal = refusal
        self._next_hello = self._clock() + _REFUSED_AGAIN_S


def read(frame: bytes) -> Message:
    """The reply in `frame`; an unreadable one counts as an error that says nothing more."""
    try:
        return decode(frame)[0]
    except WireError as error:
        return error.reply()
