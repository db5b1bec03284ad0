"""What an operator has set for one plant, and which stands until they take it back."""

import math
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from controller_service.controller import Controller
from controller_service.service.leeway import Leeway
from protocol.arrays import Array, as_array
from protocol.errors import InputError
from protocol.input_limits import MAX_MAGNITUDE
from protocol.messages import Message
from protocol.profile import Profile
from protocol.quantities import quantity
from protocol.settings import Settings


@dataclass(eq=False)
class Progress:
    """A profile under way. `time` is that of the loop's next tick."""

    profile: Profile
    time: float = 0.0


@dataclass(frozen=True, eq=False)
class Orders:
    """`settings` are the operator's changes. `revision` is empty if there has never been any."""

    revision: str = ""
    x_ref: list[float] | None = None
    progress: Progress | None = None
    manual: list[float] | None = None
    frozen: bool = False
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def stand(self) -> bool:
        return bool(self.x_ref or self.progress or self.manual or self.frozen or self.settings)

    def revised(self, **changes: Any) -> "Orders":
        return replace(self, revision=secrets.token_hex(6), **changes)

    def set_point(self) -> list[float] | None:
        if self.progress is None:
            return self.x_ref
        return self.progress.profile.at(np.array([self.progress.time]))[0].tolist()

    def summary(self) -> Message:
        """As status and the replies to an operator have them."""
        profile = None
        if progress := self.progress:
            whole = progress.profile
            profile = {"time": progress.time, "duration": whole.duration, "points": len(whole.time)}
        return self._plain() | {"x_ref": self.set_point(), "profile": profile}

    def as_dict(self) -> Message:
        """As the state folder and a rig's copy have them."""
        stored = self._plain() | {"revision": self.revision}
        if progress := self.progress:
            stored |= {"profile": progress.profile.as_dict(), "profile_time": progress.time}
        return stored

    @classmethod
    def read(cls, stored: Any) -> "Orders":
        """From `as_dict`. Raises InputError for anything else."""
        try:
            x_ref, manual = (
                None if stored[key] is None else as_array(key, stored[key]).ravel().tolist()
                for key in ("x_ref", "manual")
            )
            progress = None
            if stored.get("profile") is not None:
                time = as_array("profile_time", stored["profile_time"]).item()
                progress = Progress(Profile.parse(stored["profile"]), max(time, 0.0))
            settings = {str(name): value for name, value in stored["settings"].items()}
            revision = str(stored["revision"])[:64] or "0"
            return cls(revision, x_ref, progress, manual, stored["frozen"] is True, settings)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(f"the operator's orders are damaged: {error!r}") from None

    def fitted(self, leeway: Leeway, warn: Callable[[str], object]) -> tuple["Orders", Settings]:
        """As far as they fit a rig that may have come back otherwise, and its settings then."""
        kept, settings = leeway.fit(self.settings, warn)
        changes: dict[str, Any] = {} if kept == self.settings else {"settings": kept}
        if len(self.set_point() or range(settings.n)) != settings.n:
            warn("the operator's set-point was for another number of states, and has ended")
            changes |= {"x_ref": None, "progress": None}
        elif misfit := self.outside_box(settings):
            warn(misfit)
        if self.manual and (manual := nearest_input(self.manual, settings)) != self.manual:
            warn("the operator's manual input does not fit the limits now, and was moved")
            changes["manual"] = manual
        return self.revised(**changes) if changes else self, settings

    def outside_box(self, settings: Settings) -> str | None:
        """A warning, if the set-point or what is left of the profile lies outside the box."""
        if (x_ref := self.set_point()) is None or len(x_ref) != settings.n:
            return None
        what, rows = "set-point", np.array([x_ref])
        if progress := self.progress:
            coming = progress.profile.x_ref[progress.profile.time > progress.time]
            what, rows = "profile", np.vstack([rows, coming])
        try:
            within_limits(f"the operator's {what}", rows, "x", settings)
        except InputError as error:
            return f"{error}, so the aim is a point inside the box"
        return None

    def impose(self, controller: Controller) -> None:
        """Bring a controller's learning and its manual input into line."""
        if controller.frozen != self.frozen:
            (controller.freeze if self.frozen else controller.learn)()
        if self.manual is not None or controller.manual is not None:
            controller.set_manual(self.manual)

    def _plain(self) -> Message:
        parts = {"x_ref": self.x_ref, "manual": self.manual, "frozen": self.frozen}
        return parts | {"settings": dict(self.settings)}


def nearest_input(u: list[float], settings: Settings) -> list[float]:
    """Within the limits. A plant that was in hand stays so, at u_safe if its inputs are others."""
    if len(u) != settings.m:
        return settings.u_safe.tolist()
    return np.clip(u, settings.u_min, settings.u_max).tolist()


def within_limits(what: str, rows: Array, letter: str, settings: Settings) -> Array:
    """`rows` of set-points or inputs, if all are numbers between the limits. Else InputError."""
    parts = (getattr(settings, f"{letter}_{part}") for part in ("names", "units", "min", "max"))
    for i, (name, unit, low, high) in enumerate(zip(*parts, strict=True)):
        if not (np.abs(rows[:, i]) < MAX_MAGNITUDE).all():
            raise InputError(f"{what} must be a finite number for {name}")
        if letter == "x" and settings.x_free[i]:
            continue
        values = rows[:, i]
        if letter == "x" and math.isfinite(settings.x_period[i]) and math.isfinite(low):
            values = low + (values - low) % settings.x_period[i]
        for beyond, side, end, limit in (
            (values < low, "below", "min", low),
            (values > high, "above", "max", high),
        ):
            if beyond.any():
                raise InputError(
                    f"{what}: {name} = {quantity(rows[beyond, i][0], unit, 10)} is {side} "
                    f"{letter}_{end} = {quantity(limit, unit, 10)}"
                )
    return rows
