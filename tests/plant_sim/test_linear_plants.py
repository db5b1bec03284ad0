import pickle

import numpy as np
import pytest
from scipy import signal

from plant_sim import load_scenario, simulate

A1, B1 = [[1, 0.5], [0, 1]], [[0], [1.2]]
A2, B2 = [[1, 1.5], [0, 1]], [[0], [0.9]]


def truths(scenario, ticks, seed=0):
    plant = load_scenario(scenario).build(seed)
    found = []
    for _ in range(ticks):
        found.append(tuple(matrix.tolist() for matrix in plant.truth()))
        plant.advance()
    return found


def drive(table, inputs, seed=0):
    remaining = iter(inputs)
    return simulate(load_scenario(table).build(seed), lambda *_: next(remaining), len(inputs))


def readings(table, ticks, seed=0):
    seen = []
    simulate(load_scenario(table).build(seed), lambda x, *_: seen.append(x) or 0, ticks)
    return np.array(seen)


def test_switching_system_switches_halfway_through_every_episode():
    assert truths("switching", 200) == ([(A1, B1)] * 50 + [(A2, B2)] * 50) * 2


def test_slow_system_counts_h_from_one():
    gains = [B[1][0] for _, B in truths("slow", 100)]
    np.testing.assert_allclose(gains, np.arange(1, 101) / 20)


def test_frequent_system_switches_only_every_20_ticks_among_four_modes():
    found = truths("frequent", 1000)
    assert all(found[tick] == found[tick - tick % 20] for tick in range(1000))
    modes = {(A[0][1], B[1][0]) for A, B in found}
    assert modes == {(0.5, 1.2), (0.5, -1.2), (1.5, 0.9), (1.5, -0.9)}
    assert found[:100] != found[100:200]


def test_each_episode_starts_afresh_within_the_unit_ball():
    starts = []
    plant = load_scenario("switching").build()
    run = simulate(plant, lambda *_: 0, 3000, start_episode=lambda: starts.append(plant.tick))
    norms = np.linalg.norm(run.x[::100], axis=1)
    assert starts == [0] * 29
    assert norms.max() == pytest.approx(1)
    assert len(np.unique(run.x[::100, 0])) == 30


@pytest.mark.parametrize("name", ["laplacian", "uav", "chained_integrator", "random-7x3"])
def test_damage_reverses_one_actuator_and_weakens_the_rest(name):
    found = truths(f"{name}-damaged", 401, seed=3)
    assert found[399] == found[0] == truths(name, 1, seed=3)[0]
    before, after = np.array(found[399][1]), np.array(found[400][1])
    np.testing.assert_allclose(after[:, 0], -before[:, 0])
    np.testing.assert_allclose(after[:, 1:], 0.6 * before[:, 1:])


def test_noise_does_not_depend_on_the_inputs():
    table = {"base": "uav", "sensors": {"noise": 0.1}}
    A, B = map(np.array, truths("uav", 1)[0])
    noises = []
    for inputs in np.random.default_rng(0).normal(size=(2, 300, 2)):
        run = drive(table, inputs, seed=5)
        noises.append(run.x[1:] - run.x[:-1] @ A.T - run.u[:-1] @ B.T)
    np.testing.assert_allclose(*noises, atol=1e-9)
    assert noises[0].std() == pytest.approx(1, rel=0.1)


def test_a_seed_repeats_also_after_pickling_and_another_differs():
    scenario = load_scenario("random-4x2-damaged")
    first, again, other = (
        simulate(source.build(seed), lambda *_: 0, 50).x
        for source, seed in [
            (scenario, 1),
            (pickle.loads(pickle.dumps(scenario)), 1),
            (scenario, 2),
        ]
    )
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_continuous_time_with_load_and_operating_point_matches_scipy():
    A, B, load = [[0, 1], [-4, -0.5]], [[0], [2]], [0, 0.3]
    plant = {"A": A, "B": B, "continuous": True, "load": load, "x_op": [5, 0], "u_op": 7}
    inputs = np.random.default_rng(0).normal(size=60)
    run = drive({"dt": 0.1, "plant": plant}, inputs + 7)
    system = (A, np.column_stack([B, load]), np.eye(2), np.zeros((2, 2)))
    driven = np.column_stack([inputs, np.ones(60)])
    expected = signal.lsim(system, driven, np.arange(60) * 0.1, interp=False)[1]
    np.testing.assert_allclose(run.x - [5, 0], expected, atol=1e-10)
    assert (run.x_ref == [5, 0]).all()


def test_a_delayed_input_arrives_exactly_that_many_ticks_later():
    run = drive({"input_delay": 3, "plant": {"A": 0, "B": 1}}, [1, 2, 3, 4, 5, 6, 7])
    assert run.x.ravel().tolist() == [0, 0, 0, 0, 1, 2, 3]


def test_u_safe_does_not_queue_behind_delayed_inputs():
    plant = load_scenario({"input_delay": 2, "plant": {"A": 0, "B": 1}}).build()
    simulate(plant, lambda *_: 5, 4)
    plant.stop(np.array([-1.0]))
    plant.linear.advance()
    assert plant.read() == [-1]


def test_a_ramp_starts_at_the_entry_before_it_and_then_holds():
    changes = [{"tick": 2}, {"tick": 6, "A": 1, "ramp": True}]
    found = truths({"plant": {"A": 0, "B": 1, "changes": changes}}, 8)
    assert [A[0][0] for A, _ in found] == [0, 0, 0, 0.25, 0.5, 0.75, 1, 1]


def test_modes_take_turns():
    plant = {"A": 0, "B": 1, "modes": [{}, {"B": 2}], "switch_every": 2}
    assert [B[0][0] for _, B in truths({"plant": plant}, 6)] == [1, 1, 2, 2, 1, 1]


def test_sensors_hide_states_and_spoil_the_reading_but_not_the_cost():
    table = {
        "plant": {"A": np.eye(3), "B": [1, 0, 0], "x0": [1, 2, 3.1]},
        "sensors": {"measured": [3, 1], "noise": [0, 0.2], "resolution": [0.25, 0]},
    }
    seen = readings(table, 500)
    assert (seen[:, 0] == 3).all()
    assert seen[:, 1].std() == pytest.approx(0.2, rel=0.15)
    np.testing.assert_allclose(drive(table, [0] * 5).cost, 3.1**2 + 1)
    assert load_scenario(table).build().truth() is None


def test_holding_a_set_point_against_a_load_costs_nothing():
    table = {"plant": {"A": 0.5, "B": 2, "load": -3, "x0": 4}, "set_points": [{"x_ref": 4}]}
    np.testing.assert_allclose(drive(table, [2.5] * 5).cost, 0, atol=1e-20)


def test_an_input_beyond_the_range_is_clipped_and_reported():
    told = []
    plant = load_scenario({"plant": {"A": 0, "B": 1}, "controller": {"u_max": 1}}).build()
    run = simulate(plant, lambda x, x_ref, u_applied: told.append(u_applied) or 9, 2)
    assert run.x[1] == 1
    assert told == [None, [1]]


def test_a_plant_that_overflows_costs_infinity_without_a_warning(recwarn):
    assert drive({"plant": {"A": 1e50, "B": 1, "x0": 1}}, [0] * 20).cost.sum() == np.inf
    assert not recwarn


def test_uav_benchmark_gives_a_starting_model_off_by_a_tenth():
    scenario = load_scenario("uav-benchmark")
    plants = [scenario.build(seed) for seed in range(30)]
    errors = [plant.settings["model"]["A"] - plant.truth()[0] for plant in plants]
    assert np.std(errors) == pytest.approx(0.1, rel=0.1)
    assert (scenario.length, plants[0].read().any()) == (200, False)
