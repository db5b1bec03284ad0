"""Internal: the state messages of a `Link`, and when they ask for the law."""

import math
from typing import Any

import numpy as np

from protocol.feedforward import loads, set_points_ahead
from protocol.messages import Message, vector
from protocol.settings import Settings

# The law is asked for on every tick while it may be changing fast, and otherwise this often.
_LAW_EVERY_TICKS = 8
_LAW_EVERY_S = 0.009
_UNSETTLED_TICKS = 30


class StateWriter:
    """What the controller has to be told is put into `news`, which rides on the next states."""

    def __init__(self, settings: Settings, news: Message) -> None:
        self._n, self._news = settings.n, news
        # The rig's own set-point, at the last state.
        self.x_ref: list[float] | None = None
        self._truth: Message | None = None
        self._episode = self._episode_began = 0
        self._law_tick, self._law_time = -1, -math.inf

    def follow(self, settings: Settings, tick: int) -> None:
        """Take on the settings in force, after this tick."""
        self._settings, self._horizon = settings, settings.horizon
        # A law that keeps soft limits is made anew on every tick.
        self._unsettled_ticks = math.inf if settings.has_soft_limits else _UNSETTLED_TICKS
        self.unsettle(tick)

    def tell(self) -> None:
        """For a new loop."""
        if self._truth is not None:
            self._news["truth"] = self._truth

    def unsettle(self, tick: int) -> None:
        self._unsettled_until = tick + self._unsettled_ticks

    def note_law(self, tick: int, now: float) -> None:
        self._law_tick, self._law_time = tick, now

    def start_episode(self, tick: int) -> None:
        self._episode, self._episode_began = self._episode + 1, tick

    def extras(self, d: Any, x_ref_ahead: Any, was_welcomed: bool) -> Message:
        extras: Message = {}
        if d is not None and np.size(np.array(d, object)):
            count = len(self._settings.d_scale)
            # Before the first welcome, the service's file may yet bring d_scale.
            extras["d"] = loads(d, count if count or was_welcomed else None)[:]
        rows = None if x_ref_ahead is None else set_points_ahead(x_ref_ahead, self._settings)
        if rows is not None:
            extras["x_ref_ahead"] = rows.tolist()
        return extras

    def write(self, tick: int, x: list[float], x_ref: Any, truth: Any, now: float) -> Message:
        state: Message = {"type": "state", "tick": tick, "x": x}
        if x_ref is not None:
            if type(x_ref) is not list and isinstance(x_ref, float | int | np.number):
                x_ref = [x_ref] * self._n
            x_ref = state["x_ref"] = vector("x_ref", x_ref, self._n)[:]
        if x_ref != self.x_ref:
            # The set-point is part of the law.
            self.x_ref = x_ref
            self._news["law"] = True
        if truth is not None:
            self._truth = self._news["truth"] = {k: np.asarray(truth[k]).tolist() for k in "AB"}
        if (
            tick - self._law_tick >= _LAW_EVERY_TICKS
            or now - self._law_time >= _LAW_EVERY_S
            or tick <= self._unsettled_until
        ):
            state["law"] = True
        if self._episode:
            state["episode"] = self._episode
        if self._horizon:
            state["episode_tick"] = (tick - self._episode_began) % self._horizon
        return state
