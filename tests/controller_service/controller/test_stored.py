"""Checkpoints and pickles as each version wrote them. The samples are never to be made anew."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest

from controller_service import Controller, snapshots_v1
from controller_service.service.checkpoint_file import read_checkpoint
from protocol.errors import InputError
from tests.support.lagging import HEATER, Process, heater, worst

SAMPLES = Path(__file__).with_name("samples")
# The plant of each sample, which was left 20 above its rest, and its response time in ticks.
PLANTS = {
    "v1-plain": (lambda: Process([8]), 8),
    "v1-delayed": (lambda: Process([8], 2), 10),
    "v1-hidden": (lambda: Process([6, 4]), 10),
    "v1-far": (lambda: Process([8], rest=1e5), 8),
    "v2-slow": (lambda: heater(200), 200),
}


@pytest.fixture
def stored(tmp_path):
    def read(name):
        path = tmp_path / name
        path.write_bytes(lzma.decompress((SAMPLES / f"{name}.checkpoint.xz").read_bytes()))
        return read_checkpoint(path)[1]

    return read


def resumed(snapshot):
    controller = Controller(**HEATER)
    controller.resume(snapshot)
    return controller


def unpickled(name):
    return pickle.loads(lzma.decompress((SAMPLES / f"{name}.pickle.xz").read_bytes()))


def assert_controls_at_once(controller, name):
    build, ticks = PLANTS[name]
    plant = build()
    x_ref, u = plant.rest + 20, np.array([20 / 0.6])
    plant.run(lambda *_: u, 12 * ticks, x_ref)
    plant.apply(controller.step(plant.read(), x_ref, u_applied=u))
    assert controller.response.gain.item() == pytest.approx(0.6, rel=0.1)
    assert controller.response.response_time.item() == pytest.approx(ticks, rel=0.2)
    assert worst(plant.run(controller.step, 3 * ticks, x_ref)[0], x_ref) < 0.5
    X, _ = plant.run(controller.step, 5 * ticks, x_ref + 5)
    assert X.max() < x_ref + 6.25
    assert worst(X[3 * ticks :], x_ref + 5) < 0.3


@pytest.mark.parametrize("name", PLANTS)
def test_a_checkpoint_keeps_its_learning(stored, name):
    assert_controls_at_once(resumed(stored(name)), name)


@pytest.mark.parametrize("name", PLANTS)
def test_a_pickle_keeps_its_learning(name):
    assert_controls_at_once(unpickled(name), name)


@pytest.mark.parametrize("name", PLANTS)
def test_the_model_is_at_hand_before_the_first_tick(stored, name):
    assert resumed(stored(name)).response.gain.item() == pytest.approx(0.6, rel=0.1)


@pytest.mark.parametrize("name", [name for name in PLANTS if name.startswith("v1")])
def test_the_model_has_the_steady_state_that_version_1_showed(stored, name):
    snapshot = stored(name)
    A, B, c = snapshot["loop.frame"][10:13]
    model = snapshots_v1.learned_model(snapshot, 1, 1)
    leak, push = 1 - model["A"] - model["A_past"].sum(), model["B"] + model["B_past"].sum()
    for u in (0, 100):
        assert (push * u + model["c"]).item() / leak.item() == pytest.approx(
            (B * u + c) / (1 - A), rel=0.02
        )


def test_an_untrained_controller_loads_and_learns(stored):
    for controller in (resumed(stored("v1-untrained")), unpickled("v1-untrained")):
        assert controller.learned is None
        assert worst(heater(50).run(controller.step, 600, 40)[0][-50:], 40) < 0.3


def test_a_trip_stays_latched_with_the_learning_behind_it(stored):
    for controller in (resumed(stored("v1-tripped")), unpickled("v1-tripped")):
        assert (controller.step(40, 40), controller.mode) == (0, "tripped")
        controller.restore(controller.snapshot())
        controller.reset()
        assert_controls_at_once(controller, "v1-plain")


def of_another_design(snapshot):
    lasting = ("identity", "status", "loop.", "learned.")
    kept = {name: array for name, array in snapshot.items() if name.startswith(lasting)}
    return kept | {"design": snapshot["design"] + 1000, "unheard.of": np.ones(3)}


def test_another_design_goes_on_from_the_learned_model(stored):
    assert_controls_at_once(resumed(of_another_design(stored("v2-slow"))), "v2-slow")


@pytest.mark.parametrize(
    "damage",
    [
        {"learned.B": np.full((1, 1), np.nan)},
        {"learned.stride": np.array(3)},
        {"learned.A": np.ones(5)},
    ],
)
def test_a_damaged_model_is_refused(stored, damage):
    with pytest.raises(InputError, match="snapshot is damaged"):
        resumed(of_another_design(stored("v2-slow")) | damage)
