"""The devices with their set-points, and the choice of who drives them."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

import numpy as np

from ofuctl.bridge.actuator import Actuator
from ofuctl.bridge.config import BridgeConfig
from ofuctl.bridge.device_set import DeviceSet, WriteFailed
from ofuctl.bridge.labels import amounts, input_label
from ofuctl.bridge.schedule import Schedule
from ofuctl.bridge.step_signal import StepSignal
from ofuctl.bridge.wiring import grid_of
from protocol.arrays import Array
from protocol.errors import RunError
from protocol.link import Link
from protocol.platform import monotonic
from protocol.runner.plant import Plant, PlantFault

Driver = Literal["controller", "shadow", "steps"]

# How far beyond its range, as a share of it, an input may be reported.
_MARGIN = 1.0


class Rig(Plant):
    """The controller learns throughout, but drives only from `take_over` seconds on.

    Until then, under "shadow" something else drives and nothing at all is written, and under
    "steps" the config's test signal drives, except while an operator has the input in hand.
    """

    def __init__(
        self,
        devices: DeviceSet,
        link: Link,
        config: BridgeConfig,
        driver: Driver,
        take_over: float = math.inf,
    ) -> None:
        self.driver = driver
        self.seconds = 0.0
        lags = np.array([d.table.reports_lag for d in config.devices for _ in range(d.part.m)])
        self.actuator = Actuator(grid_of(config.devices), config.settings, lags)
        self.actuator.keep_to(link.settings)
        self.actuator.start_from(link.u_safe)
        #: Whether an operator's input stood when the controller last said.
        self.manual = False
        self.write_failed = False
        #: The input last sent and another that the device held instead, if this tick found one.
        self.overridden: tuple[Array, Array] | None = None
        self.overridden_ticks = 0
        #: An input that the device reported in this tick, too far out of range to be believed.
        self.doubted: Array | None = None
        self._report: Array | None = None
        low, high = config.settings.u_min, config.settings.u_max
        self._believable = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        self._devices, self._link, self._take_over = devices, link, take_over
        self._has_written = self._silent = False
        self._checked = config.settings
        self._schedule = Schedule(config.set_points, config.dt)
        self._signal = config.steps and StepSignal(config.steps, link.settings.seed)
        self._started: float | None = None

    def find_start(self, say: Callable[[str], object]) -> None:
        """Before the first tick: start from `u_start`, else from what the devices report."""
        limits, own = self._link.settings, self._checked
        # A device that had to be waited for has been sent u_safe, or has just started.
        if limits.u_start is not None and not self._devices.was_late:
            return self.actuator.start_from(limits.u_start)
        report = self._devices.read_back_at_start()
        inside = report.clip(own.u_min, own.u_max)
        believed = self.actuator.same(report, inside)
        self.actuator.start_from(np.where(believed, inside, limits.u_safe))
        for j, unit in enumerate(limits.u_units):
            told = f"the device reports {input_label(limits, j)} at {amounts([report[j]], [unit])}"
            instead = "so control starts from u_safe; if it holds another input, set u_start"
            if np.isnan(report[j]):
                say(f"the device gives no number for {input_label(limits, j)}, {instead}")
            elif not believed[j]:
                say(f"warning: {told}, outside u_min and u_max, {instead}")
            elif inside[j] != limits.u_safe[j]:
                say(f"{told}, and control starts from there")

    def read(self) -> Array:
        self._started = self._started or monotonic()
        self.seconds = monotonic() - self._started
        devices, actuator, tick = self._devices, self.actuator, self._link.tick + 1
        self.x_ref = self._schedule.at(tick)
        self.x_ref_ahead = self._schedule.after(tick) if self._link.settings.can_plan else None
        devices.with_inputs, devices.reads_back = self.driver == "shadow", True
        self.overridden = self._report = self.doubted = None
        was_silent, self._silent = self._silent, True
        try:
            x = devices.read()
        finally:
            self.d = devices.d
        self._silent = False
        if self.driver == "shadow":
            if self._is_wild(devices.u_read):
                told = amounts(devices.u_read, self._link.settings.u_units)
                raise PlantFault(f"it reports the input {told}, which is far out of range")
            actuator.start_from(devices.u_read)
            return x
        if self._has_written and not np.isnan(devices.u_read).all():
            self._hear(devices.u_read, was_away=was_silent or self.write_failed)
        if actuator.differs:
            self.overridden = actuator.sent, actuator.in_force
            self.overridden_ticks += 1
        return x

    def in_force(self) -> Array | None:
        """After `read`, the input that has driven the rig; None leaves it to the last `write`."""
        is_news = self._report is not None or self.write_failed or not self._link.counters.ticks
        return self.actuator.in_force if is_news else None

    @property
    def load_fault(self) -> str | None:
        return self._devices.load_fault

    def write(self, u: Array) -> Array:
        # Taking over a rig that the controller cannot serve would only send it to u_safe.
        if self._link.answered and self._link.mode in ("normal", "manual"):
            self.manual = self._link.mode == "manual"
            if self.seconds >= self._take_over:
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
            self.actuator.keep_to(self._link.settings)
            command = self.actuator.at_once(u_safe)
            self._devices.stop(command)
            self.actuator.start_from(command)

    def _is_wild(self, report: Array) -> bool:
        """du_max counts from a report, so a wild one would drag the input to a limit."""
        return bool(((report < self._believable[0]) | (report > self._believable[1])).any())

    def _hear(self, report: Array, was_away: bool) -> None:
        if self._is_wild(report):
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
        unknown = self.write_failed and (self._report is None or np.isnan(self._report).any())
        if mode == "tripped" or (mode == "safe" and unknown):
            return actuator.at_once(self._link.u_safe)
        if mode == "safe":
            return actuator.toward_safe()
        if self.driver == "steps" and self._signal and not self.manual:
            return self._signal.command(self.seconds, actuator)
        return actuator.following(u)

    def _send(self, command: Array) -> None:
        self.write_failed = self._has_written = True
        try:
            self.actuator.wrote(command, self._devices.write(command))
        except WriteFailed as fault:
            self.actuator.wrote(command, fault.held)
            raise
        self.write_failed = False

    def _follow_limits(self) -> None:
        """The service's own file may narrow the limits at each welcome, and so may an operator."""
        if self._checked is not (limits := self._link.settings):
            self._checked = limits
            self.actuator.keep_to(limits)
            try:
                self.actuator.check()
            except ValueError as error:
                raise RunError(f"with the controller's limits, {error}") from None
