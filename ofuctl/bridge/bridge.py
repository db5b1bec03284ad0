"""`ofuctl bridge`: closing the loop around its devices."""

import math
from dataclasses import dataclass
from typing import Any

from ofuctl.bridge.commentary import Commentary
from ofuctl.bridge.config import BridgeConfig
from ofuctl.bridge.device_set import opened
from ofuctl.bridge.rig import Driver, Rig
from protocol.errors import InputError
from protocol.link import Link
from protocol.runner.pacing import run_plant
from protocol.runner.result import RunResult


@dataclass
class BridgeRun:
    run: RunResult
    #: Who drove at the end, and how often a device was opened again.
    driver: Driver
    device_reconnects: int
    resumed: bool
    #: Ticks in which the device reported another input than was sent.
    overridden_ticks: int

    def as_dict(self) -> dict[str, Any]:
        return self.run.as_dict() | {k: v for k, v in vars(self).items() if k != "run"}

    def rows(self) -> list[tuple[str, str]]:
        *counts, safe = self.run.rows()
        if self.resumed:
            counts.append(("model", "carried over from an earlier run"))
        if self.device_reconnects:
            counts.append(("device reconnections", str(self.device_reconnects)))
        if self.overridden_ticks:
            counts.append(("another input than was sent", f"in {self.overridden_ticks} ticks"))
        return [*counts, (safe[0], "no; nothing was written") if self.driver == "shadow" else safe]


def run_bridge(
    config: BridgeConfig,
    endpoint: str,
    *,
    ticks: int | None = None,
    driver: Driver = "controller",
    take_over: float = math.inf,
    wait: float = 0.0,
    keep_trying: bool = False,
    **link_options: Any,
) -> BridgeRun:
    """Run for `ticks`, or until a signal. Raises RunError if the device never gives a reading.

    With `keep_trying`, the wait for the device has no end, nor has any wait for a controller.
    """
    if driver == "steps" and config.steps is None:
        raise InputError("--steps needs a [steps] table with low, high and hold in the config")
    for device in config.devices:
        lack = device.table.unreported() if device.table.read_back else "read_back = false"
        if driver == "shadow" and device.part.m and lack:
            where = f"devices.{device.name}" if device.name else "the config"
            raise InputError(f"--shadow needs the input in force, but in {where}, {lack}")
    with (
        Commentary() as commentary,
        Link(endpoint, config.name, **link_options, **config.given) as link,
        opened(
            config,
            with_inputs=driver == "shadow",
            will_drive=driver != "shadow",
            on_delay=commentary.delay if keep_trying else None,
        ) as devices,
    ):
        rig = Rig(devices, link, config, driver, take_over)
        if wait and not link.connected:
            rig.idle()
            commentary.say(f"waiting for a controller at {endpoint}")
        elif driver != "shadow":
            rig.find_start(commentary.say)
        run = run_plant(
            rig,
            link,
            config.dt,
            ticks,
            on_tick=lambda x, u: commentary.status(rig, link, x),
            on_fault=commentary.fault,
            wait=math.inf if wait and keep_trying else wait,
            in_force=rig.in_force,
            real=True,
        )
    run.left_safe &= rig.driver != "shadow"
    return BridgeRun(run, rig.driver, devices.reconnects, link.resumed, rig.overridden_ticks)
