"""Internal: the plain statements at the top of a report."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ofuctl.recordings.series import Seam, Series, neighbour, seam
from ofuctl.report.tally import Tally
from ofuctl.report.wording import (
    amount,
    clock,
    counted,
    duration,
    figure,
    input_name,
    percent,
    place,
    state_name,
)
from protocol.alarms import CAUSES

LEVELS = ("problem", "caution", "note", "good")
# Shares of the ticks: worth a mention, and worth a worry.
_NOTABLE, _WORRYING = 0.01, 0.1
# A root-mean-square error, in units of x_scale, that counts as settled.
_SETTLED = 0.25
# In the same units: no more than this past a soft limit is a touch, not an excursion.
_TOUCH = 0.1
_MAX_INPUTS_NAMED = 4
_MAX_NAMED = 5
# A shorter time without a controller is no problem in itself.
_LONG_OUTAGE_SECONDS = 1.0
# With these the loop is still under control.
_MILD_ALARMS = ("oscillating", "unreachable")
_MODE_STORIES = {
    "tripped": ("problem", "The loop was tripped in {}"),
    "safe": ("problem", "Control was lost and u went to u_safe in {}"),
    "fallback": ("problem", "The computation failed and the last good law stood in for {}"),
    "hold": ("caution", "The last input was held, for want of a usable reading, in {}"),
    "manual": ("note", "An operator set the input in {}"),
}


class Finding(NamedTuple):
    level: str
    text: str


def findings(tally: Tally, series: Series) -> list[Finding]:
    """The gravest first."""
    found = [*_files(series), *_trips(tally), *_restarts(tally), *_neighbours(tally, series)]
    found += _alarms(tally)
    for source in (_absences, _modes, _tracking, _soft_limits, _limits, _timing, _changes):
        found += source(tally)
    if tally.actions:
        text = f"An operator acted {counted(len(tally.actions), 'time')}, first at"
        found.append(Finding("note", f"{text} {place(tally.settings, tally.actions[0][0])}."))
    return sorted(found, key=lambda finding: LEVELS.index(finding.level))


def _files(series: Series) -> Iterator[Finding]:
    texts = [*series.left_out]
    for recording in series.recordings:
        name = f"{recording.path.name}: " if len(series.recordings) > 1 else ""
        texts += (name + text for text in recording.caveats())
    yield from (Finding("caution", text) for text in texts[:_MAX_NAMED])
    if others := len(texts[_MAX_NAMED:]):
        yield Finding("caution", f"Also incomplete or left out: {counted(others, 'more file')}.")


def _of_ticks(tally: Tally, count: int) -> str:
    return f"{counted(count, 'tick')} ({percent(count / tally.ticks)})"


def _trips(tally: Tally) -> Iterator[Finding]:
    for position, trip in tally.trips[:_MAX_NAMED]:
        # A trip can be older than the file: inherited, or from an earlier part.
        when = "was tripped from the start" if position <= tally.first else "tripped"
        where = "" if position <= tally.first else f" at {place(tally.settings, position)}"
        yield Finding("problem", f"The loop {when}{where}: {trip}.")
    if others := len(tally.trips[_MAX_NAMED:]):
        yield Finding("problem", f"It tripped {counted(others, 'more time')}; export lists all.")


def _alarms(tally: Tally) -> Iterator[Finding]:
    for name, raised in tally.alarms.items():
        times = "" if raised.count == 1 else f" {raised.count:,} times, first"
        text = f"The alarm {name} was raised{times} at {place(tally.settings, raised.first)}"
        if ticks := tally.alarm_ticks[name]:
            text += f" and stood for {_of_ticks(tally, ticks)}"
        text += ", up to the end" if name in tally.standing.alarms else ""
        text += f": {CAUSES[name]}." if name in CAUSES else "."
        yield Finding("caution" if name in _MILD_ALARMS else "problem", text)


def _outage(gap: Seam) -> tuple[str, str]:
    """Its level, and its story."""
    return (
        "problem" if gap.seconds >= _LONG_OUTAGE_SECONDS else "caution",
        f"the controller was away for about {duration(gap.seconds)}, a gap of "
        f"{counted(gap.ticks or 0, 'tick')} in which the rig was on its own",
    )


def _restarts(tally: Tally) -> Iterator[Finding]:
    """The longest breaks between the recordings."""
    restarts = sorted(tally.restarts, key=lambda each: (not each.seam.outage, -each.seam.seconds))
    for position, gap, recording in sorted(restarts[:_MAX_NAMED], key=lambda each: each.position):
        level, story = "note", "a new recording began"
        if gap.outage:
            level, story = _outage(gap)
        elif gap.ticks is None:
            story = f"the rig started again, after a pause of {duration(gap.seconds)}"
        if recording.part == 1:
            story += "; the model was kept" if recording.resumed else "; learning began afresh"
        when = f"{place(tally.settings, position)} ({clock(recording.start_ns / 1e9)})"
        yield Finding(level, f"Just before {when} {story}.")
    if others := len(restarts[_MAX_NAMED:]):
        yield Finding("note", f"There were {counted(others, 'more restart')}.")


def _neighbours(tally: Tally, series: Series) -> Iterator[Finding]:
    """What lies just outside the recordings that were asked for."""
    recording, last = series.recordings[0], series.recordings[-1]
    earlier, later = neighbour(recording, later=False), neighbour(last, later=True)
    before, after = earlier and seam(earlier, recording), later and seam(last, later)
    sides = ((before, earlier, "Before", "earlier"), (after, later, "After", "later"))
    for between, other, side, which in sides:
        if between and other and between.outage:
            level, story = _outage(between)
            text = f"{side} this recording {story}. The {which} ticks are in {other.path.name}"
            yield Finding(level, f"{text}; --join takes them in.")
    # Some rigs count from 1.
    if (
        not (before and before.outage)
        and recording.part == 1
        and tally.first > 1 + recording.dropped
    ):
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
        f"{place(tally.settings, longest.start)}: a gap of {counted(longest.ticks, 'tick')}"
    )
    yield Finding("problem", text + ("." if count == 1 else f", the longest of {count:,}."))


def _modes(tally: Tally) -> Iterator[Finding]:
    for mode, (level, story) in _MODE_STORIES.items():
        if (seen := tally.modes[mode]).count:
            text = story.format(_of_ticks(tally, seen.count))
            yield Finding(level, f"{text}, first at {place(tally.settings, seen.first)}.")
    if (bad := tally.bad_readings).count not in (0, tally.modes["hold"].count):
        text = f"The reading was missing or not finite in {_of_ticks(tally, bad.count)}."
        yield Finding("caution", text)
    if tally.loads_missing:
        yield Finding(
            "caution", f"A load was not given in {_of_ticks(tally, tally.loads_missing)}."
        )
    if tally.overridden >= _NOTABLE * tally.ticks:
        text = f"The rig applied another input than u in {percent(tally.overridden / tally.ticks)}"
        text += " of ticks, as it does in shadow or after a late reply"
        yield Finding("note", f"{text}. Findings on the input's limits leave those out.")


def _tracking(tally: Tally) -> Iterator[Finding]:
    errors = tally.final_errors()
    if not len(errors):
        return
    rms = np.sqrt(np.mean(errors**2, axis=0))
    settings = tally.settings
    scaled = rms / settings.x_scale
    worst = int(np.where(settings.x_free, -1, scaled).argmax())
    level = "good" if scaled[worst] <= _SETTLED else "note" if scaled[worst] <= 1 else "caution"
    text = (
        f"Over the last {counted(len(errors), 'tick')}, {state_name(settings, worst)} lay "
        f"{amount(settings, worst, rms[worst])} rms from its set-point, "
        f"{figure(scaled[worst])} times its scale"
    )
    yield Finding(level, text + ("; no state lay further." if sum(~settings.x_free) > 1 else "."))


def _soft_limits(tally: Tally) -> Iterator[Finding]:
    settings = tally.settings
    for i in np.flatnonzero(tally.beyond_soft).tolist():
        worst, ticks = tally.worst_excess[i], _of_ticks(tally, tally.beyond_soft[i])
        text = f"The reading of {state_name(settings, i)} lay beyond a soft limit in {ticks}"
        level = "caution" if worst > _TOUCH * settings.x_scale[i] else "note"
        yield Finding(level, f"{text}, by at most {amount(settings, i, worst)}.")
    for i in np.flatnonzero(tally.held_at_soft).tolist():
        text = f"The set-point of {state_name(settings, i)} stood at a soft limit"
        yield Finding("note", f"{text} in {_of_ticks(tally, tally.held_at_soft[i])}.")
    if settings.has_soft_limits and tally.costed_ticks and not tally.beyond_soft.any():
        yield Finding("good", "Every reading lay within the soft limits.")


def _limits(tally: Tally) -> Iterator[Finding]:
    for counts, state in ((tally.saturated, "saturated"), (tally.rate_limited, "rate-limited")):
        shares = counts / tally.ticks
        notable = [j for j in np.argsort(-shares, kind="stable") if shares[j] >= _NOTABLE]
        for j in notable[:_MAX_INPUTS_NAMED]:
            level = "caution" if shares[j] >= _WORRYING else "note"
            name = input_name(tally.settings, j)
            yield Finding(level, f"{name} was {state} in {percent(shares[j])} of ticks.")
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
    first, last = place(tally.settings, changes.first), place(tally.settings, tally.last_change)
    if changes.count == 1:
        yield Finding("note", f"A change of the plant was detected at {first}.")
    elif changes.count:
        text = f"{changes.count:,} changes of the plant were detected"
        yield Finding("note", f"{text}, the first at {first} and the last at {last}.")
