"""An operator's orders at work in one loop's ticks."""

import numpy as np

from controller_service.controller import Controller
from controller_service.service.orders import Orders
from controller_service.service.states import State
from protocol.arrays import Array
from protocol.messages import Message

# A rig asks for the law at least this often. Until then it would hold one from before the change.
_LAW_TICKS = 8
# A profile runs on through lost ticks, but waits out an outage that is longer than both of these.
_OUTAGE_S, _OUTAGE_TICKS = 10.0, 5
_WAITING_MODES = ("manual", "safe", "tripped")
# Times are rounded, so that adding up dt meets a step of the profile on its very tick.
_DECIMALS = 9


class Steering:
    """Used by the thread that computes the loop's ticks. New orders get a new one."""

    def __init__(self, orders: Orders, dt: float | None) -> None:
        self.orders = orders
        self._dt = dt or 1.0
        self._x_ref = orders.x_ref
        self._laws_due = _LAW_TICKS
        self._is_running = False

    def set_points(
        self, state: State, lost_ticks: int, look_ahead: int
    ) -> tuple[list[float] | None, Array | None]:
        """This tick's set-point and the coming ones: the operator's, else the rig's."""
        progress = self.orders.progress
        if progress is None:
            return (self._x_ref, None) if self._x_ref else (state.x_ref, state.x_ref_ahead)
        if self._is_running and lost_ticks <= max(_OUTAGE_S / self._dt, _OUTAGE_TICKS):
            progress.time = round(progress.time + lost_ticks * self._dt, _DECIMALS)
        left = max(0.0, progress.profile.duration - progress.time) / self._dt
        ticks = np.arange(1 + (int(min(look_ahead, left + 1)) if left else 0))
        rows = progress.profile.at((progress.time + ticks * self._dt).round(_DECIMALS))
        if (x_ref := rows[0].tolist()) != self._x_ref:
            self._x_ref, self._laws_due = x_ref, _LAW_TICKS
        return x_ref, rows[1:] if len(rows) > 1 else None

    def finish(self, reply: Message, controller: Controller, rig_holds: str | None) -> bool:
        """Tell the rig what it should know of the orders. True if it needs the law as well."""
        orders = self.orders
        if self._x_ref:
            reply["x_ref"] = self._x_ref
        if progress := orders.progress:
            has_ended = progress.time > progress.profile.duration
            self._is_running = not has_ended and controller.mode not in _WAITING_MODES
            if self._is_running:
                progress.time = round(progress.time + self._dt, _DECIMALS)
            reply["profile_time"] = progress.time
        if rig_holds not in (None, orders.revision):
            reply["orders"] = orders.as_dict()
        due, self._laws_due = self._laws_due > 0, max(0, self._laws_due - 1)
        return due
