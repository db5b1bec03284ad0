"""Internal: the plain statements at the top of a report."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ofuctl.recordings.reader import Recording
from ofuctl.report.outages import outage_after, outage_before
from ofuctl.report.tally import Tally
from protocol.alarms import CAUSES

LEVELS = ("problem", "caution", "note", "good")
# Shares of the ticks: worth a mention, and worth a worry.
_NOTABLE, _WORRYING = 0.01, 0.1
# A root-mean-square error, in units of x_scale, that counts as settled.
_SETTLED = 0.25
_MAX_INPUTS_NAMED = 4
_MAX_TRIPS_NAMED = 5
# A shorter time without a controller is no problem in itself.
_LONG_OUTAGE_SECONDS = 1.0
# With these the loop is still under control.
_MILD_ALARMS = ("oscillating", "unreachable")
_MODE_STORIES = {
    "tripped": ("problem", "The loop was tripped in {}"),
    "safe": ("problem", "Control was lost and u went to u_safe in {}"),
    "fallback": ("problem", "The computation failed and the last good law stood in for {}"),
    "hold": ("caution", "The last input was held, for want of a usable reading, in {}"),
}


class Finding(NamedTuple):
    level: str
    text: str


def findings(tally: Tally, recording: Recording) -> list[Finding]:
    """The gravest first."""
    found = [Finding("caution", text) for text in recording.caveats()]
    found += _trips(tally)
    found += _outages(tally, recording)
    for source in (_alarms, _absences, _modes, _tracking, _limits, _timing, _changes):
        found += source(tally)
    return sorted(found, key=lambda finding: LEVELS.index(finding.level))


def place(tally: Tally, position: float) -> str:
    """A position as the plots' axis shows it."""
    dt = tally.settings.dt
    return f"tick {position:,.0f}" if dt is None else f"{position * dt:.6g} s"


def percent(share: float) -> str:
    """Never rounded to 0% or 100% unless it is."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.995 <= share < 1:
        return "over 99%"
    return f"{share:.1%}" if 0 < share < 0.0995 else f"{share:.0%}"


def duration(seconds: Any) -> str:
    units = ((7200, 3600, "h"), (120, 60, "min"), (0.9995, 1, "s"), (0.9995e-3, 1e-3, "ms"))
    size, name = next(((s, n) for start, s, n in units if seconds >= start), (1e-6, "µs"))
    return f"{seconds / size:.3g} {name}"


def figure(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _of_ticks(tally: Tally, count: int) -> str:
    return f"{counted(count, 'tick')} ({percent(count / tally.ticks)})"


def _trips(tally: Tally) -> Iterator[Finding]:
    for position, trip in tally.trips[:_MAX_TRIPS_NAMED]:
        # A trip can be older than the file: inherited, or from an earlier part.
        when = "was tripped from the start" if position <= tally.first else "tripped"
        where = "" if position <= tally.first else f" at {place(tally, position)}"
        yield Finding("problem", f"The loop {when}{where}: {trip}.")
    if others := len(tally.trips[_MAX_TRIPS_NAMED:]):
        yield Finding("problem", f"It tripped {counted(others, 'more time')}; export lists all.")


def _alarms(tally: Tally) -> Iterator[Finding]:
    for name, raised in tally.alarms.items():
        times = "" if raised.count == 1 else f" {raised.count:,} times, first"
        text = f"The alarm {name} was raised{times} at {place(tally, raised.first)}"
        if ticks := tally.alarm_ticks[name]:
            text += f" and stood for {_of_ticks(tally, ticks)}"
        text += ", up to the end" if name in tally.standing.alarms else ""
        text += f": {CAUSES[name]}." if name in CAUSES else "."
        yield Finding("caution" if name in _MILD_ALARMS else "problem", text)


def _outages(tally: Tally, recording: Recording) -> Iterator[Finding]:
    before, after = outage_before(recording), outage_after(recording)
    for outage, side, other in ((before, "Before", "earlier"), (after, "After", "later")):
        if outage is not None:
            yield Finding(
                "problem" if outage.seconds >= _LONG_OUTAGE_SECONDS else "caution",
                f"{side} this recording the controller was away for about "
                f"{duration(outage.seconds)}, a gap of {counted(outage.ticks, 'tick')} in which "
                f"the rig was on its own. The {other} ticks are in {outage.other}.",
            )
    # Some rigs count from 1.
    if before is None and recording.part == 1 and tally.first > 1 + recording.dropped:
        dt = tally.settings.dt
        text = f"The recording begins at the rig's tick {tally.first:,.0f}"
        text += "" if dt is None else f", {duration(tally.first * dt)} into its run"
        yield Finding("note", f"{text}: until then this controller was away, or not asked.")


def _absences(tally: Tally) -> Iterator[Finding]:
    if not tally.absences:
        return
    longest, count = max(tally.absences), len(tally.absences)
    text = (
        f"The controller was away, or heard nothing, for {duration(longest.seconds)} from "
        f"{place(tally, longest.start)}: a gap of {counted(longest.ticks, 'tick')}"
    )
    yield Finding("problem", text + ("." if count == 1 else f", the longest of {count:,}."))


def _modes(tally: Tally) -> Iterator[Finding]:
    for mode, (level, story) in _MODE_STORIES.items():
        if (seen := tally.modes[mode]).count:
            text = story.format(_of_ticks(tally, seen.count))
            yield Finding(level, f"{text}, first at {place(tally, seen.first)}.")
    if (bad := tally.bad_readings).count not in (0, tally.modes["hold"].count):
        text = f"The reading was missing or not finite in {_of_ticks(tally, bad.count)}."
        yield Finding("caution", text)
    if tally.overridden >= _NOTABLE * tally.ticks:
        text = f"The rig applied another input than u in {percent(tally.overridden / tally.ticks)}"
        text += " of ticks, as it does in shadow or after a late reply"
        yield Finding("note", f"{text}. Findings on the input's limits leave those out.")


def _tracking(tally: Tally) -> Iterator[Finding]:
    errors = tally.final_errors()
    if not len(errors):
        return
    rms = np.sqrt(np.mean(errors**2, axis=0))
    scaled = rms / tally.settings.x_scale
    worst = int(scaled.argmax())
    level = "good" if scaled[worst] <= _SETTLED else "note" if scaled[worst] <= 1 else "caution"
    text = (
        f"Over the last {counted(len(errors), 'tick')}, state {worst + 1} lay {figure(rms[worst])} "
        f"rms from its set-point, {figure(scaled[worst])} times its scale"
    )
    yield Finding(level, text + ("; no state lay further." if len(rms) > 1 else "."))


def _limits(tally: Tally) -> Iterator[Finding]:
    for counts, state in ((tally.saturated, "saturated"), (tally.rate_limited, "rate-limited")):
        shares = counts / tally.ticks
        notable = [j for j in np.argsort(-shares, kind="stable") if shares[j] >= _NOTABLE]
        for j in notable[:_MAX_INPUTS_NAMED]:
            level = "caution" if shares[j] >= _WORRYING else "note"
            yield Finding(level, f"Input {j + 1} was {state} in {percent(shares[j])} of ticks.")
        if others := len(notable[_MAX_INPUTS_NAMED:]):
            yield Finding("note", f"Less often {state}: {counted(others, 'more input')}.")


def _timing(tally: Tally) -> Iterator[Finding]:
    if tally.skipped:
        share = tally.skipped / (tally.ticks + tally.skipped)
        yield Finding(
            "caution" if share >= _NOTABLE else "note",
            f"The controller never answered {counted(tally.skipped, 'tick')} ({percent(share)}): "
            "the state was not sent, was lost, or was overtaken by a newer one.",
        )
    dt, seconds = tally.settings.dt, tally.timing("latency_us") / 1e6
    if dt is None or not len(seconds):
        return
    # A rig that reports round trips has none to report for a reply that it did not get in time.
    round_trips = tally.timing("round_trip_us") / 1e6
    if len(round_trips) and (missed := tally.untimed + int((round_trips > dt).sum())):
        level = "caution" if missed >= _NOTABLE * tally.ticks else "note"
        yield Finding(level, f"The reply reached the rig too late in {_of_ticks(tally, missed)}.")
    slowest = duration(seconds.max())
    if late := int((seconds > dt).sum()):
        level = "problem" if late >= _NOTABLE * tally.ticks else "caution"
        text = f"The controller took longer than the deadline of {duration(dt)} in"
        yield Finding(level, f"{text} {_of_ticks(tally, late)}; the slowest took {slowest}.")
    else:
        text = f"The controller's own time stayed within the deadline of {duration(dt)}"
        yield Finding("good", f"{text}; the slowest took {slowest}.")


def _changes(tally: Tally) -> Iterator[Finding]:
    changes = tally.changes
    first, last = place(tally, changes.first), place(tally, tally.last_change)
    if changes.count == 1:
        yield Finding("note", f"A change of the plant was detected at {first}.")
    elif changes.count:
        text = f"{changes.count:,} changes of the plant were detected"
        yield Finding("note", f"{text}, the first at {first} and the last at {last}.")
