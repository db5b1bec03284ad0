"""A device with its set-points, and the choice of who drives it."""

import math
import time
from contextlib import suppress
from typing import Literal

import numpy as np

from ofuctl.bridge.actuator import Actuator
from ofuctl.bridge.config import BridgeConfig, Steps
from ofuctl.bridge.device import Device
from protocol.arrays import Array
from protocol.errors import RunError
from protocol.link import Link
from protocol.runner.plant import Plant, PlantFault

Driver = Literal["controller", "shadow", "steps"]

# How far beyond its range, as a share of it, an input may be reported.
_MARGIN = 1.0


class Rig(Plant):
    """The controller learns throughout, but drives only from `take_over` seconds on.

    Until then, under "shadow" something else drives and nothing at all is written, and under
    "steps" the config's test signal drives.
    """

    def __init__(
        self,
        device: Device,
        link: Link,
        config: BridgeConfig,
        driver: Driver,
        take_over: float = math.inf,
    ) -> None:
        self.driver = driver
        self.seconds = 0.0
        table = self._table = config.device
        self.actuator = Actuator(table.grid(config.settings.m), link.settings, table.reports_lag)
        self.write_failed = False
        #: The input last sent and another that the device held instead, if this tick found one.
        self.overridden: tuple[Array, Array] | None = None
        self.overridden_ticks = 0
        #: An input that the device reported in this tick, too far out of range to be believed.
        self.doubted: Array | None = None
        self._report: Array | None = None
        low, high = config.settings.u_min, config.settings.u_max
        self._believable = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        self._device, self._link, self._take_over = device, link, take_over
        self._has_written = self._silent = False
        self._checked = config.settings
        self._set_points = list(config.set_points)
        self._signal = config.steps and _StepSignal(config.steps, link.settings.seed)
        self._started: float | None = None

    def read(self) -> Array:
        self._started = self._started or time.monotonic()
        self.seconds = time.monotonic() - self._started
        while self._set_points and self._set_points[0][0] <= self.seconds:
            self.x_ref = self._set_points.pop(0)[1]
        device, actuator = self._device, self.actuator
        device.with_inputs, device.reads_back = self.driver == "shadow", True
        self.overridden = self._report = self.doubted = None
        was_silent, self._silent = self._silent, True
        x = device.read()
        self._silent = False
        if self.driver == "shadow":
            if device.u_read is None:
                raise PlantFault("the device reports an input that is not a number")
            actuator.start_from(device.u_read)
            return x
        if device.u_read is not None and self._has_written:
            self._hear(device.u_read, was_away=was_silent or self.write_failed)
        if actuator.differs:
            self.overridden = actuator.sent, actuator.in_force
            self.overridden_ticks += 1
        return x

    def in_force(self) -> Array | None:
        """After `read`, the input that has driven the rig; None leaves it to the last `write`."""
        return None if self._report is None else self.actuator.in_force

    def write(self, u: Array) -> Array:
        # Taking over a rig that the controller cannot serve would only send it to u_safe.
        if self.seconds >= self._take_over and self._link.answered and self._link.mode == "normal":
            self.driver = "controller"
        if self.driver != "shadow":
            self._follow_limits()
            self._send(self._command(u))
        return self.actuator.in_force

    def idle(self) -> None:
        """Before the first tick: a run that was killed may have left any input in force."""
        if self.driver != "shadow":
            with suppress(PlantFault):
                self._send(self.actuator.at_once(self._link.u_safe))

    def stop(self, u_safe: Array) -> None:
        if self.driver != "shadow":
            self.actuator.limits = self._link.settings
            command = self.actuator.at_once(u_safe)
            self._device.stop(command)
            self.actuator.start_from(command)

    def _hear(self, report: Array, was_away: bool) -> None:
        # du_max counts from a report, so a wild one would drag the input to a limit.
        if ((report < self._believable[0]) | (report > self._believable[1])).any():
            self.doubted = report
            return
        self._report = report
        self.actuator.reported(report)
        if was_away:
            # Its watchdog may have moved the input meanwhile, as it should.
            self.actuator.start_from(self.actuator.in_force)

    def _command(self, u: Array) -> Array:
        actuator, mode = self.actuator, self._link.mode
        # While the device was away, its watchdog will have acted, and a ramp would undo that.
        unknown = self.write_failed and self._report is None
        if mode == "tripped" or (mode == "safe" and unknown):
            return actuator.at_once(self._link.u_safe)
        if mode == "safe":
            return actuator.toward_safe()
        if self.driver == "steps" and self._signal:
            return actuator.toward(self._signal.at(self.seconds))
        return actuator.following(u)

    def _send(self, command: Array) -> None:
        self.write_failed = self._has_written = True
        self.actuator.wrote(command, self._device.write(command))
        self.write_failed = False

    def _follow_limits(self) -> None:
        """The service's own file may narrow the limits, at each welcome."""
        if self._checked is not (limits := self._link.settings):
            self._checked = self.actuator.limits = limits
            try:
                self._table.check_steps(limits)
            except ValueError as error:
                raise RunError(f"with the controller's limits, {error}") from None


class _StepSignal:
    """Each input switches at its own random times, so that their effects can be told apart."""

    def __init__(self, steps: Steps, seed: int) -> None:
        self._steps = steps
        self._random = np.random.default_rng(seed)
        self._high = np.arange(len(steps.low)) % 2 == 1
        self._until = np.zeros(len(steps.low))

    def at(self, seconds: float) -> Array:
        due = self._until <= seconds
        self._high ^= due
        self._until[due] = seconds + self._steps.hold * self._random.uniform(0.5, 1.5, due.sum())
        return np.where(self._high, self._steps.high, self._steps.low)
