"""A whole tick of `auto` beside one warm OSQP solve, on a carriage at its speed limit."""

from collections.abc import Callable
from itertools import count
from time import perf_counter

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_discrete_are

from controller_service import Controller
from ofuctl.bench.timing import interleave
from plant_sim.rigs.tuning_tasks import CARRIAGE
from protocol.arrays import Array
from protocol.extras import import_extra
from protocol.settings import Settings
from protocol.state_space import zero_order_hold

HORIZON = 30
# The carriage without the lag of its drive, so that its two readings are its whole state.
A, B = zero_order_hold(np.array([[0, 1], [0, -2.0]]), np.array([[0], [0.5]]), CARRIAGE.rig.dt)
_STOPS, _TICKS_A_MOVE = np.array([[0.1, 0], [0.9, 0]]), 200
_LEARNING_TICKS = 1000
# The limit binds while the speed is this near it, and the stop is still far away.
_NEAR_THE_LIMIT, _FAR_FROM_THE_STOP = 0.2, 0.1

# Takes the reading and the set-point. Gives the input and the seconds that count.
TimedStep = Callable[[Array, Array], tuple[Array, float]]


def tick_times(seconds: float) -> dict[str, list[float]]:
    """The seconds of each tick on which the limit bound, for "auto" and "OSQP" in turns."""
    settings = Settings.parse(CARRIAGE.settings)
    steps = {"auto": _timed_auto(), "OSQP": timed_osqp(settings)}
    ticks = {name: _shuttle(step, settings.x_soft_max[1]) for name, step in steps.items()}
    for tick in ticks.values():
        for _ in range(_LEARNING_TICKS):
            tick()
    samples = interleave(ticks, seconds)
    return {name: [t for t in times if not np.isnan(t)] for name, times in samples.items()}


def _shuttle(step: TimedStep, speed_limit: float) -> Callable[[], float]:
    """Each call runs a tick. Its time is NaN unless the limit binds."""
    x, ticks, generator = np.zeros(2), count(), np.random.default_rng(0)

    def tick() -> float:
        x_ref = _STOPS[next(ticks) // _TICKS_A_MOVE % len(_STOPS)]
        near = abs(abs(x[1]) / speed_limit - 1) < _NEAR_THE_LIMIT
        binds = near and abs(x[0] - x_ref[0]) > _FAR_FROM_THE_STOP
        u, seconds = step(x + CARRIAGE.rig.noise * generator.normal(size=2), x_ref)
        x[:] = A @ x + B @ u
        return seconds if binds else np.nan

    return tick


def _timed_auto() -> TimedStep:
    controller = Controller(**CARRIAGE.settings)

    def step(x: Array, x_ref: Array) -> tuple[Array, float]:
        start = perf_counter()
        u = controller.step(x, x_ref)
        return u, perf_counter() - start

    return step


def timed_osqp(s: Settings) -> TimedStep:
    """The usual QP with hard limits, at OSQP's defaults. Only `update` and `solve` are timed."""
    weights = block_diag(*[s.Q] * (HORIZON - 1), solve_discrete_are(A, B, s.Q, s.R))
    # The errors of the coming ticks are coasting · error + effect · inputs, in half-ranges.
    powers = [np.linalg.matrix_power(A, k) for k in range(HORIZON + 1)]
    coasting = np.vstack(powers[1:])
    effect = sum(np.kron(np.eye(HORIZON, k=-k), powers[k] @ B * s.u_scale) for k in range(HORIZON))
    assert isinstance(effect, np.ndarray)
    curvature = effect.T @ weights @ effect + s.R * s.u_scale**2 * np.eye(HORIZON)
    slope = effect.T @ weights @ coasting
    rows = np.vstack([np.eye(HORIZON), effect[1::2] / s.x_scale[1]])
    drift = np.vstack([np.zeros((HORIZON, 2)), coasting[1::2] / s.x_scale[1]])
    limits = np.repeat([1, s.x_soft_max[1] / s.x_scale[1]], HORIZON)
    solver = import_extra("osqp", "bench").OSQP()
    problem = sparse.csc_matrix(np.triu(curvature)), np.zeros(HORIZON), sparse.csc_matrix(rows)
    solver.setup(*problem, -limits, limits, verbose=False)

    def step(x: Array, x_ref: Array) -> tuple[Array, float]:
        error = x - x_ref
        q, low, high = slope @ error, -limits - drift @ error, limits - drift @ error
        start = perf_counter()
        solver.update(q=q, l=low, u=high)
        solution = solver.solve(raise_error=False)
        seconds = perf_counter() - start
        return solution.x[:1] * s.u_scale, seconds

    return step
