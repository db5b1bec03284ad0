"""The controllers that a study can name, and one run of one of them on a plant."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are

from controller_service import Controller
from ofuctl.studies.baselines import BASELINES, Tuning
from plant_sim import Run, Scenario, Simulation, all_knowing, simulate
from protocol.arrays import Array
from protocol.errors import InputError
from protocol.settings import METHODS, Settings
from protocol.validation import validate

ALL_KNOWING = "all-knowing"
LEARNERS = (*METHODS, *BASELINES)
POLICIES = (*LEARNERS, "fixed-lqr", "zero", ALL_KNOWING)

_SINGLE_VALUED = {
    name
    for schema in (Settings, Tuning)
    for name, field in schema.model_fields.items()
    if field.annotation is not Any
}
_SET_BY_STUDY = ("n", "m", "method", "seed")


def check_policy(method: str, settings: Mapping[str, Any], plant: Simulation, where: str) -> None:
    """Raise InputError unless `method` can run on `plant` with these settings."""
    for name, value in settings.items():
        if name in _SINGLE_VALUED and isinstance(value, list) and len(value) > 1:
            raise InputError(f"{where}: {name} takes one value; to try several, write grid.{name}")
    if method in METHODS:
        for name in settings.keys() & _SET_BY_STUDY:
            raise InputError(f"{where}: the study sets {name} itself")
        Settings.parse({**plant.settings, **settings}, where)
    elif method in BASELINES:
        validate(Tuning, settings, where)
    elif settings:
        raise InputError(f"{where}: {method} takes no settings, but has {', '.join(settings)}")
    elif method == ALL_KNOWING and not plant.linear:
        raise InputError(f"{where}: only a linear plant has an all-knowing LQR")
    elif method == "fixed-lqr":
        fixed_gain(plant)


def run_policy(scenario: Scenario, method: str, settings: Mapping[str, Any], seed: int) -> Run:
    """One run of the scenario's length. Its noise depends on `seed` alone."""
    if method == ALL_KNOWING:
        return all_knowing(scenario, seed)
    with scenario.build(seed) as plant:
        if method in METHODS:
            controller = Controller(**{**plant.settings, **settings, "method": method})
            return simulate(plant, controller.step, start_episode=controller.start_episode)
        if method in BASELINES:
            learner = BASELINES[method](plant.checked, Tuning(**settings), _has_offset(plant))
            return simulate(plant, learner.step, start_episode=learner.start_episode)
        return simulate(plant, _fixed_lqr(plant) if method == "fixed-lqr" else lambda *_: 0.0)


def fixed_gain(plant: Simulation) -> Array:
    """K (m, n) of the paper's "oracle": u = K x is the LQR of the true plant as it is now."""
    name, truth = plant.scenario.name, plant.truth()
    if truth is None or not plant.linear:
        raise InputError(f"fixed-lqr needs a linear plant without delay or hidden states: {name}")
    A, B = truth
    try:
        P = solve_discrete_are(A, B, plant.checked.Q, plant.checked.R)
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(f"fixed-lqr: no LQR stabilises {name} at its first tick") from None
    return -np.linalg.solve(plant.checked.R + B.T @ P @ B, B.T @ P @ A)


def _fixed_lqr(plant: Simulation) -> Callable[..., Array]:
    K = fixed_gain(plant)
    assert plant.linear
    first, u = plant.linear.dynamics, plant.checked.first_input.copy()

    def step(x: Array, x_ref: Array | None, u_applied: Array | None) -> Array:
        # A bad reading holds the last input.
        if np.isfinite(x).all():
            holding = plant.input_holding(first, x_ref)
            u[:] = K @ (x if x_ref is None else x - x_ref) + (0 if holding is None else holding)
        return u

    return step


def _has_offset(plant: Simulation) -> bool:
    """Whether a model of this plant needs a constant term."""
    if plant.x_ref is not None or plant.scenario.set_points or not plant.linear:
        return True
    schedule = plant.linear.schedule
    return bool(schedule.at(0).c.any() or schedule.at(plant.scenario.length - 1).c.any())
