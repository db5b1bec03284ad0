"""`ofuctl experiment alarms`: time to detection on a broken hotend, and false alarms."""

from collections.abc import Callable, Iterable, Mapping
from math import ceil
from statistics import median

from ofuctl.results.tables import Row, Table, target
from ofuctl.studies.alarms import faults, healthy
from ofuctl.studies.jobs import Job, Result, Runner
from ofuctl.studies.rigs.experiment import one_seed_a_plant
from ofuctl.studies.rigs.poor_parts import CASES
from ofuctl.studies.study import SeedChoice
from plant_sim.rigs import HELD_OUT_KINDS, KINDS, LAB_RIGS, PROCESSES
from protocol.alarms import ALARMS

_FAULT_SEEDS, _LAB_SEEDS, _KIND_SEEDS, _POOR_PART_SEEDS = 20, 10, 10, 5
_HOTTEST, _FALSE_ALARM_PERCENT = 250, 1
# Ticks a response, noise and the sensor's step. The scale is 0.1.
_BATCHES = (
    (10, 0.005, 0.0),
    (20, 0.02, 0.0),
    (100, 0.005, 0.0),
    (500, 0.005, 0.0),
    (20, 0.0, 0.0),
    (20, 0.0, 0.05),
)
# Beyond this many ticks a response the runs are long, and only some of the plants are taken.
_TICKS_FOR_EVERY_PLANT = 200
# What breaks, its faults, and the alarms that trip the loop.
_PARTS = (
    ("sensor", faults.SENSOR_FAULTS, faults.TRIP_ON),
    ("heater", faults.DEAD_HEATERS, ("no_response",)),
    ("heater", faults.STUCK_HEATER, faults.TRIP_ON),
    ("set-point", faults.UNREACHABLE, ()),
)

Watch = Callable[..., Result]
Runs = Mapping[str, list[Result]]


def run(runner: Runner, choice: SeedChoice) -> list[Table]:
    seeds = choice.seeds(_FAULT_SEEDS)
    jobs = {
        name: Job(faults.on_hotend, {"name": name, "trip_on": list(trip_on)}, seeds)
        for _, names, trip_on in _PARTS
        for name in names
    }
    broken, sound = runner.run("faults", jobs), _run_healthy(runner, choice)
    rows = [
        _fault_row(f"the {part} {name}", broken[name])
        for part, names, _ in _PARTS
        for name in names
    ]
    fault_note = (
        f"Seeds {seeds[0]} to {seeds[-1]}, with auto holding 200 °C at {faults.HOTEND.dt} s a "
        "tick. Times run from the fault to the first alarm. The peak is the block's, at its worst."
    )
    healthy_note = (
        "Runs that raised each alarm at any time. A false trip is any of "
        f"{', '.join(faults.TRIP_ON)}; an unsettled one is on a plant that auto failed to control."
    )
    groups = {**sound, "all": _joined(sound, sound)}
    return [
        Table("targets", "The alarms against their targets", _targets(broken, groups["all"])),
        Table("faults", "Faults of the hotend", rows, fault_note),
        Table(
            "healthy", "Healthy plants", [_healthy_row(*g) for g in groups.items()], healthy_note
        ),
    ]


def _run_healthy(runner: Runner, choice: SeedChoice) -> Runs:
    def over(label: str, function: Watch, key: str, names: Iterable[str], count: int) -> Runs:
        return runner.run(label, {n: Job(function, {key: n}, choice.seeds(count)) for n in names})

    batch = {
        f"batch at {ticks} ticks, noise {noise:g}" + (f", steps of {step}" if step else ""): Job(
            healthy.on_batch,
            {"response_ticks": ticks, "noise": noise, "resolution": step},
            one_seed_a_plant(choice, len(PROCESSES))[:: ceil(ticks / _TICKS_FOR_EVERY_PLANT)],
        )
        for ticks, noise, step in _BATCHES
    }
    lab = over("lab rigs", healthy.on_lab_rig, "name", LAB_RIGS, _LAB_SEEDS)
    parts = over("poor parts", healthy.on_poor_parts, "name", CASES, _POOR_PART_SEEDS)
    kinds = over("drawn rigs", healthy.on_drawn_rig, "kind", KINDS, _KIND_SEEDS)
    return runner.run("process batch", batch) | {
        "lab rigs": _joined(lab, lab),
        "poor parts": _joined(parts, parts),
        "tuning kinds": _joined(kinds, (kind for kind in kinds if kind not in HELD_OUT_KINDS)),
        "held-out kinds": _joined(kinds, (kind for kind in kinds if kind in HELD_OUT_KINDS)),
    }


def _joined(runs: Runs, names: Iterable[str]) -> list[Result]:
    return [result for name in names for result in runs[name]]


def _false_trips(results: list[Result]) -> list[Result]:
    return [result for result in results if result["raised"].keys() & faults.TRIP_ON]


def _targets(broken: Runs, sound: list[Result]) -> list[Row]:
    sensors, heaters, set_points = (
        _joined(broken, names)
        for names in (faults.SENSOR_FAULTS, faults.DEAD_HEATERS, faults.UNREACHABLE)
    )

    def misses(what: str, verdicts: list[bool]) -> Row:
        return target(f"of {len(verdicts)} {what}", verdicts.count(False), "≤", 0)

    def in_time(result: Result, causes: Iterable[str]) -> bool:
        return result["trip"] in causes and result["delays_s"][result["trip"]] >= 0

    false_percent = 100 * len(_false_trips(sound)) / len(sound)
    return [
        misses("sensor faults, not tripped on", [in_time(r, faults.TRIP_ON) for r in sensors]),
        target("hottest block after one (°C)", max(r["peak"] for r in sensors), "<", _HOTTEST),
        misses("dead heaters, no no_response", [in_time(r, ["no_response"]) for r in heaters]),
        misses(
            "unreachable set-points, not unreachable alone",
            [list(r["delays_s"]) == ["unreachable"] for r in set_points],
        ),
        target(
            f"of {len(sound):,} healthy runs, false trips (%)",
            false_percent,
            "≤",
            _FALSE_ALARM_PERCENT,
        ),
    ]


def _fault_row(label: str, results: list[Result]) -> Row:
    raised = [result["delays_s"] for result in results if result["delays_s"]]
    delays = [min(alarms.values()) for alarms in raised]
    first = {min(alarms, key=alarms.get) for alarms in raised}
    return {
        "fault": label,
        "caught": f"{len(raised)} of {len(results)}",
        "first_alarm": " or ".join(name for name in ALARMS if name in first),
        "median_s": median(delays) if delays else None,
        "longest_s": max(delays, default=None),
        "peak_celsius": max(result["peak"] for result in results),
    }


def _healthy_row(label: str, results: list[Result]) -> Row:
    false = _false_trips(results)
    return {
        "plants": label,
        "runs": len(results),
        "false_trips": len(false),
        "of_them_unsettled": sum(not result["settled"] for result in false),
        **{name: sum(name in result["raised"] for result in results) for name in ALARMS},
    }
