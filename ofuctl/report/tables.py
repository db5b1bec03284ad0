"""Internal: the report's tables of set-point changes and of actions, and their figures."""

from typing import Any, NamedTuple

from ofuctl.report.set_points import Change
from ofuctl.report.tally import Tally
from ofuctl.report.wording import amount, clock, figure, percent, place, span, state_name
from protocol.actions import in_words
from protocol.settings import Settings

_MAX_ROWS = 500
_UNKNOWN = "–"


class Table(NamedTuple):
    """Each column has its heading and its class in the page's style."""

    columns: list[tuple[str, str]]
    rows: list[list[str]]
    remark: str


def changes(found: list[Change], settings: Settings, band: float) -> Table:
    figures = ("set-point", "overshoot", "settling time", "final error")
    columns = [
        ("at", ""),
        ("state", "text"),
        *((head, "") for head in figures),
        ("remarks", "text"),
    ]
    remark = (
        f"Settled means within {100 * band:g}% of the change. A ramp's figures count from its end. "
        "The final error is reading minus set-point, over the last tenth of the time that it stood."
    )
    rows = [_change_row(change, settings, band) for change in found[-_MAX_ROWS:]]
    return Table(columns, rows, f"{remark} {_left_off(len(found))}")


def actions(tally: Tally) -> Table:
    rows = [
        [place(then, position), clock(action.time), in_words(action.do, then), action.source]
        for position, action, then in tally.actions[-_MAX_ROWS:]
    ]
    columns = [("at", ""), ("clock time", ""), ("action", "text"), ("source", "text")]
    return Table(columns, rows, _left_off(len(tally.actions)))


def change_figures(change: Change, settings: Settings, band: float) -> dict[str, Any]:
    """For programs: times in seconds, or in ticks without `dt`, and None for what is not known."""
    tick, response = settings.dt or 1, change.response
    return {
        "state": change.state,
        "name": settings.x_names[change.state],
        "kind": change.kind,
        "time": change.position * tick,
        "from": change.old,
        "to": change.new,
        "ramp_time": change.ramp * tick,
        "ramp_error": change.lag,
        "overshoot_percent": response.overshoot and 100 * response.overshoot,
        "settling_time": response.settling and response.settling * tick,
        "band": response.band,
        "final_error": response.final_error,
        "integral_abs_error": change.area and change.area * tick,
        "remarks": _remarks(change, settings, band),
    }


def _left_off(count: int) -> str:
    return f"These are the last {_MAX_ROWS} of {count:,}; --json has all." * (count > _MAX_ROWS)


def _change_row(change: Change, settings: Settings, band: float) -> list[str]:
    i, (overshoot, settling, final_error, *_) = change.state, change.response
    old = figure(change.old) if change.kind == "start" else f"{change.old:.6g}"
    return [
        place(settings, change.position),
        state_name(settings, i),
        f"{old} → {change.new:.6g} {settings.x_units[i]}",
        _UNKNOWN if overshoot is None else percent(overshoot),
        _UNKNOWN if settling is None else span(settings, settling),
        _UNKNOWN if final_error is None else amount(settings, i, final_error),
        "; ".join(_remarks(change, settings, band)),
    ]


def _remarks(change: Change, settings: Settings, band: float) -> list[str]:
    i, response, remarks = change.state, change.response, []
    if change.kind == "start":
        remarks.append("from the first reading under control")
    elif change.kind == "ramp":
        lag = "" if change.lag is None else f", at most {amount(settings, i, change.lag)} off"
        remarks.append(f"a ramp of {span(settings, change.ramp)}{lag}")
    if change.at_soft_limit:
        remarks.append("held at the soft limit")
    if not change.held:
        remarks.append(f"made during {change.until}")
    elif response.noisy:
        remarks.append("too small to tell from the noise")
    elif response.settling is None:
        remarks.append(f"not settled after {span(settings, change.held)}, at {change.until}")
    elif response.band and response.band > band * change.size:
        remarks.append(f"the noise widens the band to {amount(settings, i, response.band)}")
    if change.has_gaps:
        remarks.append("many readings are missing")
    return remarks
