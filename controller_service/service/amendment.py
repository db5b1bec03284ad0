"""Checking a `set` message whole, and working out all that follows from it. Nothing is changed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from controller_service.service.leeway import Leeway, check_name
from controller_service.service.orders import Orders, Progress, nearest_input, within_limits
from protocol.arrays import Array
from protocol.box import Box
from protocol.errors import InputError
from protocol.messages import Message, shown, vector
from protocol.profile import Profile
from protocol.settings import Settings
from protocol.validation import unknown_name

_ENVELOPE = ("type", "plant", "source")
_FLAGS = ("release", "auto", "freeze", "learn", "forget")
_VALUES = ("x_ref", "profile", "manual", "settings")
_OPPOSITES = (
    *(("x_ref", "profile"), ("x_ref", "release"), ("profile", "release")),
    *(("manual", "auto"), ("freeze", "learn")),
)


@dataclass
class Amendment:
    """`orders` and `settings` are those from now on. `do` is the action, as checked."""

    orders: Orders
    settings: Settings | None
    do: Message
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Situation:
    """What is known of a plant. One that is away has its orders, and perhaps its `leeway`."""

    orders: Orders
    leeway: Leeway | None
    settings: Settings | None = None
    x: list[float] | None = None
    u: list[float] | None = None


def wishes_of(message: Message) -> Message:
    """What a `set` message asks for. Raises InputError if that is nothing, or a contradiction."""
    for key in message.keys() - {*_ENVELOPE, *_FLAGS, *_VALUES}:
        if key in Settings.model_fields:
            raise InputError(f"{key} belongs under the key settings")
        raise InputError(unknown_name("key of set", key, (*_VALUES, *_FLAGS)))
    wishes = {
        key: value
        for key, value in message.items()
        if key not in _ENVELOPE and value is not False and value not in (None, [], {})
    }
    for key in _FLAGS:
        if wishes.get(key, True) is not True:
            raise InputError(f"{key} must be true or false, not {shown(wishes[key])}")
    if not isinstance(wishes.get("settings", {}), dict):
        raise InputError(f"settings must be a map, not {shown(wishes['settings'])}")
    for one, other in _OPPOSITES:
        if one in wishes and other in wishes:
            raise InputError(f"{one} and {other} contradict each other; give one of them")
    if not wishes:
        raise InputError(
            f"nothing to set for the plant {shown(message.get('plant'))}; "
            f"give one of {', '.join((*_VALUES, *_FLAGS))}"
        )
    return wishes


def amend(wishes: Message, now: Situation) -> Amendment:
    """Raises InputError, naming the first thing that is wrong."""
    asked = wishes.get("settings", {})
    for name in asked:
        check_name(name)
    changes = {k: v for k, v in {**now.orders.settings, **asked}.items() if v is not None}
    new: dict[str, Any] = {"settings": changes}
    if "release" in wishes:
        new |= {"x_ref": None, "progress": None}
    if "auto" in wishes:
        new["manual"] = None
    if "freeze" in wishes or "learn" in wishes:
        new["frozen"] = "freeze" in wishes
    do: Message = {key: True for key in _FLAGS if key in wishes}
    if now.leeway is None:
        if wishes.keys() & {"x_ref", "profile", "manual"} or asked.keys() & changes.keys():
            raise InputError(
                "the rig has not been here since the controller started, so no value can be "
                "checked; until it is back, what was set can only be taken back"
            )
        return Amendment(
            now.orders.revised(**new), None, do | ({"settings": asked} if asked else {})
        )

    before = now.settings or now.leeway.settings(now.orders.settings)
    settings, warnings = now.leeway.settings(changes) if asked else before, []
    if asked:
        do["settings"] = _differences(before, settings, asked)
        if now.x and (breach := Box(settings).breach(now.x)):
            warnings.append(f"{breach.named(settings).signal} is outside the box, so it will trip")
    if "x_ref" in wishes:
        x_ref = within_limits(
            "x_ref", np.array([_set_point(wishes["x_ref"], settings)]), "x", settings
        )
        new |= {"x_ref": x_ref[0].tolist(), "progress": None}
        do["x_ref"] = new["x_ref"]
    if "profile" in wishes:
        profile = _profile(wishes["profile"], settings)
        new |= {"x_ref": None, "progress": Progress(profile)}
        do["profile"] = profile.as_dict()
        if settings.dt is None and not wishes["profile"].get("ticks"):
            warnings.append("the loop has no dt, so each second of the profile is one tick")
    if "manual" in wishes:
        new["manual"] = do["manual"] = _manual(wishes["manual"], now, settings)
    elif (manual := new.get("manual", now.orders.manual)) is not None:
        if (inside := nearest_input(manual, settings)) != manual:
            new["manual"] = do["manual"] = inside
            warnings.append("the manual input lay beyond the new limits, and was moved to them")
        if "x_ref" in do or "profile" in do:
            warnings.append("the loop is in manual, so this takes effect with auto")
    orders = now.orders.revised(**new)
    # Not refused: a tighter box protects the plant, whatever was set before.
    if asked and (misfit := orders.outside_box(settings)):
        warnings.append(misfit)
    return Amendment(orders, settings, do, warnings)


def _differences(old: Settings, new: Settings, asked: Message) -> Message:
    before, after = old.as_dict(), new.as_dict()
    names = [*asked, *(name for name in after if after[name] != before[name])]
    return {name: after[name] for name in names}


def _set_point(value: Any, settings: Settings) -> Array:
    x_ref = np.array(vector("x_ref", value, settings.n))
    return np.where(settings.x_free & np.isnan(x_ref), 0.0, x_ref)


def _profile(table: Any, settings: Settings) -> Profile:
    steered = np.flatnonzero(~settings.x_free)
    profile = Profile.parse(table, settings.x_names, settings.dt)
    if profile.x_ref.shape[1] == len(steered) < settings.n:
        profile = Profile.parse(table, [settings.x_names[i] for i in steered], settings.dt)
        rows = np.zeros((len(profile.time), settings.n))
        rows[:, steered] = profile.x_ref
        profile = Profile(profile.time, rows)
    if (columns := profile.x_ref.shape[1]) != settings.n:
        raise InputError(
            f"the profile has {columns} column(s) of set-points, and the plant has "
            f"{settings.n}: {', '.join(settings.x_names)}"
        )
    within_limits("the profile's set-point", profile.x_ref, "x", settings)
    return profile


def _manual(value: Any, now: Situation, settings: Settings) -> list[float]:
    if value is True:
        # A rig that is away has been left at u_safe.
        held = settings.first_input if now.settings else settings.u_safe
        return nearest_input(now.u or held.tolist(), settings)
    u = np.array([vector("manual", value, settings.m)])
    return within_limits("manual", u, "u", settings)[0].tolist()
