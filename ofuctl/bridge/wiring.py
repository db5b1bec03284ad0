"""Which of the rig's states, loads and inputs each device has: they are counted in file order."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ofuctl.bridge.connection import DeviceTable, Part
from ofuctl.bridge.grid import Grid
from protocol.settings import Settings

# A read and a write may both time out within one tick.
_SHARE_OF_PERIOD = 0.4
_LONGEST_DEFAULT_TIMEOUT_S = 1.0


@dataclass(frozen=True)
class Wiring:
    """One device, and its places in x, d and u. The only device of a rig needs no name."""

    name: str
    table: DeviceTable
    part: Part
    states: slice
    loads: slice
    inputs: slice

    @property
    def timeout(self) -> float:
        """Seconds for one exchange with the device."""
        usual = min(_SHARE_OF_PERIOD * self.part.dt, _LONGEST_DEFAULT_TIMEOUT_S)
        return self.table.timeout or usual


def sizes_of(tables: dict[str, DeviceTable]) -> dict[str, float]:
    """The settings n and m, where they follow from the devices. Raises ValueError."""
    counts = [table.counts() for table in tables.values()]
    if len(tables) > 1:
        for name, count in zip(tables, counts, strict=True):
            if not any(count):
                raise ValueError(f"devices.{name} needs states, loads or inputs")
        counts = [(n or 0, p or 0, m or 0) for n, p, m in counts]
    found: dict[str, float] = {}
    for setting, kind, place in (("n", "states", 0), ("m", "inputs", 2)):
        if counts[0][place] is not None:
            found[setting] = sum(count[place] or 0 for count in counts)
            if not found[setting]:
                raise ValueError(f"the rig needs {kind}, and no device has any")
    return found


def wire(
    tables: dict[str, DeviceTable], settings: Settings, dt: float, folder: Path
) -> list[Wiring]:
    """Raises ValueError if the devices cannot serve a loop with these settings."""
    totals = (settings.n, len(settings.d_scale), settings.m)
    unless_given = totals if len(tables) == 1 else (0, 0, 0)
    devices, ends = [], [0, 0, 0]
    for name, table in tables.items():
        counts = zip(table.counts(), unless_given, strict=True)
        n, p, m = (usual if count is None else count for count, usual in counts)
        starts, ends = ends, [end + count for end, count in zip(ends, (n, p, m), strict=True)]
        states, loads, inputs = map(slice, starts, ends)
        limits = (settings.u_min[inputs], settings.u_max[inputs], settings.u_safe[inputs])
        part = Part(n, p, *limits, dt)
        try:
            table = table.located(folder)
            table.check(part)
        except ValueError as error:
            raise ValueError(f"devices.{name}: {error}" if name else str(error)) from None
        devices.append(Wiring(name, table, part, states, loads, inputs))
    if ends[1] != totals[1]:
        raise ValueError(
            f"controller.d_scale needs one size for each load: it has {totals[1]}, "
            f"and the devices read {ends[1]}"
        )
    grid_of(devices).check(settings)
    return devices


def grid_of(devices: Iterable[Wiring]) -> Grid:
    return Grid.joined(device.table.grid(device.part.m) for device in devices)
