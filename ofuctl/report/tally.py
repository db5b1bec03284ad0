"""Internal: exact counts over all the ticks of a run, for the report's findings."""

import re
from collections import Counter, deque
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller_service.frame import APPLIED_GIVEN, NEW_EPISODE, SKIPPED
from controller_service.recording.file_format import Table
from ofuctl.pages.traces import GAP_TICKS, TIMINGS
from ofuctl.recordings.alarm_history import HeldAlarms, as_flags
from ofuctl.recordings.derived import Timeline, deviation, nearest_allowed, stage_cost
from ofuctl.recordings.reader import Action, Recording, Standing, Stretch
from ofuctl.recordings.series import Seam
from ofuctl.report.set_points import SetPoints
from protocol.angles import short_way
from protocol.arrays import Array
from protocol.messages import MODES
from protocol.settings import Settings
from protocol.trips import Trip

_TAIL_TICKS = 10_000
_MAX_WARNING_KINDS = 30
# In units of a signal's scale: closer than this is at the limit.
_AT_LIMIT = 1e-9
# Rigs round what they apply; a larger difference means that something else drove the plant.
_OVERRIDDEN = 0.01
# In shadow the applied input meets u by chance, but not for this many ticks in a row.
_IN_CHARGE_TICKS = 8
# Unanswered ticks in a row are an absence if they are at least this many, and take this long.
_ABSENT_TICKS, _ABSENT_SECONDS = 3, 1.0


@dataclass
class Occurrences:
    """How often something happened, and the position at which it first did."""

    count: int = 0
    first: float = 0.0

    def add(self, positions: Array) -> None:
        if len(positions) and not self.count:
            self.first = positions[0]
        self.count += len(positions)


class Absence(NamedTuple):
    """Ticks in a row that went unanswered, from the position `start` on."""

    seconds: float
    ticks: int
    start: float


class Restart(NamedTuple):
    """A new recording, from `position` on."""

    position: float
    seam: Seam
    recording: Recording


class Tally:
    """Takes each file in order: `begin`, `add` for each stretch, and `end`."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.ticks = self.skipped = self.overridden = self.untimed = self.episodes = 0
        self.start_ns = 0
        self.first = self.last = 0.0
        self.modes = {mode: Occurrences() for mode in MODES}
        self.bad_readings = Occurrences()
        self.changes = Occurrences()
        self.last_change = 0.0
        self.warnings: dict[str, tuple[str, Occurrences]] = {}
        # Each alarm's raisings, which count those among lost ticks, and the ticks that it stood.
        self.alarms: dict[str, Occurrences] = {}
        self.alarm_ticks: Counter[str] = Counter()
        self.trips: list[tuple[float, Trip]] = []
        self.standing = Standing(0, 0, (), None)
        self.absences: list[Absence] = []
        self.restarts: list[Restart] = []
        # Each action before its position, with the settings that it left.
        self.actions: list[tuple[float, Action, Settings]] = []
        self.set_points = SetPoints()
        # Per state: ticks beyond a soft limit and at most how far, and ticks of a set-point at one.
        self.beyond_soft, self.held_at_soft = np.zeros((2, settings.n), int)
        self.worst_excess = np.zeros(settings.n)
        self.loads_missing = 0
        self.saturated = np.zeros(settings.m, int)
        self.rate_limited = np.zeros(settings.m, int)
        self.cost = 0.0
        self.costed_ticks = 0
        self._timings: dict[str, list[Any]] = {name: [] for name in TIMINGS}
        self._tail: deque[Array] = deque()
        self._timeline = Timeline()
        self._held_alarms = HeldAlarms()
        self._previous: Table | None = None
        self._opening: tuple[Recording, Seam | None] | None = None
        self._actions_seen: set[str] = set()
        # Per input, of the last tick: saturated and rate-limited. They count once it was applied.
        self._at_limits = np.zeros((2, settings.m), bool)
        self._departed = np.zeros((_IN_CHARGE_TICKS - 1, settings.m), bool)

    def begin(self, recording: Recording, seam: Seam | None) -> None:
        self._opening = recording, seam

    def add(self, stretch: Stretch) -> dict[str, Any]:
        """Count the next ticks, and return them in the form that `Traces.add_ticks` takes."""
        ticks = stretch.ticks
        settings = self.settings = stretch.settings
        opening, self._opening = self._opening, None
        seam = opening and self._open_file(stretch, opening[1])
        positions, skipped = self._timeline.place(ticks["tick"])
        # What the recorder lost was not missed by the loop, and a new episode may start anywhere.
        unbroken = ticks["events"] & NEW_EPISODE == 0
        unbroken[0] &= self._previous is not None and not stretch.after_gap and not seam
        skipped = np.where(unbroken, skipped, 0)
        unbroken &= ticks["events"] & SKIPPED == 0
        if self._previous is None:
            self.start_ns, self.first = int(ticks["time_ns"][0]), positions[0]
        if opening and seam:
            self.restarts.append(Restart(positions[0], seam, opening[0]))
        change = ticks["changes"] > self._before(ticks, "changes")
        change[0] &= not seam
        episode = ticks["episode"] != self._before(ticks, "episode")
        departure = np.abs(ticks["u_applied"] - self._before(ticks, "u"))
        # u stays within du_max of the input before, whoever chose that.
        rounding = np.minimum(_OVERRIDDEN * settings.u_scale, settings.du_max / 2)
        departed = (ticks["events"] & APPLIED_GIVEN != 0)[:, None] & (departure > rounding)
        if self._previous is None:
            # The first tick has no u before it, so the second speaks for it.
            departed[0] = departed[1:2].any(axis=0)
        overridden = departed & unbroken[:, None]
        cost = stage_cost(ticks, settings)

        self.ticks += len(ticks)
        self.last = positions[-1]
        self.skipped += int(skipped.sum())
        self.overridden += int(overridden.any(axis=1).sum())
        self.episodes += int(episode.sum())
        self.untimed += int((np.isnan(ticks["round_trip_us"]) & unbroken).sum())
        for index, occurrences in enumerate(self.modes.values()):
            occurrences.add(positions[ticks["mode"] == index])
        self.bad_readings.add(positions[~np.isfinite(ticks["x"]).all(axis=1)])
        self.changes.add(positions[change])
        self.last_change = positions[change].max(initial=self.last_change)
        # A rejected reading says nothing about where the plant was.
        believed = np.isfinite(cost) & (ticks["mode"] != MODES.index("hold"))
        self.cost += cost[believed].sum()
        self.costed_ticks += int(believed.sum())
        self._keep_tail(deviation(ticks["x"], ticks["x_ref"], settings)[believed])
        self._count_soft_limits(ticks[believed])
        self.loads_missing += int(np.isnan(ticks["d"]).any(axis=1).sum())
        fresh = episode.copy()
        fresh[0] |= bool(seam and seam.ticks is None)
        self.set_points.add(ticks, positions, fresh, settings)
        action = np.zeros(len(ticks), bool)
        action[0] = self._note_actions(stretch.actions, positions[0])
        self._count_limits(ticks, departed)
        self._count_absences(ticks, positions, skipped)
        alarms = self._count_alarms(stretch, positions)
        self._count_warnings(stretch, positions)
        for name, pieces in self._timings.items():
            pieces.append(ticks[name][np.isfinite(ticks[name])].astype(np.float32))
        self._previous = ticks[-1:].copy()

        names = ("x", "x_ref", "u", "d", "mode", "prediction_error", *TIMINGS)
        return {name: ticks[name] for name in names} | {
            "position": positions,
            "applied": np.where(overridden, ticks["u_applied"], np.nan),
            "cost": cost,
            "change": change,
            "episode": episode,
            "skipped": skipped,
            "alarm": alarms,
            "action": action,
        }

    def end(self, recording: Recording) -> None:
        """After its last stretch, if it has any."""
        self.settings = recording.last_settings
        self._note_actions(recording.last_actions, self.last + 1)
        if self._previous is None:
            return
        for change in recording.last_alarms:
            later = max(1, change.tick - int(self._previous["tick"][0]))
            self._note_alarms(change, self.last + later)

    def finish(self) -> None:
        """No later tick says whether the last u was applied."""
        self.saturated += self._at_limits[0]
        self.rate_limited += self._at_limits[1]

    def timing(self, name: str) -> Array:
        """Every known value of one of TIMINGS, in µs."""
        return np.concatenate(self._timings[name])

    def final_errors(self) -> Array:
        """x − x_ref (k, n) over the last quarter of the run, or its last 10,000 ticks."""
        return np.concatenate(self._tail)[-min(_TAIL_TICKS, max(1, self.ticks // 4)) :]

    def _open_file(self, stretch: Stretch, seam: Seam | None) -> Seam | None:
        """Before a file's first ticks are placed."""
        first, dt = stretch.ticks[0], self.settings.dt
        if seam and seam.ticks is None:
            pause = round(seam.seconds / dt) if dt else 0
            self._timeline.restart(max(pause, GAP_TICKS), int(first["tick"]))
        # A file restates the alarms that stand, and is silent if none does.
        if not stretch.alarms or stretch.alarms[0].time_ns > first["time_ns"]:
            stretch.alarms.insert(0, Standing(0, int(first["tick"]), (), None))
        return seam

    def _note_actions(self, actions: list[Action], position: float) -> bool:
        """Whether any is new: a writer or a service that was restarted may repeat one."""
        new = {repr(action): action for action in actions if repr(action) not in self._actions_seen}
        self._actions_seen.update(new)
        self.actions += ((position, action, self.settings) for action in new.values())
        return bool(new)

    def _count_soft_limits(self, ticks: Table) -> None:
        settings = self.settings
        if settings.has_soft_limits:
            x, x_ref = ticks["x"], ticks["x_ref"]
            excess = np.abs(short_way(x - nearest_allowed(x, settings), settings.x_period))
            self.beyond_soft += (excess > _AT_LIMIT * settings.x_scale).sum(axis=0)
            self.worst_excess = np.fmax(self.worst_excess, excess.max(axis=0, initial=0))
            target = nearest_allowed(x_ref, settings)
            held = (target == settings.x_soft_min) | (target == settings.x_soft_max)
            self.held_at_soft += (held & ~settings.x_free).sum(axis=0)

    def _before(self, ticks: Table, name: str) -> Any:
        """A column one tick earlier. The very first tick stands in for its own predecessor."""
        head = ticks[:1] if self._previous is None else self._previous
        return np.concatenate([head[name], ticks[name][:-1]])

    def _keep_tail(self, errors: Array) -> None:
        self._tail.append(errors)
        while sum(map(len, self._tail)) - len(self._tail[0]) >= _TAIL_TICKS:
            self._tail.popleft()

    def _count_limits(self, ticks: Table, departed: Any) -> None:
        """A u counts only if it and those just before were applied, unlike in shadow."""
        settings, margin = self.settings, _AT_LIMIT * self.settings.u_scale
        # u_safe often lies on a limit, which is no saturation.
        driving = np.isin(ticks["mode"], [MODES.index("normal"), MODES.index("fallback")])
        u, before = ticks["u"], ticks["u_applied"]
        saturated = (u <= settings.u_min + margin) | (u >= settings.u_max - margin)
        # A relay has nothing but its limits.
        saturated &= 2 * settings.u_step <= settings.u_max - settings.u_min
        limited = np.isfinite(settings.du_max) & (np.abs(u - before) >= settings.du_max - margin)
        recent = np.concatenate([self._departed, departed])
        self._departed = recent[len(departed) :]
        in_charge = ~sliding_window_view(recent, _IN_CHARGE_TICKS, axis=0).any(axis=2)
        at_limits = np.stack([saturated, limited], axis=1) & (driving[:, None] & in_charge)[:, None]
        applied = np.concatenate([self._at_limits[None], at_limits[:-1]]) & ~departed[:, None]
        self._at_limits = at_limits[-1]
        self.saturated += applied[:, 0].sum(axis=0)
        self.rate_limited += applied[:, 1].sum(axis=0)

    def _count_absences(self, ticks: Table, positions: Array, skipped: Array) -> None:
        dt, waited = self.settings.dt, (ticks["time_ns"] - self._before(ticks, "time_ns")) / 1e9
        seconds = waited if dt is None else skipped * dt
        for k in np.flatnonzero((skipped >= _ABSENT_TICKS) & (seconds >= _ABSENT_SECONDS)):
            self.absences.append(Absence(seconds[k], int(skipped[k]), positions[k] - skipped[k]))

    def _count_alarms(self, stretch: Stretch, positions: Array) -> Any:
        """Returns which of ALARMS stood at each tick, (k, len(ALARMS))."""
        states, index = self._held_alarms.at(stretch.ticks, stretch.alarms)
        for state, count in zip(states, np.bincount(index).tolist(), strict=False):
            self.alarm_ticks.update(dict.fromkeys(state.alarms, count))
        for number, change in enumerate(stretch.alarms, 1):
            row = min(int(np.searchsorted(index, number)), len(index) - 1)
            # It may have come among the ticks that were lost just before that row.
            earlier = max(0, int(stretch.ticks["tick"][row]) - change.tick)
            self._note_alarms(change, positions[row] - earlier)
        return np.array([as_flags(state.alarms) for state in states])[index]

    def _note_alarms(self, change: Standing, position: float) -> None:
        for name in change.alarms:
            if name not in self.standing.alarms:
                self.alarms.setdefault(name, Occurrences()).add(np.array([position]))
        if change.trip is not None and change.trip != self.standing.trip:
            self.trips.append((position, change.trip))
        self.standing = change

    def _count_warnings(self, stretch: Stretch, positions: Array) -> None:
        rows = np.searchsorted(stretch.ticks["time_ns"], [time for time, _ in stretch.warnings])
        for row, (_, text) in zip(rows.clip(0, len(positions) - 1), stretch.warnings, strict=True):
            kind = re.sub(r"[-+.\d]*\d", "", text)
            if text and (kind in self.warnings or len(self.warnings) < _MAX_WARNING_KINDS):
                self.warnings.setdefault(kind, (text, Occurrences()))[1].add(positions[row:][:1])
