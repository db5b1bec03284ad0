"""What a scenario tells its controller beyond x and x_ref."""

import numpy as np
import pytest

from plant_sim import load_scenario, simulate
from plant_sim.scoring import Scored
from protocol.errors import InputError

SCALAR = {"A": 0.5, "B": 1}
PROFILE = [
    {"tick": 2, "x_ref": 1},
    {"tick": 6, "x_ref": 3, "ramp": True},
    {"tick": 12, "x_ref": -1},
]
PROFILE_BY_TICK = [0, 0, 1, 1.5, 2, 2.5, 3, 3, 3, 3, 3, 3, -1, -1, -1, -1]
OWN_CLASS = """
class Rig:
    d, x_ref_ahead = [0.0], [[1.0], [2.0]]
    def describe(self): return {"m": 1}
    def read(self):
        self.d = [self.d[0] + 1]
        return [0.0]
    def write(self, u): pass
    def reset(self, seed): self.d = [0.0]
"""


def told(table, ticks, seed=0):
    """The run, and the keywords of each step."""
    calls = []

    def step(x, x_ref, u_applied, **keywords):
        calls.append(keywords)
        return 0

    with load_scenario(table).build(seed) as plant:
        return simulate(plant, step, ticks), calls


def test_a_scenario_that_asks_for_neither_passes_no_keywords():
    run, calls = told({"plant": SCALAR | {"load": 1}, "set_points": PROFILE}, 16)
    assert run.x_ref.ravel().tolist() == PROFILE_BY_TICK
    assert calls == [{}] * 16


@pytest.mark.parametrize("look_ahead", [1, 3, 5, 100])
def test_the_rows_ahead_are_the_set_points_that_then_come(look_ahead):
    _, calls = told({"plant": SCALAR, "set_points": PROFILE, "look_ahead": look_ahead}, 16)
    coming = PROFILE_BY_TICK + [-1] * look_ahead
    for tick, call in enumerate(calls):
        rows = call["x_ref_ahead"][:, 0].tolist()
        held = rows + rows[-1:] * (look_ahead - len(rows))
        assert held == coming[tick + 1 : tick + 1 + look_ahead]
    assert len(calls[-1]["x_ref_ahead"]) == 1


def test_it_does_not_look_past_the_end_of_an_episode():
    _, calls = told({"plant": SCALAR, "set_points": PROFILE, "look_ahead": 50, "horizon": 5}, 10)
    rows = [call["x_ref_ahead"][:, 0].tolist() for call in calls]
    assert rows[:5] == rows[5:] == [[0, 1, 1.5, 2], [1, 1.5, 2], [1.5, 2], [2], [2]]


def test_d_is_the_load_that_acts_on_that_tick_in_the_scenario_s_units():
    plant = {"A": 0, "B": 1, "continuous": True, "x_op": 5, "changes": [{"tick": 2, "load": 3}]}
    sensors, controller = {"loads": ["load"]}, {"d_scale": [1]}
    run, calls = told({"dt": 0.1, "plant": plant, "sensors": sensors, "controller": controller}, 5)
    assert [call["d"][0] for call in calls] == [0, 0, 3, 3, 3]
    assert np.diff(run.x[:, 0]) == pytest.approx([0, 0, 0.3, 0.3])


def test_a_parameter_is_measured_with_noise_of_its_own():
    table = {"base": "hotend", "plant": {"changes": [{"tick": 200, "set": {"load": 1}}]}}
    sensing = {"sensors": {"loads": ["load"], "load_noise": 0.1}, "controller": {"d_scale": 1}}
    d = np.array([call["d"] for call in told(table | sensing, 400)[1]]).reshape(2, -1)
    assert d.mean(axis=1) == pytest.approx([0, 1], abs=0.03)
    assert d.std(axis=1) == pytest.approx([0.1, 0.1], rel=0.2)


def test_a_step_gets_only_the_keywords_that_it_takes():
    table = {"plant": SCALAR | {"load": 2}, "set_points": PROFILE, "look_ahead": 3}
    scenario = load_scenario(table, sensors={"loads": ["load.0"]}, controller={"d_scale": 1})
    assert simulate(scenario.build(), lambda x, x_ref, u: 1, 2).u.tolist() == [[1], [1]]
    assert simulate(scenario.build(), lambda *_, d: -d, 2).u.tolist() == [[-2], [-2]]


def test_the_runner_sees_both_through_the_scoring():
    table = {"plant": SCALAR | {"load": 2}, "set_points": PROFILE, "look_ahead": 2}
    plant = load_scenario(table, sensors={"loads": ["load"]}, controller={"d_scale": 1}).build()
    scored = Scored(plant, plant.checked)
    scored.advance()
    scored.read()
    assert (scored.d.tolist(), scored.x_ref_ahead.tolist()) == ([2], [[1], [1.5]])


def test_a_class_supplies_d_only_where_the_controller_is_told_of_loads(tmp_path):
    (tmp_path / "rig_with_a_load.py").write_text(OWN_CLASS)
    table = {"plant": {"kind": "python", "class": f"{tmp_path}/rig_with_a_load.py:Rig"}}
    assert "d" not in told(table, 1)[1][0]
    first, second = told(table | {"controller": {"d_scale": 1}}, 2)[1]
    assert second["d"] - first["d"] == [1]
    assert second["x_ref_ahead"].tolist() == [[1], [2]]
    with pytest.raises(InputError, match="d has 1 entries, and d_scale has 2"):
        told(table | {"controller": {"d_scale": [1, 1]}}, 1)


def test_an_angle_costs_its_distance_the_short_way():
    plant = {"A": np.eye(2), "B": [0, 0], "x0": [350, 200]}
    scenario = load_scenario({"plant": plant, "controller": {"x_period": [360, None]}})
    scored = Scored(plant := scenario.build(), plant.checked)
    scored.advance()
    assert scored.cost == simulate(scenario.build(), lambda *_: 0, 1).cost[0] == 10**2 + 200**2


def test_names_follow_the_outputs_that_are_measured():
    table = {"plant": {"kind": "lab", "rig": "cart-pole"}, "sensors": {"measured": [2]}}
    settings = load_scenario(table, controller={"x_scale": 1}).build().checked
    assert (settings.x_names, settings.x_units, settings.u_units) == (("pole",), ("rad",), ("N",))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"sensors": {"loads": ["load"]}}, "d_scale needs a list of 1"),
        ({"controller": {"d_scale": [1]}}, "d_scale needs sensors.loads"),
        ({"sensors": {"loads": ["laod"]}, "controller": {"d_scale": 1}}, "did you mean 'load'"),
        ({"look_ahead": 5}, "needs set_points"),
        ({"look_ahead": 10**6, "set_points": PROFILE}, "look_ahead"),
        ({"set_points": PROFILE[1:]}, "nothing to ramp from"),
    ],
)
def test_a_mistake_is_named(table, message):
    with pytest.raises(InputError, match=message):
        load_scenario({"plant": SCALAR} | table)
