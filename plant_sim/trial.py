"""Internal: one run of a scenario against a controller service, and the verdict on it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from plant_sim.faults.channel import FaultyChannel
from plant_sim.oracle import all_knowing_cost
from plant_sim.scenario import Scenario
from plant_sim.scoring import Scored
from plant_sim.simulation import Simulation
from protocol.errors import InputError
from protocol.limits import start_within
from protocol.link import Link
from protocol.runner.pacing import run_plant
from protocol.runner.result import RunResult
from protocol.runner.stop_signals import Interrupted, StopSignals
from protocol.settings import Settings

# After a signal the exit must be prompt, so a longer run goes without its comparison.
_TICKS_COMPARED_IN_A_HURRY = 20_000


@dataclass(frozen=True)
class Limits:
    """What a run must stay within; None is no limit."""

    miss_rate: float | None = None
    p99_us: float | None = None
    cost: float | None = None
    cost_ratio: float | None = None

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            if limit is not None and not limit >= 0:
                raise InputError(f"the limit on {name} must be 0 or more, not {limit}")
        if self.miss_rate is not None and self.miss_rate > 1:
            raise InputError("the limit on miss_rate is a share from 0 to 1; 1% is 0.01")

    def violations(self, **measured: float | None) -> list[str]:
        """One sentence for each limit that was passed, or that could not be checked."""
        found = []
        for name, limit in vars(self).items():
            if limit is None:
                continue
            if (value := measured[name]) is None:
                found.append(f"{name} has a limit, but could not be measured")
            elif not value <= limit:
                found.append(f"{name} is {value:.6g}, beyond the limit of {limit:g}")
        return found


@dataclass(frozen=True)
class Trial:
    scenario: str
    plant: str
    seed: int
    rate: float | None
    method: str
    resumed: bool
    episodes: int
    cost: float
    all_knowing_cost: float | None
    faults: dict[str, int]
    run: RunResult
    limits: Limits

    @property
    def cost_ratio(self) -> float | None:
        return self.cost / self.all_knowing_cost if self.all_knowing_cost else None

    @property
    def violations(self) -> list[str]:
        ran = self.run.ticks > 0
        return self.limits.violations(
            miss_rate=self.run.miss_rate if ran else None,
            p99_us=self.run.round_trip_us["p99"],
            cost=self.cost if ran else None,
            cost_ratio=self.cost_ratio,
        )

    def as_dict(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name not in ("run", "limits")}
        verdict = {"cost_ratio": self.cost_ratio, "violations": self.violations}
        return own | verdict | self.run.as_dict()

    def rows(self) -> list[tuple[str, str]]:
        pace = f"{self.rate:g} Hz" if self.rate else "lockstep"
        episodes = f", {self.episodes} episodes" if self.episodes > 1 else ""
        rows = [
            ("run", f"seed {self.seed}, {pace}{episodes}"),
            ("method", self.method + (", resumed from a learned model" if self.resumed else "")),
            ("cost", f"{self.cost:.6g}" if math.isfinite(self.cost) else "the plant ran away"),
        ]
        if self.cost_ratio is not None:
            rows.append(("all-knowing LQR's cost", f"{self.all_knowing_cost:.6g}"))
            rows.append(("cost ratio", f"{self.cost_ratio:.3g}"))
        if self.faults:
            rows.append(("faults", ", ".join(f"{k} {v}" for k, v in sorted(self.faults.items()))))
        return rows + self.run.rows()


def run_trial(
    scenario: Scenario,
    *,
    seed: int,
    ticks: int | None,
    rate: float | None,
    lockstep: bool,
    limits: Limits,
    name: str,
    wait: float,
    announce: Callable[[str], object],
    endpoint: str,
    **link_options: Any,
) -> Trial:
    """Run for `ticks`, or until a signal, at `rate`, in lockstep or at the scenario's pace."""
    if limits.cost_ratio is not None and scenario.plant.kind != "linear":
        raise InputError("only a linear plant has an all-knowing LQR to take a cost ratio against")
    # A plant that runs away overflows; its cost says so.
    with scenario.build(seed) as plant, np.errstate(over="ignore", invalid="ignore"):
        dt = _period(plant, rate, lockstep)
        if scenario.faults.on_link:
            link_options["wrap"] = partial(
                FaultyChannel,
                faults=scenario.faults,
                seed=seed,
                injected=plant.injected,
                lockstep=dt is None,
            )
        with Link(endpoint, name, dt=dt, **link_options, **plant.settings) as link:
            if wait and not link.connected:
                announce(f"waiting for a controller at {endpoint}")
            scored = Scored(plant, plant.checked)
            run = run_plant(scored, link, dt, ticks, on_fault=announce, wait=wait)
    return Trial(
        scenario=scenario.name,
        plant=name,
        seed=seed,
        rate=dt and 1 / dt,
        method=link.settings.method,
        resumed=link.resumed,
        episodes=scored.episodes,
        cost=scored.cost,
        all_knowing_cost=_comparison(scenario, plant, link.settings, run),
        faults=dict(plant.injected),
        run=run,
        limits=limits,
    )


def _period(plant: Simulation, rate: float | None, lockstep: bool) -> float | None:
    if rate is None:
        return None if lockstep or plant.scenario.lockstep else plant.dt
    if lockstep:
        raise InputError("give either --rate or --lockstep, not both")
    if not 0 < rate < math.inf:
        raise InputError(f"--rate must be a positive number of ticks a second, not {rate:g}")
    return 1 / rate


def _comparison(
    scenario: Scenario, plant: Simulation, in_force: Settings, run: RunResult
) -> float | None:
    """The all-knowing LQR's cost, with the actuator range that the controller had."""
    too_long = run.interrupted and run.ticks > _TICKS_COMPARED_IN_A_HURRY
    if not plant.linear or not run.ticks or too_long:
        return None
    weights = {"Q": plant.checked.Q, "R": plant.checked.R}
    actuator = {name: getattr(in_force, name) for name in ("u_min", "u_max", "u_safe")}
    actuator |= start_within(plant.checked, in_force.u_min, in_force.u_max)
    controller = scenario.controller | weights | actuator
    scenario = scenario.model_copy(update={"controller": controller})
    with suppress(Interrupted), StopSignals() as signals:
        return signals.wait(all_knowing_cost, scenario, plant.seed, run.ticks)
    return None
