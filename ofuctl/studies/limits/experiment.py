"""`ofuctl experiment limits`: each figure of `auto` beside its target, and the worst runs."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ofuctl.results.tables import Row, Table, shown, skipped, target
from ofuctl.studies.jobs import Job, Result, Runner
from ofuctl.studies.limits import relay, servo, timing
from ofuctl.studies.limits.contests import TASKS, scored
from ofuctl.studies.limits.figure import draw
from ofuctl.studies.limits.scores import ALLOWED_DEVIATIONS, ALLOWED_SCALES
from ofuctl.studies.rigs.scores import SETTLED_SCALES
from ofuctl.studies.study import SeedChoice
from plant_sim.rigs.held_out_tasks import HELD_OUT_TASKS
from protocol.extras import import_extra

# By task and contestant, one result for each seed.
Results = Mapping[tuple[str, str], Sequence[Result]]

_SEEDS = 5
_CONTESTANTS = ("auto", "MPC")
_MOST_COST, _MOST_ERROR_WHEN_FOREWARNED = 1.25, 1 / 3
_MOST_RELAY_BIAS = 0.2
_TIMING_S, _LEAST_TIMED_TICKS = 1.5, 100
_PICTURES_OF_EACH = 2


def run(choice: SeedChoice, runner: Runner, folder: Path) -> list[Table]:
    import_extra("osqp", "bench")
    seeds = choice.seeds(_SEEDS)
    results = _run_tasks(runner, seeds, TASKS, forewarned=True)
    limits, warnings = _limits(results), _warnings(runner, seeds, results)
    relays, speed = _relay(runner, seeds), _speed()
    targets = [
        *_limit_targets(limits.rows),
        *(
            target(
                f"{row['plant']}: error with {row['told']}, over that without",
                row["auto"],
                "≤",
                _MOST_ERROR_WHEN_FOREWARNED,
            )
            for row in warnings.rows
        ),
        *_relay_targets(relays.rows[0]),
        *_servo_targets(runner, seeds),
        _speed_target(*speed.rows),
    ]
    note = (
        f"Seeds {seeds[0]} to {seeds[-1]}. auto is told the sizes, the actuator's range, x_scale "
        "and the limits. Figures count from the first change of set-point."
    )
    draw(folder / "figure.png", _worst_runs(results, seeds))
    return [
        Table("targets", "auto against its targets", targets, note),
        limits,
        warnings,
        relays,
        speed,
    ]


def _run_tasks(
    runner: Runner, seeds: Sequence[int], names: Iterable[str], forewarned: bool
) -> Results:
    jobs = {
        (name, who): Job(scored, {"name": name, "contestant": who, "forewarned": forewarned}, seeds)
        for name in names
        for who in _CONTESTANTS
    }
    return runner.run("limits" if forewarned else "without warning", jobs)


def _worst(results: Sequence[Result], figure: str) -> float:
    return np.max([result[figure] for result in results]).item()


def _ratios(results: Sequence[Result], others: Sequence[Result], figure: str) -> list[float]:
    """Seed by seed. A lost rig on either side never counts in favour."""
    pairs = ((one[figure], other[figure]) for one, other in zip(results, others, strict=True))
    return [one / other if np.isfinite(other) else np.inf for one, other in pairs]


def _cost_ratios(results: Results, name: str) -> list[float]:
    return _ratios(results[name, "auto"], results[name, "MPC"], "cost")


def _limits(results: Results) -> Table:
    rows = [
        {
            "plant": name,
            "tuned_on": "no" if name in HELD_OUT_TASKS else "yes",
            "worst_excursion": _worst(results[name, "auto"], "excursion"),
            "seeds_within": sum(result["excursion"] <= 1 for result in results[name, "auto"]),
            "MPC_worst_excursion": _worst(results[name, "MPC"], "excursion"),
            "median_cost": float(np.median(_cost_ratios(results, name))),
            "worst_cost": max(_cost_ratios(results, name)),
        }
        for name in TASKS
    ]
    note = (
        f"An excursion past a soft limit is over what is allowed: {ALLOWED_SCALES} of the state's "
        f"scale and {ALLOWED_DEVIATIONS} deviations of its noise. Below 0, it kept clear. "
        "Costs are over those of an MPC with the true equations, and the same weights, limits, "
        "readings and view ahead."
    )
    return Table("limits", "Keeping soft limits", rows, note)


def _limit_targets(rows: list[Row]) -> list[Row]:
    figures = (
        ("worst excursion over what is allowed", "worst_excursion", 1),
        ("median cost over the MPC's", "median_cost", _MOST_COST),
    )
    return [
        target(f"{row['plant']}: {what}", row[figure], "≤", limit)
        for what, figure, limit in figures
        for row in rows
    ]


def _warnings(runner: Runner, seeds: Sequence[int], results: Results) -> Table:
    told = {name: ("look-ahead", "ramp_error") for name, task in TASKS.items() if task.ramps}
    told |= {name: ("the load", "load_error") for name, task in TASKS.items() if task.load_measured}
    unwarned = _run_tasks(runner, seeds, told, forewarned=False)
    rows = [
        {"plant": name, "tuned_on": "no" if name in HELD_OUT_TASKS else "yes", "told": what}
        | {
            who: float(np.median(_ratios(results[name, who], unwarned[name, who], figure)))
            for who in _CONTESTANTS
        }
        for name, (what, figure) in told.items()
    ]
    note = (
        "Each is the median of a controller's absolute error over its own when it is not told: "
        "while the set-point ramps, or from the next change of load."
    )
    return Table("warnings", "Looking ahead, and measuring a load", rows, note)


def _relay(runner: Runner, seeds: Sequence[int]) -> Table:
    jobs = {who: Job(relay.on_relay, {"contestant": who}, seeds) for who in ("auto", "thermostat")}
    rows = [
        {"controller": who} | {figure: _worst(results, figure) for figure in results[0]}
        for who, results in runner.run("relay", jobs).items()
    ]
    note = f"The worst seed. Errors are in scales, once settled. The dwell is {relay.DWELL} ticks."
    return Table("relay", "An incubator behind a relay", rows, note)


def _relay_targets(row: Row) -> list[Row]:
    return [
        target("relay: inputs that it cannot take", row["impossible_inputs"], "≤", 0),
        target("relay: switches within the dwell", row["early_switches"], "≤", 0),
        target("relay: worst mean error, in scales", row["mean_error"], "≤", _MOST_RELAY_BIAS),
    ]


def _servo_targets(runner: Runner, seeds: Sequence[int]) -> list[Row]:
    results = runner.run("servo", {"": Job(servo.auto_on_servo, {}, seeds)})[""]
    figures = (
        ("moves the long way round", "long_ways", 0),
        ("worst error once settled, in scales", "residual", SETTLED_SCALES),
        ("changes reported", "changes", 0),
    )
    return [
        target(f"servo read as 0 to 2π: {what}", _worst(results, figure), "≤", limit)
        for what, figure, limit in figures
    ]


def _speed() -> Table:
    rows = [
        {"what": what, "median_us": 1e6 * float(np.median(times or np.nan)), "ticks": len(times)}
        for what, times in timing.tick_times(_TIMING_S).items()
    ]
    note = (
        "A whole tick of auto at (2, 1), in turns with OSQP's update and warm solve for the known "
        f"model at horizon {timing.HORIZON}. Both are called from Python."
    )
    return Table("speed", "One tick while a speed limit binds", rows, note)


def _speed_target(auto: Row, osqp: Row) -> Row:
    what = "a tick while a limit binds, over one OSQP solve"
    if min(auto["ticks"], osqp["ticks"]) < _LEAST_TIMED_TICKS:
        return skipped(what, "too few ticks at the limit")
    return target(what, auto["median_us"] / osqp["median_us"], "<", 1)


def _worst_runs(results: Results, seeds: Sequence[int]) -> list[tuple[str, int, str]]:
    """The worst seed of the worst tasks: by excursion, then of the others by cost."""
    excursions = {name: [r["excursion"] for r in results[name, "auto"]] for name in TASKS}
    costs = {name: _cost_ratios(results, name) for name in TASKS}
    runs: dict[str, tuple[str, int, str]] = {}
    for figures, caption in (
        (excursions, "excursion {} of what is allowed"),
        (costs, "cost {} of the MPC's"),
    ):
        ranked = sorted((max(figures[name]), name) for name in TASKS if name not in runs)
        for worst, name in ranked[::-1][:_PICTURES_OF_EACH]:
            runs[name] = (name, seeds[figures[name].index(worst)], caption.format(shown(worst)))
    return list(runs.values())
