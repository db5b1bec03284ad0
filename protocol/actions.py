"""Internal: what an operator has done, and what stands of it, in words."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from protocol.messages import Message
from protocol.quantities import quantities, quantity

if TYPE_CHECKING:
    from protocol.settings import Settings

_PLAIN = {
    "release": "the set-point is the rig's again",
    "auto": "automatic control",
    "forget": "forgot what it had learned",
    "freeze": "learning frozen",
    "learn": "learning goes on",
    "stop": "stop",
    "reset": "reset",
}
_LONGEST_VALUE = 60


def in_words(do: Message, settings: "Settings | Mapping[str, Any] | None" = None) -> str:
    """`settings` give the names, the units and dt. A loop's status will do for them."""
    about = dict(settings or {})
    texts = [f"{name} = {_value(value)}" for name, value in (do.get("settings") or {}).items()]
    if do.get("profile"):
        texts.append(_profile(outline(do)["profile"], "s" if about.get("dt", 1) else "ticks"))
    elif do.get("x_ref") is not None:
        texts.append(f"set-point {_signals(do['x_ref'], 'x', about)}")
    if do.get("manual") is not None:
        texts.append(f"manual at {_signals(do['manual'], 'u', about)}")
    return "; ".join(texts + [text for key, text in _PLAIN.items() if do.get(key)])


def standing(orders: Message | None, loop: Message | None = None) -> str:
    """For `operator` in a loop's status. Empty if nothing stands."""
    orders = orders or {}
    return in_words(orders | {"freeze": orders.get("frozen")}, loop)


def outline(do: Message) -> Message:
    """The action with the length of its profile in place of the table."""
    if "x_ref" not in (profile := do.get("profile") or {}):
        return do
    return do | {"profile": {"duration": profile["time"][-1], "points": len(profile["time"])}}


def _profile(profile: Message, unit: str) -> str:
    whole = quantity(profile["duration"], unit)
    if "time" not in profile:
        return f"a profile of {profile['points']} points over {whole}"
    if profile["time"] > profile["duration"]:
        return "the profile has ended, and its last set-point holds"
    return f"profile at {quantity(profile['time'], digits=4)} of {whole}"


def _signals(values: list[float], letter: str, about: Message) -> str:
    names = about.get(f"{letter}_names") or [f"{letter}{i + 1}" for i in range(len(values))]
    return quantities(values, names, about.get(f"{letter}_units") or [""] * len(values))


def _value(value: Any) -> str:
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, float):
        return quantity(value)
    text = "default" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."
