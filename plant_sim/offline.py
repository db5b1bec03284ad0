"""Running a simulation against a function in this process, as fast as both can go."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from plant_sim.cost import quadratic_costs
from plant_sim.simulation import Simulation
from protocol.angles import short_way
from protocol.arrays import Array
from protocol.errors import InputError


@dataclass(frozen=True, eq=False)
class Run:
    """One row per tick: the true measured states x and x_ref (T, n), u (T, m) and cost (T,)."""

    x: Array
    x_ref: Array
    u: Array
    cost: Array


def simulate(
    plant: Simulation,
    step: Callable[..., Any],
    ticks: int | None = None,
    start_episode: Callable[[], object] | None = None,
) -> Run:
    """Drive `plant` with u = step(x, x_ref, u_applied), in lockstep.

    x_ref is None for zero. u_applied is None unless the plant applied something other than the
    last u, for instance u clipped to the actuator range. `start_episode` is called before the
    first step of every episode but the first. While the plant has `d` or `x_ref_ahead`, each
    goes by keyword to a `step` that takes it.
    """
    if plant.scenario.faults.on_link:
        raise InputError(f"{plant.scenario.name}: faults of the link need `ofuctl plant`")
    ticks = plant.scenario.length if ticks is None else ticks
    settings = plant.checked
    states, set_points = np.zeros((2, ticks, settings.n))
    inputs, holding = np.zeros((2, ticks, settings.m))
    missed = np.full(settings.n, np.nan)
    limited = np.isfinite([settings.u_min, settings.u_max]).any()
    keywords = _keywords_taken(step)
    episode, applied, state = plant.episode, None, set_points[0]
    # A plant that runs away overflows; its cost is then infinite.
    with np.errstate(over="ignore", invalid="ignore"):
        for tick in range(ticks):
            if plant.episode != episode:
                episode, applied = plant.episode, None
                if start_episode:
                    start_episode()
            x = plant.read()
            states[tick] = state = state if plant.state is None else plant.state
            if (x_ref := plant.x_ref) is not None:
                set_points[tick] = x_ref
            if (u_ref := plant.u_ref) is not None:
                holding[tick] = u_ref
            u = inputs[tick]
            known = {
                name: value for name in keywords if (value := getattr(plant, name)) is not None
            }
            u[:] = step(missed if x is None else x, x_ref, applied, **known)
            clipped = limited and ((u < settings.u_min) | (u > settings.u_max)).any()
            if clipped:
                u.clip(settings.u_min, settings.u_max, out=u)
            if (applied := plant.write(u)) is not None:
                u[:] = applied
            elif clipped:
                applied = u
            plant.advance()
        errors = short_way(states - set_points, settings.x_period)
        costs = quadratic_costs(errors, inputs - holding, settings.Q, settings.R)
    return Run(states, set_points, inputs, costs)


def _keywords_taken(step: Callable[..., Any]) -> list[str]:
    try:
        signature = inspect.signature(step)
    except ValueError:
        # Some compiled functions have no signature.
        return []
    taken = []
    for name in ("d", "x_ref_ahead"):
        with suppress(TypeError):
            signature.bind_partial(None, None, None, **{name: None})
            taken.append(name)
    return taken
