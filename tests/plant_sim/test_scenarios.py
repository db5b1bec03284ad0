from pathlib import Path

import numpy as np
import pytest

from plant_sim import load_scenario, simulate
from plant_sim.builtin import builtin_descriptions
from plant_sim.overrides import parse_overrides
from protocol.errors import InputError

EXAMPLES = sorted((Path(__file__).parents[2] / "examples" / "scenarios").glob("*.toml"))
SCALAR = {"A": 1, "B": 1}


@pytest.mark.parametrize("source", [*builtin_descriptions(), *EXAMPLES], ids=lambda s: Path(s).stem)
def test_every_shipped_scenario_runs(source):
    with load_scenario(source).build() as plant:
        plant.write(plant.checked.u_safe)
        plant.advance()
        x = plant.read()
    assert x.shape == (plant.settings["n"],)
    assert np.isfinite(x).all()


def test_a_version_1_file_keeps_its_meaning():
    plant = load_scenario(Path(__file__).with_name("scenario_v1.toml")).build(7)
    run = simulate(plant, lambda *_: 1)
    assert run.x.ravel().tolist() == [2, 1, 2.5, 5.25, 2]
    assert run.x_ref.ravel().tolist() == [0, 0, 3, 3, 0]
    assert (plant.scenario.name, plant.dt, plant.settings["u_max"]) == ("sample", 0.1, 5)


def test_a_file_saved_on_windows_builds_on_a_file_beside_it(tmp_path):
    (tmp_path / "base.toml").write_text("[plant]\nA = 0.5\nB = 2\n")
    (tmp_path / "rig.toml").write_bytes(
        'base = "base.toml"\r\n[plant]\r\nB = 3\r\n'.encode("utf-16")
    )
    scenario = load_scenario(tmp_path / "rig.toml")
    assert (scenario.name, scenario.build().truth()) == ("rig", (0.5, 3))


def test_a_file_that_is_its_own_base_is_refused(tmp_path):
    (tmp_path / "loop.toml").write_text('base = "loop.toml"')
    with pytest.raises(InputError, match="its own base"):
        load_scenario(tmp_path / "loop.toml")


def test_overrides_merge_and_leave_the_built_in_alone():
    changed = load_scenario("uav", **parse_overrides(["plant.noise=[1,2,3,4]", "name=my rig"]))
    assert (changed.name, changed.plant.noise) == ("my rig", [1, 2, 3, 4])
    assert load_scenario("uav").plant.noise == 1


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("swiching", "did you mean 'switching'"),
        ("absent.toml", "cannot read"),
        ("random-65x1", "random.n"),
        ({}, "plant: field required"),
        ({"plant": 3}, "plant: must be a table"),
        ({"plant": {"kind": "fnu"}}, "did you mean 'fmu'"),
        ({"plant": {"A": 1}}, "either A and B"),
        ({"plant": {"A": [], "B": []}}, "must not be empty"),
        ({"plant": {"A": [[1, 2]], "B": 1}}, r"A must have shape \(1, 1\)"),
        ({"plant": {"A": np.eye(2), "B": [1, 2, 3]}}, r"B must have shape \(2, 1\)"),
        ({"plant": {"A": float("nan"), "B": 1}}, "A must be finite"),
        ({"plant": SCALAR | {"nosie": 1}}, "did you mean 'noise'"),
        ({"plant": SCALAR | {"noise": -1}}, "noise must not be negative"),
        ({"plant": SCALAR | {"continuous": True}}, "needs dt"),
        ({"dt": 1, "plant": {"A": 1e4, "B": 1, "continuous": True}}, "overflows"),
        ({"plant": SCALAR | {"changes": [{"tick": 5}, {"tick": 5}]}}, "must rise"),
        ({"plant": SCALAR | {"changes": [{"tick": 5, "B": [1, 2]}]}}, "changes.0.B"),
        ({"plant": SCALAR | {"modes": [{}]}}, "go together"),
        ({"plant": SCALAR, "sensors": {"measured": [2]}}, "from 1 to 1"),
        ({"plant": SCALAR, "set_points": [{"x_ref": [1, 2]}]}, "set_points.0.x_ref"),
        ({"plant": SCALAR, "faults": {"loss": 5}}, "faults.loss"),
        ({"plant": SCALAR, "controller": {"n": 2}}, "controller.n must be 1"),
        ({"plant": SCALAR, "controller": {"dt": 2}}, "top of the scenario"),
        ({"plant": SCALAR, "controller": {"windw": 2}}, "did you mean 'window'"),
    ],
)
def test_a_mistake_is_named(source, message):
    with pytest.raises(InputError, match=message):
        load_scenario(source)
