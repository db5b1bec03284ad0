from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import solve_discrete_are

from ofuctl.studies.rigs import contests, lqg
from ofuctl.studies.rigs.contests import batch_contest, drawn_contest, lab_contest
from ofuctl.studies.rigs.pid import Pid, PidTuning, amigo
from ofuctl.studies.rigs.scores import score
from plant_sim.rigs import KINDS, LAB_RIGS, PROCESSES, Trace, draw_rig, run_rig
from plant_sim.rigs.lab import WATER_BATH
from plant_sim.rigs.rig import four_phases
from plant_sim.rigs.simple import HEATER
from protocol.errors import RunError

BY_NAME = {process.name: process for process in PROCESSES}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("lag 10", (4.7, 4.2, 5 / 10.3, 0)),
        ("lag 0.5", (0.425, 0.8 / 1.05, 0.25 / 0.8, 1)),
        ("integrator 0.3", (1.8, 8, 0.5, 0)),
    ],
)
def test_amigo_gives_the_rules_figures(name, expected):
    assert astuple(amigo(BY_NAME[name], dt=0)) == pytest.approx(expected, rel=0.005)


def test_the_pid_is_its_transfer_function_by_backward_differences():
    rig = replace(HEATER, u_min=np.array([-1e9]), u_max=np.array([1e9]), dt=0.1)
    pid, y = Pid(PidTuning(K=2, Ti=3, Td=0.5, b=0.4), rig), np.sin(np.arange(50))
    derivative = signal.cont2discrete(([0.5, 0], [0.05, 1]), 0.1, "backward_diff")
    integral = signal.lfilter([0, 0.1 / 3], [1, -1], 1 - y)
    expected = 2 * (0.4 - y + integral - signal.lfilter(derivative[0][0], derivative[1], y))
    assert [pid.step([reading], [1]) for reading in y] == pytest.approx(expected)


def test_the_pid_settles_the_whole_batch():
    assert all(batch_contest(k, 10, 0.005, k).rival_score.settled for k in range(len(PROCESSES)))


@pytest.mark.parametrize("lags", [(0, 0), (4, 4), (0, 3), (5, 2)])
def test_bridging_the_dead_time_gives_the_lqr_of_the_whole_delayed_plant(lags):
    generator, depth = np.random.default_rng(0), max(lags)
    A, C = generator.normal(size=(3, 3)) * 0.7, generator.normal(size=(2, 3))
    B = np.zeros((depth + 1, 3, 2))
    B[lags[0], :, 0], B[lags[1], :, 1] = generator.normal(size=(2, 3))
    size = 3 + 2 * depth
    F, G, Q = np.zeros((size, size)), np.eye(size, 2, k=-3), np.zeros((size, size))
    F[:3], G[:3], Q[:3, :3] = np.hstack([A, *B[1:]]), B[0], C.T @ C
    for row in range(5, size):
        F[row, row - 2] = 1
    P = solve_discrete_are(F, G, Q, 3 * np.eye(2))
    expected = np.linalg.solve(3 * np.eye(2) + G.T @ P @ G, G.T @ P @ F)
    K_x, K_past = lqg._regulator(A, B, C, 3)
    assert np.hstack([K_x, *K_past]) == pytest.approx(expected, abs=1e-7)


def test_the_steady_state_is_the_heat_balance():
    x, u = lqg.steady_state(LAB_RIGS["hotend"])
    assert [*x, *u] == pytest.approx([200, 200, 0.12 * 178 / 40])


@pytest.mark.parametrize("kind", ["thermal lags", "coupled pair", "Wood-Berry column"])
def test_the_lqg_leaves_no_offset_under_a_load(kind):
    rig = replace(draw_rig(kind, 2), noise=0.0, resolution=0.0)
    rig = replace(rig, phases=rig.phases[:3], phase_ticks=4 * rig.phase_ticks)
    assert score(rig, run_rig(rig, lqg.Lqg(rig, 100).step)).residual < 1e-3


@pytest.mark.parametrize(
    ("name", "error"),
    {
        "hotend": 425.1,
        "air tube": 864.7,
        "chiller": 2005,
        "four tanks": 110.0,
        "servo": 982.4,
        "cart-pole": 319,
    }.items(),
)
def test_the_yardstick_of_a_lab_rig_does_not_move(name, error):
    assert lab_contest(name).rival_score.error == pytest.approx(error, rel=0.02)


def test_the_water_bath_can_be_controlled():
    assert contests.lqg_contest(WATER_BATH, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_first_draw_is_feasible(kind):
    assert drawn_contest(kind, 1).rig.dt == draw_rig(kind, 1).dt


def test_a_rig_beyond_the_rival_is_drawn_again(monkeypatch):
    feasible = replace(HEATER, phases=four_phases([50], [60]), phase_ticks=100)
    out_of_reach = replace(feasible, phases=four_phases([50], [200]))
    monkeypatch.setattr(contests, "draw_rig", lambda *key: feasible if key[2] else out_of_reach)
    assert drawn_contest("level", 0).rig is feasible
    monkeypatch.setattr(contests, "draw_rig", lambda *key: out_of_reach)
    with pytest.raises(RunError, match="level"):
        drawn_contest("level", 0)


def test_each_score_on_a_run_worked_out_by_hand():
    rig = replace(HEATER, phase_ticks=5, box=(0, 30))
    x = np.array([[20, 5, 8, 10, 10], [10, 14, 10, 10, 11]], dtype=float)[..., None]
    u = np.array([[0, 90, 0, 0, 0], [50, 60, 40, 40, 40]], dtype=float)[..., None]
    trace = Trace(x, np.full_like(x, 10), u)
    assert astuple(score(rig, trace)) == pytest.approx((0.5, True, 2.5, 8.5, 0.3, 0.5))
    assert score(rig, trace).settled
    x[0, -1] = 31
    assert (score(rig, trace).settled, score(rig, trace).in_box) == (False, False)
    x[1, 2:] = np.nan
    assert (score(rig, trace).error, score(rig, trace).residual) == (np.inf, np.inf)
