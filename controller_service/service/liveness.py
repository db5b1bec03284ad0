"""Whether a loop is being controlled: its rig still sends, and the replies reach it in time."""

# A rig is silent after this many of its periods, and never sooner than this.
_SILENT_PERIODS, _SILENT_S = 3, 1.0
# Until a rig without `dt` has shown its pace, it is taken to be this slow.
_LOCKSTEP_PERIOD_S = 1.0
# So many ticks in a row that the rig had to serve itself are more than a lossy link.
_UNHEARD_TICKS = 5


class Liveness:
    def __init__(self, dt: float | None, now: float) -> None:
        # When the last new state came, and how long after the one before.
        self.heard, self.gap = now, 0.0
        # The rig's own count of the ticks that it served itself.
        self.rig_missed = 0
        self._dt = dt
        self._missed_in_a_row = self._missed_at = 0

    def note_missed(self, count: int, ticks: int) -> None:
        """The state of the loop's `ticks`-th tick held this count."""
        if count > self.rig_missed:
            in_a_row = self._missed_in_a_row if ticks == self._missed_at + 1 else 0
            self.rig_missed, self._missed_in_a_row, self._missed_at = count, in_a_row + 1, ticks

    def is_silent(self, now: float) -> bool:
        period = self._dt or max(self.gap, _LOCKSTEP_PERIOD_S)
        return now - self.heard > max(_SILENT_PERIODS * period, _SILENT_S)

    def is_unheard(self, ticks: int) -> bool:
        return ticks == self._missed_at and self._missed_in_a_row >= _UNHEARD_TICKS
