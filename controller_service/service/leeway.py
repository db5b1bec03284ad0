"""How far an operator may change a running loop's settings."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from controller_service.service.config import stricter
from protocol.errors import InputError, SettingsError
from protocol.limits import AT_START, TIGHTER, start_within
from protocol.settings import LIVE, Settings
from protocol.validation import unknown_name

# What a stop does is settled before the loop starts, and a rig's own fail-safe relies on it.
_CHANGEABLE = tuple(name for name in LIVE if name != "u_safe")
# Unless they were stated, these follow from other settings, as they would at a start.
_DERIVED = ("Q", "R", "x_scale")
# These protect the hardware, so the rig's word binds as well as the file's.
_RIG_BINDS = TIGHTER | {"u_dwell": np.maximum}


class Leeway:
    """`base` is what the hello and the service's file gave, and `own` is the file's part."""

    def __init__(self, base: Settings, hello: Mapping[str, Any], own: Mapping[str, Any]) -> None:
        self.base, self._own = base, own
        self._derived = [k for k in _DERIVED if k not in own and hello.get(k) in (None, [])]

    def settings(self, changes: Mapping[str, Any]) -> Settings:
        """The settings in force under `changes`. Raises SettingsError."""
        if not changes:
            return self.base
        for name in changes:
            check_name(name)
        try:
            json.dumps(changes)
        except (TypeError, RecursionError):
            raise SettingsError("a setting must hold numbers, text, or true or false") from None
        base = self.base.as_dict()
        values = base | dict.fromkeys((*self._derived, *AT_START)) | dict(changes)
        settings = Settings.parse(values)
        asked = settings.as_dict()
        shape = {"n": settings.n, "m": settings.m}
        for whose, bounds in (("the service's file", self._own), ("the rig", self._rigs(base))):
            for name, held in stricter(bounds, changes, shape, _RIG_BINDS).items():
                if Settings.parse(shape | {name: held}).as_dict()[name] != asked[name]:
                    raise SettingsError(
                        f"{name} = {_text(changes[name])} would widen a limit: "
                        f"{whose} has {name} = {_text(bounds[name])}"
                    )
        return Settings.parse(values | start_within(self.base, settings.u_min, settings.u_max))

    def fit(
        self, changes: Mapping[str, Any], warn: Callable[[str], object]
    ) -> tuple[Mapping[str, Any], Settings]:
        """Those of earlier `changes` that can still hold, and the settings under them."""
        try:
            return changes, self.settings(changes)
        except InputError:
            kept: dict[str, Any] = {}
        for name, value in changes.items():
            try:
                # Entry by entry, the operator's limit still holds where it is the tighter.
                shape = {"n": self.base.n, "m": self.base.m}
                rigs = self._rigs(self.base.as_dict())
                held = {name: value} | stricter(rigs, {name: value}, shape, _RIG_BINDS)
                self.settings(kept | held)
                kept |= held
            except InputError as error:
                warn(f"the operator's {name} no longer holds: {error}")
        return kept, self.settings(kept)

    @staticmethod
    def _rigs(base: Mapping[str, Any]) -> dict[str, Any]:
        return {name: base[name] for name in _RIG_BINDS if base[name] is not None}


def check_name(name: Any) -> None:
    if name in ("x_ref", "manual"):
        raise SettingsError(f"{name} is not a setting; give it as --{name.replace('_', '-')}")
    if name not in Settings.model_fields:
        raise SettingsError(unknown_name("setting", name, _CHANGEABLE))
    if name not in _CHANGEABLE:
        raise SettingsError(
            f"{name} cannot change while the loop runs; these can: {', '.join(_CHANGEABLE)}"
        )


def _text(value: Any) -> str:
    """Alike for 100, 100.0 and [100.0], since two values are shown side by side."""
    if isinstance(value, list):
        entries = ", ".join(map(_text, value))
        return (entries if len(value) == 1 else f"[{entries}]")[:100]
    return str(value).removesuffix(".0")[:100]
