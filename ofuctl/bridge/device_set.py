"""The devices of one rig, as one `Plant`."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import TypeVar

import numpy as np

from ofuctl.bridge.config import BridgeConfig
from ofuctl.bridge.connection import Reading, unknown
from ofuctl.bridge.device import Device
from ofuctl.bridge.wiring import Wiring
from protocol.arrays import Array
from protocol.errors import RunError
from protocol.runner.plant import Plant, PlantFault

T = TypeVar("T")


class WriteFailed(PlantFault):
    """`held` is NaN for the inputs of the devices that failed; the others were written."""

    def __init__(self, cause: str, held: Array) -> None:
        super().__init__(cause)
        self.held = held


class DeviceSet(Plant):
    """A sample is missed if a state or an actuator is away, but not for a load, which is NaN.

    After `read`, `u_read` holds the inputs in force, NaN where they were not told. With
    `with_inputs` set, a read must bring them; with `reads_back`, they are asked for where that
    costs nothing but time. `load_fault` says why a load is missing.
    """

    def __init__(self, config: BridgeConfig, least_timeout: float = 0.0) -> None:
        self.with_inputs = self.reads_back = self.was_late = False
        self.load_fault: str | None = None
        self._devices = [
            (wiring, Device(wiring.table, wiring.part, max(wiring.timeout, least_timeout)))
            for wiring in config.devices
        ]
        self._actuators = [(wiring, device) for wiring, device in self._devices if wiring.part.m]
        self._settings = config.settings
        self.u_read = unknown(config.settings.m)

    @property
    def reconnects(self) -> int:
        return sum(max(0, device.reconnects) for _, device in self._devices)

    def await_reading(self, else_stop: bool = False) -> Array:
        """Open every device, and wait for its first reading.

        It writes no input, unless `else_stop` is set and a reading fails: the actuators that are
        there are then left at `u_safe`, since a killed run may have left them at anything.
        """
        for _, device in self._devices:
            device.start()
        readings, faults = _on_each(self._devices, lambda _, d: d.await_reading(self.with_inputs))
        if not faults:
            return self._joined(readings)
        if else_stop:
            self.was_late = True
            present = [(wiring, device) for wiring, device in self._actuators if device.is_present]
            for name, fault in _stop(present, self._settings.u_safe).items():
                faults[name] = "; ".join(filter(None, [faults.get(name), f"u_safe: {fault}"]))
        raise PlantFault(_told(faults))

    def read_back_at_start(self) -> Array:
        """After `await_reading`, the inputs in force, NaN where unknown. It writes nothing."""
        told = self.u_read
        return np.concatenate([d.read_back_at_start(told[w.inputs]) for w, d in self._actuators])

    def read(self) -> Array:
        readings, faults = _on_each(
            self._devices, lambda _, device: device.read(self.with_inputs, self.reads_back)
        )
        x, load_faults = self._joined(readings), {}
        for wiring, _ in self._devices:
            name, part = wiring.name, wiring.part
            if name in faults and not (part.n or part.m):
                load_faults[name] = faults.pop(name)
            for place, fault in readings[name].faults.items() if name in readings else ():
                (load_faults if part.n <= place < part.sensors else faults).setdefault(name, fault)
        self.load_fault = None if faults else _told(load_faults) or None
        if faults:
            raise PlantFault(_told(faults))
        return x

    def write(self, u: Array) -> Array:
        written, faults = _on_each(self._actuators, lambda w, device: device.write(u[w.inputs]))
        held = np.concatenate([written.get(w.name, unknown(w.part.m)) for w, _ in self._actuators])
        if faults:
            raise WriteFailed(_told(faults), held)
        return held

    def stop(self, u_safe: Array) -> None:
        if faults := _stop(self._actuators, u_safe):
            raise PlantFault(_told(faults))

    def close(self) -> None:
        for _, device in self._devices:
            device.close()

    def doubts(self) -> list[str]:
        return [_told({w.name: doubt}) for w, device in self._devices for doubt in device.doubts()]

    def _joined(self, readings: dict[str, Reading]) -> Array:
        """The states. It sets `d` and `u_read`."""
        settings = self._settings
        x, d, self.u_read = unknown(settings.n), unknown(len(settings.d_scale)), unknown(settings.m)
        for wiring, _ in self._devices:
            if reading := readings.get(wiring.name):
                x[wiring.states], d[wiring.loads] = np.split(reading.x, [wiring.part.n])
                self.u_read[wiring.inputs] = reading.u
        self.d = d if d.size else None
        return x


@contextmanager
def opened(
    config: BridgeConfig,
    *,
    least_timeout: float = 0.0,
    with_inputs: bool = False,
    will_drive: bool = False,
    on_delay: Callable[[str], object] | None = None,
) -> Iterator[DeviceSet]:
    """The devices after a first reading, or RunError; with `on_delay`, however long that takes."""
    with closing(DeviceSet(config, least_timeout)) as devices:
        devices.with_inputs = with_inputs
        told = None
        while True:
            try:
                devices.await_reading(else_stop=will_drive)
                break
            except PlantFault as fault:
                if on_delay is None:
                    raise RunError(f"the device gives no reading: {fault}") from None
                if str(fault) != told:
                    on_delay(told := str(fault))
        yield devices


def _on_each(
    devices: list[tuple[Wiring, Device]], action: Callable[[Wiring, Device], T]
) -> tuple[dict[str, T], dict[str, str]]:
    """The results and the faults, by name. One device's fault keeps no other from its turn."""
    results, faults = {}, {}
    for wiring, device in devices:
        try:
            results[wiring.name] = action(wiring, device)
        except OSError as fault:
            faults[wiring.name] = str(fault)
    return results, faults


def _stop(devices: list[tuple[Wiring, Device]], u_safe: Array) -> dict[str, str]:
    """All at once, since a device that is away is tried for seconds. Returns the faults."""
    with ThreadPoolExecutor(len(devices) or 1, "stop") as pool:
        stops = {w.name: pool.submit(device.stop, u_safe[w.inputs]) for w, device in devices}
    return _on_each(devices, lambda wiring, _: stops[wiring.name].result())[1]


def _told(faults: dict[str, str]) -> str:
    return "; ".join(f"{name}: {fault}" if name else fault for name, fault in faults.items())
