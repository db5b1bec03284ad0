import pickle
import random
import subprocess
import sys

import control
import gymnasium
import numpy as np
import pytest
from scipy import signal

from plant_sim import load_scenario, simulate
from protocol.errors import InputError

LAG_FMU = """
from pythonfmu import Fmi2Causality as Causality, Fmi2Slave, Fmi2Variability, Real

class Lag(Fmi2Slave):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.level, self.flow, self.gain = 0.0, 0.0, 1.0
        self.register_variable(Real("level", causality=Causality.output))
        self.register_variable(Real("flow", causality=Causality.input))
        self.register_variable(
            Real("gain", causality=Causality.parameter, variability=Fmi2Variability.tunable)
        )

    def do_step(self, time, step):
        self.level += step * (self.gain * self.flow - self.level)
        return True
"""


def run(source, law, ticks=None, seed=0, **overrides):
    with load_scenario(source, **overrides).build(seed) as plant:
        return simulate(plant, lambda x, *_: law(x), ticks)


@pytest.mark.parametrize("name", ["pendulum", "cartpole", "dc-motor", "tclab"])
def test_the_controller_is_told_only_sizes_range_and_scale(name):
    with load_scenario(name).build() as plant:
        labels = {"x_names", "x_units", "u_names", "u_units"}
        assert plant.settings.keys() == labels | {"n", "m", "u_min", "u_max", "x_scale", "seed"}


def test_pendulum_starts_off_upright_and_gets_heavier():
    result = run("pendulum", lambda x: 0.5 - x @ [10, 2])
    angle, torque = result.x[:, 0], result.u[:, 0]
    assert abs(angle[0]) == pytest.approx(0.1)
    # At rest, the torque balances m g l sin(angle) / 2.
    np.testing.assert_allclose(-torque[[399, 799]] / np.sin(angle[[399, 799]]), [5, 7.5], rtol=1e-5)


def test_cart_pole_changes_without_a_jump_and_changes_back_in_a_new_episode():
    def law(x):
        return x @ [0.3, 4, 0.4, 0.7]

    heavier = {"changes": [{"tick": 5, "scale": {"model.body_mass.2": 2}}]}
    changed = run("cartpole", law, 40, horizon=20, plant=heavier).x
    plain = run("cartpole", law, 40, horizon=20, plant={"changes": []}).x
    same = np.isclose(changed, plain, rtol=0, atol=1e-12).all(axis=1)
    assert same.tolist() == ([True] * 6 + [False] * 14) * 2


def test_motor_current_obeys_ohms_law_before_and_after_the_change():
    result = run("dc-motor", lambda x: 0.29)
    volts = 0.29 * 60 - 0.165 * 100
    np.testing.assert_allclose(result.x[[399, 799], 0], volts / np.array([0.016, 0.024]), rtol=1e-4)
    assert (result.x_ref == 50).all()


def test_tclab_is_seeded_silent_and_leaves_the_global_generator_alone(capsys):
    before = random.getstate()
    first, again, other = (run("tclab", lambda x: 400 - 8 * x, 60, seed).u for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert random.getstate() == before
    assert not capsys.readouterr().out


def test_tclab_heater_weakens():
    x = run("tclab", lambda x: [50, 0]).x - 21
    assert x[799, 0] / x[399, 0] == pytest.approx(0.7, rel=1e-3)


def test_a_gym_environment_steps_as_it_does_alone_and_ends_its_episodes():
    with load_scenario("gym:Pendulum-v1").build() as plant:
        env = gymnasium.make("Pendulum-v1").unwrapped
        x = plant.read()
        env.state = np.array([np.arctan2(x[1], x[0]), x[2]])
        result = simulate(plant, lambda *_: 1, 450)
    np.testing.assert_allclose(result.x[1], env.step([1.0])[0], atol=1e-5)
    assert (plant.episode, plant.dt, plant.settings["u_max"]) == (2, 0.05, [2])


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    (folder / "lag_model.py").write_text(LAG_FMU)
    build = [sys.executable, "-m", "pythonfmu", "build", "-f", "lag_model.py"]
    subprocess.run(build, cwd=folder, check=True)
    return folder / "Lag.fmu"


def test_an_fmu_takes_start_values_changes_and_new_episodes(fmu):
    plant = {"start_values": {"gain": 2}, "changes": [{"tick": 2, "scale": {"gain": 3}}]}
    result = run(fmu, lambda x: 1, 8, dt=0.5, horizon=4, plant=plant)
    assert result.x.ravel().tolist() == [0, 1, 1.5, 3.75] * 2


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({}, "dt must be given"),
        ({"dt": 1, "plant": {"states": ["levl"]}}, "did you mean 'level'"),
        ({"dt": 1, "plant": {"inputs": ["level"]}}, "neither an input"),
        ({"dt": 1, "plant": {"start_values": {"gian": 1}}}, "did you mean 'gain'"),
        ({"dt": 1, "plant": {"file": "lag_model.py"}}, "is not an FMU"),
    ],
)
def test_a_wrong_use_of_an_fmu_is_named(fmu, overrides, message):
    with pytest.raises(InputError, match=message):
        load_scenario(fmu.name, fmu.parent, **overrides).build()


def test_a_class_needs_only_read_and_write(tmp_path):
    (tmp_path / "two_methods.py").write_text(
        "class Adder:\n"
        "    total = 0\n"
        "    def read(self): return self.total\n"
        "    def write(self, u): self.total += u[0]\n"
    )
    source = f"{tmp_path}/two_methods.py:Adder"
    assert run(source, lambda x: 2, 3, controller={"m": 1}).x.ravel().tolist() == [0, 2, 4]
    with pytest.raises(InputError, match="n and m must come from"):
        load_scenario(source).build()


A, B, C = [[0, 1], [-2, -3]], [[0], [1]], [[1, 0]]


@pytest.mark.parametrize(
    ("system", "overrides"),
    [
        (control.ss(A, B, C, 0), {"dt": 0.1}),
        (control.ss(A, B, C, 0).sample(0.1), {}),
        (signal.StateSpace(A, B, C, 0), {"dt": 0.1}),
        (signal.StateSpace(A, B, C, 0).to_discrete(0.1), {}),
    ],
)
def test_a_state_space_object_gives_its_step_response(system, overrides):
    scenario = pickle.loads(pickle.dumps(load_scenario({"plant": {"system": system}}, **overrides)))
    t = np.arange(30) * 0.1
    expected = 0.5 - np.exp(-t) + 0.5 * np.exp(-2 * t)
    np.testing.assert_allclose(
        simulate(scenario.build(), lambda *_: 1, 30).x[:, 0], expected, atol=1e-12
    )


@pytest.mark.parametrize(
    ("source", "overrides", "message"),
    [
        ("gym:CartPole-v1", {}, "continuous actions"),
        ("gym:Pendulm-v1", {}, "cannot make"),
        ("pendulum", {"plant": {"changes": [{"tick": 9, "set": {"max_torqe": 1}}]}}, "max_torque"),
        ("absent_module:Rig", {}, "cannot import absent_module"),
        ("collections:OrderdDict", {}, "did you mean 'OrderedDict'"),
        ("collections:OrderedDict", {}, "must have the methods"),
        (control.ss(A, B, C, 1), {"dt": 1}, "D = 0"),
        (control.ss(A, B, C, 0, dt=0.1), {"dt": 1}, "sampled at 0.1 s"),
    ],
)
def test_a_plant_that_cannot_serve_is_refused_before_it_runs(source, overrides, message):
    with pytest.raises(InputError, match=message):
        load_scenario(source, **overrides).build()


def test_an_absent_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "gym_electric_motor", None)
    with pytest.raises(InputError, match="'motor' extra"):
        load_scenario("dc-motor").build()
