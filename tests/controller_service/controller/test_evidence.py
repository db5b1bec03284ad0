"""`auto` acts only as far as its evidence goes, and says how far that is."""

import itertools
import pickle

import numpy as np
import pytest

from controller_service import Controller
from tests.support.lagging import HEATER, Process, heater, worst

SEEDS = range(3)


def trained(plant, ticks=600, set_points=(40, 50, 40), **settings):
    controller = Controller(**HEATER | settings)
    for x_ref in set_points:
        X, _ = plant.run(controller.step, ticks, x_ref)
    assert worst(X[-ticks // 10 :], x_ref) < 0.3
    return controller


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("ticks", [10, 60, 300])
@pytest.mark.parametrize("percent", [2, 10, 70])
def test_a_cold_start_hardly_overshoots_whatever_share_of_the_range_it_needs(percent, ticks, sign):
    plant, x_ref = heater(ticks, gain=sign * 20 / percent), 20 + sign * 20
    X, U = plant.run(Controller(**HEATER).step, 600 + 10 * ticks, x_ref)
    assert U[:3].max() < 2
    assert (sign * (X - x_ref)).max() < 0.25 * 20
    assert worst(X[-ticks:], x_ref) < 0.3


def test_the_phases_come_in_order_and_only_the_last_claims_anything():
    controller, plant, seen = Controller(**HEATER), heater(50), []
    for x_ref in [20] * 50 + [40] * 600:
        plant.run(controller.step, 1, x_ref)
        claims = (controller.response, controller.learned, controller.margins)
        assert {claim is None for claim in claims} == {controller.phase != "control"}
        seen.append((controller.phase, controller.ready))
    assert [step for step, _ in itertools.groupby(seen)] == [
        ("hold", False),
        ("probe", False),
        ("control", False),
        ("control", True),
    ]


@pytest.mark.parametrize("sizes", [{}, {"u_min": -100}, {"u_min": -100, "n": 2}], ids=str)
@pytest.mark.parametrize("u_probe", [0.1, 15])
def test_the_first_test_is_u_probe(u_probe, sizes):
    controller = Controller(**HEATER | sizes, u_probe=u_probe)
    first = abs(controller.step(np.full(controller.settings.n, 20.0), 40).item())
    assert 0.5 * u_probe < first <= u_probe * (1 + 1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_running_rig_goes_on_from_u_start(seed):
    plant = heater(100, seed=seed)
    plant.run(lambda *_: np.array([50.0]), 1500, 50)
    X, U = plant.run(Controller(**HEATER, u_start=50, seed=seed).step, 300, 50)
    assert worst(U, 50) < 2
    assert worst(X, 50) < 0.5


@pytest.mark.parametrize("seed", SEEDS)
def test_a_heater_that_is_switched_off_stays_off_while_the_room_warms(seed):
    plant = heater(50, seed=seed)
    controller = trained(plant, seed=seed)
    plant.run(controller.step, 100, 0)
    for room in np.r_[np.full(20, 20), np.linspace(20, 35, 40)]:
        plant.rest = room
        assert plant.run(controller.step, 100, 0)[1].max() == 0


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("ticks", [0, 15, 60, 120])
def test_a_heater_that_is_switched_off_before_it_is_known_is_hardly_warmed(ticks, seed):
    controller, plant = Controller(**HEATER, seed=seed), heater(100, gain=3, seed=seed)
    plant.run(controller.step, ticks, 200)
    X, U = plant.run(controller.step, 6000, 0)
    assert X[400:].max() < 35
    assert U[-1000:].max() == 0


def measured_peak(controller, plant, x_ref, period=2048):
    """The largest |S|, from the frozen loop's answer to periodic sensor noise."""
    controller.freeze()
    phases = np.random.default_rng(0).random(period // 2 - 1)
    noise = 2 * np.fft.irfft(np.r_[0, np.exp(2j * np.pi * phases), 0])
    plant.noise, errors = 0, itertools.cycle(noise)
    X, _ = plant.run(lambda x, r: controller.step(x + next(errors), r), 3 * period, x_ref)
    return np.abs(np.fft.rfft(X[-period:, 0] + noise)[1:-1] / np.fft.rfft(noise)[1:-1]).max()


@pytest.mark.parametrize("most", [1.3, 1.7])
@pytest.mark.parametrize(("lags", "dead"), [([40], 10), ([10, 10, 10], 0), ([5], 30)])
def test_the_true_loop_has_the_peak_sensitivity_that_is_asked_for_and_reported(lags, dead, most):
    plant = Process(lags, dead)
    controller = trained(plant, max_sensitivity=most)
    margins, peak = controller.margins, measured_peak(controller, plant, 40)
    assert margins.kept
    assert peak < 1.1 * most
    assert margins.peak_sensitivity == pytest.approx(peak, rel=0.1)


@pytest.mark.parametrize(("share", "stable"), [(0.8, True), (1.25, False)])
def test_the_gain_margin_is_where_the_frozen_loop_turns_unstable(share, stable):
    plant = heater(50)
    controller = trained(plant)
    controller.freeze()
    plant.gain *= share * controller.margins.gain
    assert (worst(plant.run(controller.step, 3000, 40)[0][-300:], 40) < 0.5) == stable


def test_a_plant_that_forbids_the_margin_is_held_and_the_loop_says_so():
    # With a pole at 1.3 behind three ticks, no law has a peak below 1.3³.
    model = {"A": 1.3, "B": 1, "delay": 2}
    controller = Controller(n=1, m=1, u_min=-50, u_max=50, model=model)
    x, inputs = 0.3, [0.0, 0.0]
    for _ in range(400):
        inputs.append(controller.step([x], 0).item())
        x = 1.3 * x + inputs.pop(0)
    assert abs(x) < 0.1
    assert controller.margins.peak_sensitivity > 1.3**3
    assert not controller.margins.kept


def test_a_dearer_input_is_used_more_gently():
    def first_move(**weights):
        plant = heater(50)
        return np.abs(plant.run(trained(plant, **weights).step, 10, 42)[1] - 20 / 0.6).max()

    assert first_move(Q=1, R=0.1) < 0.6 * first_move()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_pi_that_only_holds_its_set_point_teaches_nothing(seed):
    controller, plant = Controller(**HEATER, seed=seed), heater(30, noise=0.05, seed=seed)
    u, integral, drift = np.array([50.0]), 50.0, np.random.default_rng([seed, 1])
    plant.run(lambda *_: u, 500, 50)
    for _ in range(2000):
        plant.load += 0.05 * drift.normal() - plant.load / 150
        x = plant.read()
        controller.step(x, 50, u_applied=u)
        integral += (50 - x) / 25
        u = integral + 1.5 * (50 - x)
        plant.apply(u)
        assert not controller.ready
    assert controller.response is controller.learned is None
    assert not controller.model.B.any()


@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_the_three_readouts_agree_and_the_true_gain_is_within_the_deviation(noise):
    controller = trained(heater(50, noise=noise))
    model, learned, response = controller.model, controller.learned, controller.response
    lasting = (learned.B + learned.B_past.sum(axis=0)) / (1 - learned.A - learned.A_past.sum())
    assert pytest.approx(response.gain, rel=0.01) == model.B / (1 - model.A)
    assert lasting == pytest.approx(response.gain, rel=0.01)
    assert abs(response.gain - 0.6) < 3 * response.gain_std < 0.2


def through_valve(controller):
    """An equal-percentage valve: the gain at 70 is five times that at 28."""
    return lambda x, x_ref: 100 * (30 ** (controller.step(x, x_ref) / 100) - 1) / 29


def test_an_operating_point_is_known_again_at_once_and_after_a_restart():
    controller, plant = Controller(**HEATER), heater(30)
    gains = {}
    for x_ref in (28, 26, 28, 70, 66, 70):
        plant.run(through_valve(controller), 500, x_ref)
        gains[x_ref] = controller.response.gain.item()
    assert gains[70] > 3 * gains[28]
    controller = pickle.loads(pickle.dumps(controller))
    plant.run(through_valve(controller), 1, 28)
    assert controller.response.gain.item() == pytest.approx(gains[28], rel=0.05)
    assert worst(plant.run(through_valve(controller), 400, 28)[0][200:], 28) < 0.3


def test_a_law_that_fails_gives_way_to_the_last_proven_one():
    plant = heater(50)
    controller = trained(plant, set_points=(40,))
    # Steps by hand while the supply is weak teach a gain that is far too low.
    plant.gain /= 6
    for u in (100, 20, 100, 20):
        controller.set_manual(u)
        plant.run(controller.step, 250, 45)
    assert controller.response.gain.item() < 0.2
    plant.gain *= 6
    plant.run(controller.step, 1, 45)
    controller.set_manual(None)
    X, _ = plant.run(controller.step, 1000, 45)
    assert worst(X[500:], 45) < 0.5
    assert controller.response.gain.item() == pytest.approx(0.6, rel=0.2)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_heater_and_a_cooler_do_not_fight(seed):
    controller = Controller(**HEATER | {"m": 2}, seed=seed)
    plant = Process([60], gain=[[1, -1]], seed=seed)
    for x_ref in (40, 10, 40):
        X, U = plant.run(controller.step, 3000, x_ref)
    assert worst(X[-300:], 40) < 0.3
    assert U[-300:, 1].mean() < 2


@pytest.mark.parametrize("u_min", [0, -100])
def test_the_run_is_the_same_in_celsius_and_in_kelvin(u_min):
    def run(zero):
        plant = heater(50, rest=20 + zero)
        return plant.run(Controller(**HEATER | {"u_min": u_min}).step, 500, 40 + zero)[0] - zero

    assert worst(run(273.15), run(0)) < 0.05
