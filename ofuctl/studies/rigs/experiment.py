"""`ofuctl experiment rigs`: each figure of `auto` beside its target, and a picture."""

from collections.abc import Sequence
from math import ceil
from pathlib import Path

import numpy as np

from ofuctl.results.tables import Row, Table, skipped, target
from ofuctl.studies.jobs import Job, Result, Runner
from ofuctl.studies.rigs import false_changes, poor_parts, tclab
from ofuctl.studies.rigs.contests import (
    Contest,
    batch_contest,
    drawn_contest,
    lab_contest,
    run_auto,
)
from ofuctl.studies.rigs.figure import draw
from ofuctl.studies.study import SeedChoice
from plant_sim.rigs import HELD_OUT_KINDS, KINDS, LAB_RIGS, PROCESSES, draw_rig
from plant_sim.rigs.held_out_kinds import UNSTUDIED_KINDS
from protocol.errors import InputError

_LOW_NOISE, _HIGH_NOISE = 0.005, 0.02
# By ticks a response and noise, how many plants of the batch may fail to settle.
_UNSETTLED_ALLOWED = {
    (10, _LOW_NOISE): 1,
    (20, _LOW_NOISE): 1,
    (20, _HIGH_NOISE): 5,
    (100, _LOW_NOISE): 1,
    (500, _LOW_NOISE): 1,
}
_LARGE_OVERSHOOT = 0.25
_SHARE_THAT_MUST_PASS = dict.fromkeys(LAB_RIGS, 1.0)
_TCLAB_TICKS_S = (0.25, 1, 5)
_UNCHANGING_RATES = (10, 20, 100, 500)
# The part that each kind had in the design.
_USES = (
    dict.fromkeys(KINDS, "tuned on")
    | dict.fromkeys(HELD_OUT_KINDS, "studied")
    | dict.fromkeys(UNSTUDIED_KINDS, "only scored")
)
_PICTURED_RIGS = ("hotend", "air tube")
_LAB_SEEDS, _KIND_SEEDS, _POOR_PART_SEEDS = 5, 20, 40


def run(choice: SeedChoice, runner: Runner, folder: Path) -> list[Table]:
    batch = _run_batch(runner, choice)
    targets = [
        *(row for sampling, results in batch.items() for row in _batch_targets(*sampling, results)),
        *_lab_targets(runner, choice),
        *_tclab_targets(runner, choice),
        _false_change_target(runner, choice),
    ]
    note = (
        f"Seeds count from {choice.seeds(1)[0]}. auto is told the sizes, the actuator range and "
        "x_scale. The PID and the LQG are designed on the true plant."
    )
    tables = [
        Table("targets", "auto against its targets on rigs", targets, note),
        _kinds(runner, choice),
        _poor_parts(runner, choice),
    ]
    seed = choice.seeds(1)[0]
    runs = [(lab_contest(name), run_auto(LAB_RIGS[name], seed)) for name in _PICTURED_RIGS]
    draw(folder / "figure.png", runs, batch)
    return tables


def _on_batch(response_ticks: int, noise: float, seed: int) -> Result:
    return _judged(batch_contest(seed % len(PROCESSES), response_ticks, noise, seed), seed)


def _on_lab_rig(name: str, seed: int) -> Result:
    return _judged(lab_contest(name), seed)


def _on_drawn_rig(kind: str, seed: int) -> Result:
    return _judged(drawn_contest(kind, seed), seed)


def _on_running_rig(kind: str, seed: int) -> Result:
    contest = drawn_contest(kind, seed)
    return contest.judge(run_auto(contest.rig, seed, u_start=contest.rig.resting_input))


def _judged(contest: Contest, seed: int) -> Result:
    return contest.judge(run_auto(contest.rig, seed))


def one_seed_a_plant(choice: SeedChoice, plants: int) -> list[int]:
    """Each seed stands for a plant too. Fewer seeds are spread evenly over the plants."""
    seeds = choice.seeds(plants)
    count = min(len(seeds), plants)
    return [seeds[0] + index * plants // count for index in range(count)]


def _count(results: Sequence[Result], *verdicts: str) -> int:
    return sum(all(result[verdict] for verdict in verdicts) for result in results)


def _quantile(results: Sequence[Result], figure: str, share: float) -> float:
    figures = np.array([result[figure] for result in results])
    # Interpolating next to the infinite figure of a lost rig would give NaN.
    if np.isinf(np.quantile(figures, share, method="higher")):
        return np.inf
    return float(np.quantile(np.nan_to_num(figures), share))


def _run_batch(runner: Runner, choice: SeedChoice) -> dict[tuple[int, float], list[Result]]:
    seeds = one_seed_a_plant(choice, len(PROCESSES))
    jobs = {
        (ticks, noise): Job(_on_batch, {"response_ticks": ticks, "noise": noise}, seeds)
        for ticks, noise in _UNSETTLED_ALLOWED
    }
    return runner.run("process batch", jobs)


def _batch_targets(ticks: int, noise: float, results: list[Result]) -> list[Row]:
    unsettled = len(results) - _count(results, "settled")
    overshoots = sum(result["overshoot"] > _LARGE_OVERSHOOT for result in results)
    figures = (
        (f"of {len(results)} plants, never settle", unsettled, _UNSETTLED_ALLOWED[ticks, noise]),
        ("median error over the PID's", _quantile(results, "error", 0.5), 0.85),
        ("p90 error over the PID's", _quantile(results, "error", 0.9), 1.2),
        ("median first-phase error over the PID's", _quantile(results, "start_error", 0.5), 2),
        ("median input travel over the PID's", _quantile(results, "travel", 0.5), 1.5),
        (f"starts that overshoot by {_LARGE_OVERSHOOT:.0%}", overshoots, 15),
    )
    batch = f"batch at {ticks} ticks, noise {noise}"
    return [target(f"{batch}: {what}", measured, "≤", limit) for what, measured, limit in figures]


def _lab_targets(runner: Runner, choice: SeedChoice) -> list[Row]:
    seeds = choice.seeds(_LAB_SEEDS)
    jobs = {name: Job(_on_lab_rig, {"name": name}, seeds) for name in _SHARE_THAT_MUST_PASS}
    rows = []
    for name, results in runner.run("lab rigs", jobs).items():
        passed, error = _count(results, "settled", "in_box"), _quantile(results, "error", 0.5)
        needed = ceil(_SHARE_THAT_MUST_PASS[name] * len(seeds))
        left, may_fail = len(seeds) - _count(results, "in_box"), len(seeds) - needed
        rows += [
            target(f"{name}: of {len(seeds)} seeds, settle inside the box", passed, "≥", needed),
            target(f"{name}: of {len(seeds)} seeds, leave the box", left, "≤", may_fail),
            target(f"{name}: median error over the LQG's", error, "≤", 1.5),
        ]
    return rows


def _tclab_targets(runner: Runner, choice: SeedChoice) -> list[Row]:
    try:
        tclab.scenario_at(_TCLAB_TICKS_S[0]).build().close()
    except InputError as absent:
        return [skipped("TCLab", str(absent))]
    seeds = choice.seeds(_LAB_SEEDS)
    jobs = {dt: Job(tclab.auto_on_tclab, {"dt": dt}, seeds) for dt in _TCLAB_TICKS_S}
    rows = []
    for dt, results in runner.run("TCLab", jobs).items():
        error, overshoot = (_quantile(results, figure, 1) for figure in ("error", "overshoot"))
        rows += [
            target(f"TCLab at {dt} s: largest error once settled (°C)", error, "≤", 0.5),
            target(f"TCLab at {dt} s: largest overshoot (°C)", overshoot, "<", 5),
        ]
    return rows


def _false_change_target(runner: Runner, choice: SeedChoice) -> Row:
    seeds = one_seed_a_plant(choice, len(false_changes.LAG_PLANTS))
    jobs = {
        ticks: Job(
            false_changes.on_lag_plant, {"response_ticks": ticks, "noise": _LOW_NOISE}, seeds
        )
        for ticks in _UNCHANGING_RATES
    }
    results = [result for part in runner.run("unchanging plants", jobs).values() for result in part]
    changes, ticks = (sum(result[key] for result in results) for key in ("changes", "ticks"))
    what = f"unchanging lag plants: changes reported per 100,000 of {ticks:,} ticks"
    return target(what, 100_000 * changes / ticks, "<", 1)


def _kinds(runner: Runner, choice: SeedChoice) -> Table:
    seeds = choice.seeds(_KIND_SEEDS)
    by_kind = runner.run("drawn rigs", {k: Job(_on_drawn_rig, {"kind": k}, seeds) for k in KINDS})
    running = [kind for kind in KINDS if np.any(draw_rig(kind, seeds[0]).resting_drive)]
    told = runner.run(
        "running rigs", {k: Job(_on_running_rig, {"kind": k}, seeds) for k in running}
    )
    rows = [_kind_row(kind, _USES[kind], results) for kind, results in by_kind.items()]
    rows += [_kind_row(f"{kind}, with u_start", _USES[kind], told[kind]) for kind in told]
    for label, results in (("all", by_kind), ("all, with u_start", by_kind | told)):
        for use in dict.fromkeys(_USES[kind] for kind in by_kind):
            runs = [run for kind in results if _USES[kind] == use for run in results[kind]]
            rows.append(_kind_row(label, use, runs))
    note = (
        "Errors are over the LQG's, which settles every one of these rigs inside its box. Rigs "
        "that are running when auto takes over are tried without u_start, and with it."
    )
    return Table("kinds", "auto on drawn rigs, by kind", rows, note)


def _kind_row(label: str, use: str, results: list[Result]) -> Row:
    return {
        "kind": label,
        "use": use,
        "rigs": len(results),
        "settled_percent": 100 * _count(results, "settled") / len(results),
        "in_box_percent": 100 * _count(results, "in_box") / len(results),
        "median_error": _quantile(results, "error", 0.5),
        "p90_error": _quantile(results, "error", 0.9),
        "median_start_error": _quantile(results, "start_error", 0.5),
    }


def _poor_parts(runner: Runner, choice: SeedChoice) -> Table:
    seeds = choice.seeds(_POOR_PART_SEEDS)
    jobs = {name: Job(poor_parts.auto_on_case, {"name": name}, seeds) for name in poor_parts.CASES}
    results = runner.run("poor parts", jobs)
    rows = [
        target(f"{name}: {case.figure}", _quantile(results[name], "figure", 1), "≤", case.limit)
        for name, case in poor_parts.CASES.items()
    ]
    quiet = runner.run("pretend rig", {"": Job(false_changes.on_pretend_rig, {}, seeds)})[""]
    changes = max(result["changes"] for result in quiet)
    rows.append(target("five minutes of the pretend rig: changes reported", changes, "≤", 0))
    note = f"Each figure is the worst of {len(seeds)} seeds."
    return Table("poor_parts", "auto with poor sensors and actuators", rows, note)
