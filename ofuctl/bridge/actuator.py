"""What was sent to a device's inputs, what it says that it holds, and what may be sent next."""

import numpy as np
from numpy.typing import NDArray

from ofuctl.bridge.grid import Grid
from protocol.arrays import Array
from protocol.settings import Settings

# How far, as a share of the range, a command may run ahead of a device that does not follow it.
_LONGEST_LEAD = 0.2
_ROUNDING = 1e-9


class Actuator:
    """`sent` is the last command, and `in_force` the same unless the device reports another."""

    def __init__(self, grid: Grid, limits: Settings, reports_lag: NDArray[np.bool_]) -> None:
        self._grid, self._reports_lag = grid, reports_lag
        self._own_steps = limits
        self._unchanged_ticks = np.full(limits.m, np.inf)
        self.keep_to(limits)
        self.sent = self.in_force = self._sent_before = limits.u_safe

    def keep_to(self, limits: Settings) -> None:
        """The rig's own u_step stands, even if a narrower u_min would count it from elsewhere."""
        self.limits, self._values = limits, self._grid.stepped(limits).stepped(self._own_steps)

    def check(self) -> None:
        """Raise ValueError if the limits cannot be kept."""
        limits = self.limits
        self._grid.check(limits)
        if not self.same(self.at_once(limits.u_safe), limits.u_safe).all():
            raise ValueError("u_safe is not one of the steps that u_step gives the rig")

    @property
    def rested(self) -> NDArray[np.bool_]:
        """Per input, whether u_dwell allows a change in this tick."""
        waited = (self._unchanged_ticks + 1) * (self.limits.dt or 1)
        return waited >= self.limits.u_dwell * (1 - _ROUNDING)

    @property
    def differs(self) -> bool:
        return bool((self.sent != self.in_force).any())

    def start_from(self, u: Array) -> None:
        """Something else has set the input."""
        self.sent = self.in_force = self._sent_before = u

    def wrote(self, command: Array, acknowledged: Array) -> None:
        """`acknowledged` is NaN for an input whose device did not take the command."""
        failed = np.isnan(acknowledged)
        held = np.where(self.same(acknowledged, command), command, acknowledged)
        changed = ~failed & (command != self.sent)
        self._unchanged_ticks = np.where(changed, 0, self._unchanged_ticks + 1)
        self._sent_before = np.where(failed, self._sent_before, self.sent)
        self.sent = np.where(failed, self.sent, command)
        self.in_force = np.where(failed, self.in_force, held)

    def reported(self, u: Array) -> None:
        """`u` is NaN for an input that is not reported."""
        same = self.same(u, self.sent) | (self.same(u, self._sent_before) & self._reports_lag)
        self.in_force = np.where(same, self.sent, np.where(np.isnan(u), self.in_force, u))

    def toward(self, target: Array) -> Array:
        """The command one tick nearer to `target`."""
        return self._rounded(target, self.sent, self.sent)

    def toward_safe(self) -> Array:
        """Counted from the command, unless the device is ahead, so that it always arrives."""
        u_safe = self.limits.u_safe
        ahead = np.abs(self.in_force - u_safe) < np.abs(self.sent - u_safe)
        start = np.where(ahead, self.in_force, self.sent)
        return self._rounded(u_safe, start, start)

    def at_once(self, u: Array) -> Array:
        return self._values.nearest(u, self.limits.u_min, self.limits.u_max)

    def following(self, u: Array) -> Array:
        """The command for the controller's u, which keeps within du_max of `in_force`.

        A device with coarse steps or a dead zone would hold that u back for ever. So while u is as
        far from `in_force` as du_max allows, the command goes on from the last one.
        """
        limits, held = self.limits, self.in_force
        if self.differs:
            lead = np.maximum(limits.du_max, _LONGEST_LEAD * (limits.u_max - limits.u_min))
            lowest = np.maximum(self.sent - limits.du_max, np.minimum(held - lead, limits.u_safe))
            highest = np.minimum(self.sent + limits.du_max, np.maximum(held + lead, limits.u_safe))
            # A device that has fallen far back, as after a restart, is ramped up afresh.
            fell = np.abs(self.sent - held) > lead * (1 + _ROUNDING)
            fell &= np.abs(held - limits.u_safe) < np.abs(self.sent - limits.u_safe)
            pinned = ~fell & (np.abs(u - held) >= limits.du_max * (1 - _ROUNDING))
            u = np.where(pinned, np.where(u < held, np.fmin(u, lowest), np.fmax(u, highest)), u)
        return self._rounded(u, np.minimum(self.sent, held), np.maximum(self.sent, held))

    def _rounded(self, u: Array, lowest_start: Array, highest_start: Array) -> Array:
        """On the grid, and rounded so as to pass neither du_max nor the range."""
        limits = self.limits
        low = np.clip(lowest_start - limits.du_max, limits.u_min, limits.u_max)
        high = np.clip(highest_start + limits.du_max, limits.u_min, limits.u_max)
        return self.at_once(self._values.nearest(u, low, high))

    def same(self, report: Array, command: Array) -> NDArray[np.bool_]:
        return self._grid.same(report, command, self.limits.u_max - self.limits.u_min)
