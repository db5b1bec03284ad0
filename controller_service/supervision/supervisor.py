"""One loop's alarms, from its readings, set-points and inputs. See docs/alarms.md."""

import numpy as np

from controller_service.numerics.kernels import kernel
from controller_service.numerics.workspace import Vector, Workspace
from controller_service.supervision.effort import Effort, note_input
from controller_service.supervision.excursions import Excursions, begin_excursions, note_excursion
from controller_service.supervision.freezes import Freezes, is_frozen, note_stillness
from controller_service.supervision.growth import Growth, begin_growth, is_diverging, note_growth
from controller_service.supervision.pushes import Pushes, begin_pushes, note_push
from controller_service.supervision.readings import Readings, band, begin_readings, note_readings
from controller_service.supervision.swings import Swings, begin_swings, is_oscillating, note_swing
from controller_service.supervision.timing import Timing
from protocol.alarms import ALARMS
from protocol.arrays import Array
from protocol.settings import Settings

_NO_RESPONSE, _FROZEN_SENSOR, _DIVERGING, _OSCILLATING, _UNREACHABLE = map(
    ALARMS.index, ("no_response", "frozen_sensor", "diverging", "oscillating", "unreachable")
)


class Supervisor(Workspace):
    """In `alarms`, alarm k of ALARMS is 1 << k, and `states[k]` is the state that raised it."""

    alarms: int
    states: Vector
    # Whether the next reading follows from the last.
    started: int
    effort: Effort
    readings: Readings
    timing: Timing
    excursions: Excursions
    pushes: Pushes
    freezes: Freezes
    growth: Growth
    swings: Swings
    KEPT = (
        *("alarms", "states", "started", "readings", "timing", "excursions", "pushes"),
        *("freezes", "growth", "swings"),
    )

    def __init__(self, settings: Settings) -> None:
        self.states = np.zeros(len(ALARMS))
        self.effort, self.readings = Effort(settings), Readings(settings)
        self.timing = Timing(settings)
        self.excursions = Excursions(self.readings, self.effort, self.timing)
        self.pushes = Pushes(self.excursions)
        self.freezes = Freezes(self.readings, self.effort, self.timing)
        self.growth, self.swings = Growth(self.readings, self.timing), Swings(self.readings)


@kernel
def watch(supervisor: Supervisor, x: Array, x_ref: Array, u_applied: Array, ticks: int) -> int:
    """Take an accepted reading, `ticks` after the last, in the rig's units. Returns `alarms`.

    `u_applied` (m,) is the input that drove the plant up to this reading.
    """
    elapsed = float(ticks)
    if not supervisor.started:
        _begin(supervisor, x, x_ref)
        elapsed = 1.0
    note_input(supervisor.effort, u_applied)
    note_readings(supervisor.readings, x, x_ref, elapsed)
    pushes, supervisor.alarms = supervisor.pushes, 0
    for i in range(len(x)):
        note_excursion(supervisor.excursions, i, elapsed, pushes.failed[i] != 0.0)
        note_push(pushes, i, elapsed)
        note_stillness(supervisor.freezes, i, elapsed)
        note_growth(supervisor.growth, i, elapsed)
        note_swing(supervisor.swings, i, elapsed)
        frozen = is_frozen(supervisor.freezes, i)
        _raise(supervisor, _NO_RESPONSE, i, pushes.failed[i] != 0.0)
        _raise(supervisor, _FROZEN_SENSOR, i, frozen)
        _raise(supervisor, _DIVERGING, i, is_diverging(supervisor.growth, i))
        _raise(supervisor, _OSCILLATING, i, is_oscillating(supervisor.swings, i))
        _raise(supervisor, _UNREACHABLE, i, pushes.stuck[i] != 0.0 and not frozen)
    return supervisor.alarms


@kernel
def restart(supervisor: Supervisor) -> None:
    """The next reading does not follow from the last. What the plant has shown is kept."""
    supervisor.alarms = supervisor.started = 0


@kernel
def excuse_growth(supervisor: Supervisor, i: int) -> None:
    """State i is meant to be leaving its set-point. For as long as it does, it has answered."""
    if abs(supervisor.readings.error[i]) > supervisor.growth.base[i] + band(supervisor.readings, i):
        begin_excursions(supervisor.excursions, i)
        begin_pushes(supervisor.pushes, i)
        begin_growth(supervisor.growth, i)


@kernel
def _begin(supervisor: Supervisor, x: Array, x_ref: Array) -> None:
    supervisor.started = 1
    begin_readings(supervisor.readings, x, x_ref)
    for i in range(len(x)):
        begin_excursions(supervisor.excursions, i)
        begin_pushes(supervisor.pushes, i)
        supervisor.freezes.ignored[i] = 0.0
        begin_growth(supervisor.growth, i)
        begin_swings(supervisor.swings, i)


@kernel
def _raise(supervisor: Supervisor, alarm: int, state: int, applies: bool) -> None:
    if applies and not supervisor.alarms & (1 << alarm):
        supervisor.alarms |= 1 << alarm
        supervisor.states[alarm] = state
