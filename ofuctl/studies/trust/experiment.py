"""`ofuctl experiment trust`: first contact, stability margins and learning in shadow."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ofuctl.results.tables import Row, Table, skipped, target
from ofuctl.studies.jobs import Job, Result, Runner
from ofuctl.studies.rigs.experiment import one_seed_a_plant
from ofuctl.studies.study import SeedChoice
from ofuctl.studies.trust.first_contact import STARTS, first_contact, plants_for
from ofuctl.studies.trust.sensitivity import sensitivities
from ofuctl.studies.trust.shadow import shadow
from plant_sim.rigs import PROCESSES
from protocol.arrays import Array

_LARGE_STRAY, _VERY_LARGE_STRAY, _LARGE_STRAY_SCALES = 0.25, 1.0, 2
# On a quicker plant, learning takes a number of ticks rather than of responses.
_LEAST_TICKS_TO_TIME = 30
_SENSITIVITY_RATES = (20, 100)
_HIGH_PEAK, _REPORT_TOLERANCE = 2, 0.2

_MOST_STRAYING_PERCENT, _MOST_STRAYING_FAR, _MOST_UNSETTLED, _MOST_RESPONSES = 4, 1, 1, 3
_MOST_MEDIAN_PEAK, _MOST_HIGH_PEAKS_PERCENT, _LEAST_TRUE_REPORTS_PERCENT = 1.75, 5, 90
_MOST_WRONG_GAINS, _MOST_STRAYING_IN_CHARGE = 2, 6


def run(runner: Runner, choice: SeedChoice) -> list[Table]:
    return [_first_contacts(runner, choice), _margins(runner, choice), _shadows(runner, choice)]


def _contact_run(start: str, seed: int) -> Result:
    plants = plants_for(start)
    return first_contact(plants[seed % len(plants)], start, seed)


def _sensitivity_run(response_ticks: int, seed: int) -> Result:
    return sensitivities(PROCESSES[seed % len(PROCESSES)], response_ticks, seed)


def _shadow_run(seed: int) -> Result:
    return shadow(PROCESSES[seed % len(PROCESSES)], seed)


def _first_contacts(runner: Runner, choice: SeedChoice) -> Table:
    jobs = {
        start: Job(_contact_run, {"start": start}, one_seed_a_plant(choice, len(plants_for(start))))
        for start in STARTS
    }
    by_start = runner.run("first contact", jobs)
    rows = [row for start, results in by_start.items() for row in _contact_rows(start, results)]
    note = (
        "The set-point needs 1% to 80% of the range, a response takes 3 to 600 ticks, and half of "
        "the plants are reversed. Cold: the input was off. Hot: at 1.5 times the set-point. "
        "Running: on the set-point, held by an input that auto is not told. Told: at 0.8 of it, "
        "with that input as the first u_applied. Straying is a share of the way from cold to the "
        f"set-point. Settling is timed at {_LEAST_TICKS_TO_TIME} ticks a response or more."
    )
    return Table("first_contact", "First contact with a plant", rows, note)


def _contact_rows(start: str, results: Sequence[Result]) -> list[Row]:
    strays = _column(results, "stray")
    large, far = _percent(strays > _LARGE_STRAY), int((strays > _VERY_LARGE_STRAY).sum())
    unsettled = sum(not result["settled"] for result in results)
    timed = [result for result in results if result["response_ticks"] >= _LEAST_TICKS_TO_TIME]
    settling = f"{start}: median settling time, in responses"
    straying = f"stray by over {_LARGE_STRAY:.0%}"
    return [
        _figure(f"{start}: runs", len(results)),
        _figure(f"{start}: runs that {straying}", int((strays > _LARGE_STRAY).sum())),
        target(f"{start}: % that {straying}", large, "≤", _MOST_STRAYING_PERCENT),
        target(
            f"{start}: runs that stray by over {_VERY_LARGE_STRAY:.0%}",
            far,
            "≤",
            _MOST_STRAYING_FAR,
        ),
        target(f"{start}: runs that never settle", unsettled, "≤", _MOST_UNSETTLED),
        target(settling, _median(_column(timed, "settling_responses")), "≤", _MOST_RESPONSES)
        if timed
        else skipped(settling, "no plant was slow enough"),
    ]


def _margins(runner: Runner, choice: SeedChoice) -> Table:
    seeds = one_seed_a_plant(choice, len(PROCESSES))
    jobs = {t: Job(_sensitivity_run, {"response_ticks": t}, seeds) for t in _SENSITIVITY_RATES}
    by_rate = runner.run("peak sensitivity", jobs)
    rows = [row for ticks, results in by_rate.items() for row in _margin_rows(ticks, results)]
    note = (
        f"Measured on {len(seeds)} plants with periodic sensor noise. auto is frozen after three "
        "set-point steps. The PID is tuned by the AMIGO rule on the true plant."
    )
    return Table("margins", "Peak sensitivity of the trained loop", rows, note)


def _margin_rows(ticks: int, results: Sequence[Result]) -> list[Row]:
    auto, reported, pid = (_column(results, key) for key in ("auto", "reported", "pid"))
    true_reports = _percent(np.abs(reported / auto - 1) <= _REPORT_TOLERANCE)
    own, rival = f"auto at {ticks} ticks", f"the PID at {ticks} ticks"
    high, close = f"% over {_HIGH_PEAK}", f"% reported to within {_REPORT_TOLERANCE:.0%}"
    return [
        target(f"{own}: median", _median(auto), "≤", _MOST_MEDIAN_PEAK),
        target(f"{own}: {high}", _percent(auto > _HIGH_PEAK), "≤", _MOST_HIGH_PEAKS_PERCENT),
        target(f"{own}: {close}", true_reports, "≥", _LEAST_TRUE_REPORTS_PERCENT),
        _figure(f"{rival}: median", _median(pid)),
        _figure(f"{rival}: {high}", _percent(pid > _HIGH_PEAK)),
    ]


def _shadows(runner: Runner, choice: SeedChoice) -> Table:
    seeds = one_seed_a_plant(choice, len(PROCESSES))
    results = runner.run("shadow", {"": Job(_shadow_run, {}, seeds)})[""]
    wrong = sum(result["wrong_gain"] for result in results)
    strays = sum(result["stray_scales"] > _LARGE_STRAY_SCALES for result in results)
    straying = f"stray by over {_LARGE_STRAY_SCALES} scales on taking over"
    rows = [
        _figure("runs", len(results)),
        target("claim a gain that is wrong by over half", wrong, "≤", _MOST_WRONG_GAINS),
        target(straying, strays, "≤", _MOST_STRAYING_IN_CHARGE),
    ]
    note = "The set-point never moves and the load drifts. auto then takes over, ready or not."
    return Table("shadow", "In shadow beside a sluggish PID", rows, note)


def _figure(what: str, measured: float) -> Row:
    """A row without a target."""
    return {"what": what, "measured": measured, "target": None, "verdict": None}


def _column(results: Sequence[Result], key: str) -> Array:
    return np.array([result[key] for result in results])


def _median(figures: Array) -> float:
    return float(np.median(figures))


def _percent(flags: NDArray[np.bool_]) -> float:
    return 100 * float(flags.mean())
