"""The MPC and the scores of the limits experiment, against SciPy and sums done by hand."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import LinearConstraint, minimize

from ofuctl.studies.limits import relay, servo, timing
from ofuctl.studies.limits.contests import TASKS, run_mpc
from ofuctl.studies.limits.mpc import Mpc
from ofuctl.studies.limits.scores import score
from ofuctl.studies.limits.true_model import TrueModel
from plant_sim.rigs.simple import HEATER
from plant_sim.rigs.task import Task, TaskTrace, run_task
from plant_sim.rigs.tuning_tasks import CARRIAGE, RELAY, WRAPPING_SERVO
from protocol.settings import Settings


def heater(**changes):
    """At rest it reads 20 + u. Its scale is 2, its half-range 50 and its noise 0.02."""
    task = Task(
        rig=HEATER,
        labels=("",),
        asked={"x_soft_max": 60},
        ticks=6,
        set_points={0: [30], 2: [50], 4: [90]},
        horizon=16,
    )
    return replace(task, **changes)


def test_the_scores_of_a_made_up_run():
    task = heater(loads={0: 0, 5: 1})
    x, u = np.array([[[99], [99], [46], [50], [60.52], [59]], [[0], [0], [80], [30], [40], [15]]])
    scores = score(task, TaskTrace(x, task.x_ref, u))
    assert scores.excursion == pytest.approx(0.52 / (0.2 + 0.06))
    assert scores.cost == pytest.approx(2**2 + 0.26**2 + 0.5**2 + 1**2 + 0.5**2)
    assert (scores.ramp_error, scores.load_error) == pytest.approx((2 + 0.26, 0.5))
    u[-1] = np.nan
    assert score(task, TaskTrace(x, task.x_ref, u)).excursion == np.inf


def test_a_step_is_told_the_set_points_and_the_load_that_then_come():
    calls = []
    task = heater(ramps=True, horizon=3, loads={0: 0, 3: 1}, load_measured=True)
    trace = run_task(task, lambda x, x_ref, **told: calls.append(told) or 0)
    assert trace.x_ref[:, 0].tolist() == [30, 40, 50, 70, 90, 90]
    assert calls[2]["x_ref_ahead"][:, 0].tolist() == [70, 90, 90]
    assert [call["d"][0] for call in calls] == pytest.approx([0, 0, 0, 1, 1, 1], abs=0.05)


@pytest.mark.parametrize("name", [name for name, task in TASKS.items() if task.rig.linear])
def test_the_true_model_follows_the_rig(name):
    task = replace(TASKS[name], ticks=40, loads={0: 0.7})
    generator = np.random.default_rng(0)
    trace = run_task(task, lambda *_, **__: generator.uniform(task.rig.u_min, task.rig.u_max))
    model = TrueModel(task)
    z = model.start.copy()
    z[model.load] = 0.7
    for x, u in zip(trace.x, trace.u, strict=True):
        assert model.C @ z == pytest.approx(x, abs=1e-9)
        z = model.F @ z + model.G @ u


def test_far_from_its_limits_the_mpc_is_the_lqr():
    a = np.exp(-1 / 8)
    b = 1 - a
    P = solve_discrete_are(a, b, 1 / 2**2, 1 / 50**2).item()
    gain = a * b * P / (1 / 50**2 + b * b * P)
    u = Mpc(heater()).step(np.array([20.0]), np.array([21.0]))
    assert u == pytest.approx([1 + gain])


def test_the_mpc_costs_hardly_more_than_the_best_inputs_within_the_limits():
    quiet = replace(CARRIAGE.rig, noise=1e-6)
    task = replace(CARRIAGE, rig=quiet, ticks=81, set_points={0: [0, 0], 1: [0.15, 0]})
    # The rig is linear and starts at rest, so a run is a sum of the answers to single pulses.
    pulses = iter(np.eye(81)[0])
    answer = run_task(task, lambda *_: next(pulses)).x[:80]
    ago = np.subtract.outer(range(80), range(80)).clip(0)
    position, speed = 10 * answer[ago, 0] / 0.02, 10 * answer[ago, 1]
    best = minimize(
        lambda u: 1e-3 * (((position @ u - 7.5) ** 2).sum() + u @ u),
        np.zeros(80),
        jac=lambda u: 2e-3 * (position.T @ (position @ u - 7.5) + u),
        bounds=[(-1, 1)] * 80,
        constraints=LinearConstraint(speed, -0.5, 0.5),
        method="SLSQP",
        options={"ftol": 1e-9, "maxiter": 500},
    )
    assert (speed @ best.x).max() == pytest.approx(0.5)
    assert score(task, run_mpc(task, 0)).cost == pytest.approx(1e3 * best.fun, rel=0.01)


@pytest.mark.parametrize("name", TASKS)
def test_each_limit_binds_and_can_be_kept(name):
    task = TASKS[name]
    unlimited = replace(task, asked={k: v for k, v in task.asked.items() if "soft" not in k})
    assert score(task, run_mpc(unlimited, 0)).excursion > 5
    assert -0.5 < score(task, run_mpc(task, 0)).excursion < 0.5


def test_the_timed_solver_drives_the_carriage_at_its_limit_to_the_stop():
    step, x, speeds = timing.timed_osqp(Settings.parse(CARRIAGE.settings)), np.zeros(2), []
    for _ in range(200):
        x = timing.A @ x + timing.B @ step(x, np.array([0.5, 0]))[0]
        speeds.append(x[1])
    assert speeds[20:80] == pytest.approx([0.5] * 60, abs=0.01)
    assert x == pytest.approx([0.5, 0], abs=1e-3)


def test_a_relay_is_judged_on_its_values_its_dwell_and_its_mean():
    u = np.zeros((RELAY.ticks, 1))
    u[10:15], u[100:104], u[-1] = 1, 1, 0.5
    swing = np.resize([0.4, -0.2], u.shape)
    figures = relay.judge(TaskTrace(RELAY.x_ref + swing, RELAY.x_ref, u))
    assert list(figures.values()) == pytest.approx([0.2, 0.4**0.5, 5, 1, 1])
    assert relay.on_relay("thermostat", 0)["early_switches"] == 0


@pytest.mark.parametrize(("wraps", "long_ways"), [(True, 0), (False, 4)])
def test_a_servo_is_judged_on_the_way_it_turns(wraps, long_ways):
    x_ref = WRAPPING_SERVO.x_ref
    goal = np.unwrap(x_ref, axis=0) if wraps else x_ref
    figures = servo.judge(TaskTrace(np.roll(goal, 1, axis=0) + 0.01, x_ref, x_ref))
    assert figures == {"long_ways": long_ways, "residual": pytest.approx(0.2)}
