"""The plants that the state learner is tuned on, and its cost on each over the all-knowing LQR's.

Most of the cost and of its scatter lies in the first ticks, so those are run on many more seeds
than the rest. The loop is compiled, since a search takes some hundred million ticks.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from controller_service.adaptive.auto import AutoMethod, advance
from controller_service.adaptive.state.tunables import StateTunables
from controller_service.numerics.kernels import OPTIONS
from controller_service.numerics.randomness import Generator
from controller_service.numerics.workspace import Workspace
from plant_sim import Scenario, all_knowing, load_scenario
from plant_sim.cost import quadratic_costs
from protocol.arrays import Array

Table = dict[str, Any]

_FIRST_SEED = 100_000
# Beyond this many times the median, a run's cost counts by its logarithm.
_OUTLIER = 20


@dataclass(frozen=True)
class Plant:
    """The scenario's first `start` ticks are run on `start_seeds` seeds, and all on `seeds`."""

    scenario: str | Table
    start: int
    start_seeds: int = 128
    seeds: int = 32
    weight: float = 1


def _damaged(base: str, m: int, limit: float | None = None, **plant: Any) -> Table:
    change = {"tick": 100, "input_gain": [-1] + [0.6] * (m - 1)}
    controller = {} if limit is None else {"u_min": -limit, "u_max": limit}
    return {
        "base": base,
        "ticks": 200,
        "plant": {"changes": [change], **plant},
        "controller": controller,
    }


def _rig(
    ticks: int, x_scale: Any, limits: tuple[float, float], x_ref: Mapping[int, Any], **plant: Any
) -> Table:
    return {
        "ticks": ticks,
        "plant": plant,
        "controller": {"x_scale": x_scale, "u_min": limits[0], "u_max": limits[1]},
        "set_points": [{"tick": tick, "x_ref": value} for tick, value in x_ref.items()],
    }


_PENDULUM = _rig(
    80,
    [0.2, 1],
    (-2, 2),
    {},
    A=[[1.0375, 0.05], [0.75, 1]],
    B=[0.0075, 0.15],
    x0=[0.1, 0],
    x0_std=0.02,
    noise=1e-5,
)
_CART_POLE = _rig(
    120,
    [0.5, 0.1, 1, 1],
    (-3, 3),
    {},
    B=[0.0066, -0.0153, 0.33, -0.758],
    A=[[1, -0.0023, 0.04, 0], [0, 1.023, 0, 0.039], [0, -0.11, 1, 0.005], [0, 1.14, 0.005, 0.944]],
    load=[0, 0, -0.0002, 0.0019],
    x0_std=0.006,
    noise=1e-5,
)
_MOTOR = _rig(
    60, 50, (-1, 1), {0: 50}, A=0.92, B=303, load=-83, noise=0.01, changes=[{"tick": 30, "A": 0.88}]
)
_FAR_TANK = _rig(
    200,
    2,
    (0, 10),
    {0: 310, 60: 330, 110: 305},
    A=0.95,
    B=0.3,
    load=14.75,
    x0=295,
    noise=0.01,
    changes=[{"tick": 150, "load": 14.2}],
)
_DRIFTING_TANK = _rig(
    300,
    1,
    (-2, 2),
    {0: 3},
    A=0.95,
    B=0.3,
    x0=3,
    noise=0.02,
    changes=[{"tick": 100, "load": 0.02}, {"tick": 299, "load": -0.1, "ramp": True}],
)
_LOADED_MASS = _rig(
    200,
    1,
    (-2, 2),
    {},
    A=[[1, 0.5], [0, 1]],
    B=[0, 1.2],
    x0=[1, 0],
    noise=0.03,
    load=[0, 0.1],
    changes=[{"tick": 100, "load": [0, -0.2]}],
)

PLANTS = {
    "switching": Plant("switching", 12, 1600, 192, weight=6),
    "slow": Plant("slow", 14, 1600, 96, weight=6),
    "frequent": Plant("frequent", 13, 1600, 480, weight=6),
    "uav-benchmark": Plant("uav-benchmark", 20, 48, 32, weight=3),
    "laplacian": Plant(_damaged("laplacian", 3), 14),
    "large_transient": Plant(_damaged("large_transient", 3), 16, 256),
    "uav": Plant(_damaged("uav", 2), 22, 256),
    "quiet uav": Plant(_damaged("uav", 2, 2, noise=0.1), 30, 256),
    "boeing747": Plant(_damaged("boeing747", 2), 30, 256, 48),
    "quiet boeing747": Plant(_damaged("boeing747", 2, 2, noise=0.02, x0_std=0.3), 25),
    "not_controllable": Plant(_damaged("not_controllable", 2), 16, 256),
    "batch_reactor": Plant(_damaged("batch_reactor", 2), 26, 256),
    "quiet batch_reactor": Plant(
        _damaged("batch_reactor", 2, 3, noise=0.05) | {"dt": 0.05}, 35, 256
    ),
    "random-2x1": Plant(_damaged("random-2x1", 1), 14, 256, 64),
    "random-4x2": Plant(_damaged("random-4x2", 2, noise=0.3), 20, 256),
    "random-8x3": Plant(_damaged("random-8x3", 3), 28, 128, 16),
    "random-12x4": Plant(_damaged("random-12x4", 4), 36, 96, 16),
    "long rest": Plant({"base": "chained_integrator", "ticks": 1000}, 20, 16, 16, weight=3),
    "pendulum": Plant(_PENDULUM, 30, 64, 16),
    "cart-pole": Plant(_CART_POLE, 50, 128, 16, weight=0.5),
    "motor": Plant(_MOTOR, 20, 32, 16, weight=0.5),
    "far tank": Plant(_FAR_TANK, 50, 32, 16),
    "drifting tank": Plant(_DRIFTING_TANK, 20, 64, 16),
    "loaded mass": Plant(_LOADED_MASS, 25, 64, 16),
}


@numba.njit(**OPTIONS)
def _close_loop(
    method: AutoMethod, theta: Array, noise: Array, x_ref: Array, x: Array, u: Array
) -> None:
    """From x[0], fill in x (T, n) and u (T, m) under x′ = theta[t] [x, u, 1] + noise[t]."""
    loop, n, m = method.loop, x.shape[1], u.shape[1]
    for t in range(len(x)):
        for i in range(n):
            loop.x[i], loop.x_ref[i] = x[t, i], x_ref[t, i]
        for a in range(m):
            loop.u_applied[a] = loop.u[a]
        advance(method, True, method.units, True)
        for a in range(m):
            u[t, a] = loop.u[a]
        for i in range(n if t + 1 < len(x) else 0):
            x[t + 1, i] = theta[t, i, n + m] + noise[t, i]
            for j in range(n + m):
                x[t + 1, i] += theta[t, i, j] * (x[t, j] if j < n else u[t, j - n])


class _Episode:
    """One seed of a linear scenario, with the noise that the all-knowing LQR met in it."""

    def __init__(self, scenario: Scenario, seed: int, ticks: int, like: "_Episode | None") -> None:
        self.best = run = all_knowing(scenario, seed, ticks)
        with scenario.build(seed) as plant:
            assert plant.linear
            dynamics = [plant.linear.schedule.at(t) for t in range(ticks)]
            holding = [
                plant.input_holding(d, plant.set_point_at(t)) for t, d in enumerate(dynamics)
            ]
            settings = plant.checked
        self.Q, self.R, self.draws = settings.Q, settings.R, Generator(seed).state
        self.u_ref = np.array([np.zeros(settings.m) if u is None else u for u in holding])
        self.theta = np.array([d.theta for d in dynamics])
        z = np.column_stack([run.x, run.u, np.ones(ticks)])
        self.noise = run.x[1:] - np.einsum("tij,tj->ti", self.theta, z)[:-1]
        # Building a controller takes longer than a run, so seeds share one where they can.
        if like and settings.model is None:
            self.method: AutoMethod = like.method
            self.fresh: list[tuple[Array, Array]] = like.fresh
        else:
            self.method = AutoMethod(settings)
            self.fresh = [(array, array.copy()) for _, array in self.method.kept()]

    def cost(self, first: int) -> float:
        """The learner's cost from tick `first` on."""
        for array, fresh in self.fresh:
            array[...] = fresh
        for learner in self.method.states:
            learner.generator.state = self.draws
        x, u, x_ref = self.best.x.copy(), self.best.u.copy(), self.best.x_ref
        _close_loop(self.method, self.theta, self.noise, x_ref, x, u)
        return float(quadratic_costs(x - x_ref, u - self.u_ref, self.Q, self.R)[first:].sum())


def _episodes(scenario: Scenario, seeds: int, ticks: int) -> list[_Episode]:
    first = _Episode(scenario, _FIRST_SEED, ticks, None)
    return [first, *(_Episode(scenario, _FIRST_SEED + k, ticks, first) for k in range(1, seeds))]


def _mean_cost(episodes: list[_Episode], values: Mapping[str, float], first: int) -> float:
    for learner in {learner for episode in episodes for learner in episode.method.states}:
        for name, value in values.items():
            setattr(learner.tunables, name, value)
        learner.priors.fill(learner.bank.layout, learner.tunables)
    with np.errstate(all="ignore"):
        costs = np.nan_to_num([episode.cost(first) for episode in episodes], nan=1e30, posinf=1e30)
    limit = _OUTLIER * np.median(costs)
    return float(np.mean(np.minimum(costs, limit) + limit * np.log(np.clip(costs / limit, 1, 100))))


class StateObjective:
    tunables: type[Workspace] = StateTunables

    def __init__(self, plants: Mapping[str, Plant] = PLANTS) -> None:
        self.weights = {name: plant.weight for name, plant in plants.items()}
        self._runs = []
        for plant in plants.values():
            scenario = load_scenario(plant.scenario)
            starts = _episodes(scenario, plant.start_seeds, plant.start)
            wholes = _episodes(scenario, plant.seeds, scenario.length)
            best = np.mean([episode.best.cost.sum() for episode in wholes])
            self._runs.append((plant.start, starts, wholes, best))

    def figures(self, values: Mapping[str, float], seeds: slice) -> Array:
        return np.array(
            [
                (_mean_cost(starts[seeds], values, 0) + _mean_cost(wholes[seeds], values, start))
                / best
                for start, starts, wholes, best in self._runs
            ]
        )
