"""Long dead times, fast sampling and poor sensors, against plants that are known."""

import numpy as np
import pytest

from tests.ofuctl.identify.plants import answer, identified, sensed, steps


def figures(result):
    response = result.response
    return np.array([response.gain, response.response_time, response.dead_time]).squeeze()


@pytest.mark.parametrize(
    ("lag", "dead", "noise", "step"),
    [(20, 5, 0.01, 0), (200, 100, 0.02, 0.1), (800, 0, 0.05, 0), (30, 600, 0.02, 0)],
)
def test_a_lag_with_dead_time_is_found_through_a_poor_sensor(lag, dead, noise, step):
    u = steps(20 * (lag + dead), 2 * (lag + dead))
    result = identified(sensed(300 + answer(u, [lag], dead, gain=-2), noise, step), 50 + u)
    gain, response_time, dead_time = figures(result)
    assert (gain, response_time) == pytest.approx((-2, lag + dead), rel=0.03)
    assert dead_time == pytest.approx(dead, abs=0.02 * (lag + dead))
    sensor = np.hypot(noise, step / np.sqrt(12))
    assert result.response.noise.item() == pytest.approx(sensor, rel=0.2)
    assert result.choice.free_run.score.model.item() < 1.5 * sensor
    A, B, c = result.choice.model.folded()
    assert ((50 * B + c) / (1 - A)).item() == pytest.approx(300, abs=0.05)
    assert 5 <= (dead + lag / 10) / result.choice.model.stride <= 24
    assert not result.doubts


def test_each_input_has_its_own_delay_and_one_without_effect_is_left_out():
    u, v = steps(5000, 300), steps(5000, 400, seed=5)
    x = np.c_[answer(u, [100], 20) + answer(v, [100], 150, -0.5), answer(v, [60], 90, 3)]
    response = identified(sensed(x, 0.02), np.c_[u, v]).response
    np.testing.assert_allclose(response.gain, [[1, -0.5], [0, 3]], rtol=0.03)
    np.testing.assert_allclose(response.dead_time, [[20, 150], [np.nan, 90]], atol=5)


@pytest.mark.parametrize(
    "plant",
    [
        lambda u: answer(u, [1 / (0.003 + 0.04j), 1 / (0.003 - 0.04j)], dead=30),
        lambda u: 2 * answer(u, [150]) - answer(u, [30]),
        lambda u: answer(u, [60, 60, 60]),
    ],
    ids=["resonant", "inverse", "three lags"],
)
def test_higher_orders_are_simulated_down_to_the_noise(plant):
    u = steps(5000, 400)
    result = identified(sensed(plant(u), 0.02), u)
    assert result.response.gain.item() == pytest.approx(1, rel=0.02)
    assert result.choice.free_run.score.model.item() < 0.025


def test_an_integrator_gets_a_slope():
    u = steps(5000, 300)
    response = identified(sensed(0.01 * np.cumsum(answer(u, [1], 50)), 0.05), u).response
    assert np.isnan(response.gain.item())
    assert (response.slope.item(), response.dead_time.item()) == pytest.approx((0.01, 50), rel=0.05)


def test_lost_rows_empty_cells_and_a_long_gap_do_not_hide_the_dead_time():
    u = steps(6000, 300)
    x = sensed(answer(u, [100], 70), 0.02)
    x[::37] = u[5::211] = np.nan
    kept = np.random.default_rng(0).random(6000) > 0.02
    kept[2500:3000] = False
    assert figures(identified(x, u, kept)) == pytest.approx([1, 170, 70], rel=0.05)


def test_a_square_wave_is_not_taken_for_a_later_one_of_the_other_sign():
    u = np.arange(4000) // 150 % 2.0
    result = identified(sensed(answer(u, [60], 100), 0.02), u)
    assert figures(result) == pytest.approx([1, 160, 100], rel=0.05)


def test_without_past_samples_there_are_no_blocks():
    u = steps(2000, 200)
    result = identified(sensed(answer(u, [50], 40), 0.02), u, past_samples=False)
    assert set(result.choice.model.as_dict()) == {"A", "B", "c"}


@pytest.mark.parametrize(
    ("a", "feedback", "load", "noise"),
    [(1.05, 4, 0.01, 0), (1.002, 4, 0, 0.05), (0.95, 3, 0.05, 0), (0.99, 0, 0.03, 0)],
    ids=["unstable", "unstable and noisy", "closed loop", "disturbed"],
)
def test_the_per_tick_fit_stands_where_a_simulation_would_mislead(a, feedback, load, noise):
    random, wanted = np.random.default_rng(0), steps(6000, 700)
    x, readings, u = 0.0, np.zeros(6000), np.zeros(6000)
    for k in range(6000):
        readings[k] = x + noise * random.normal()
        u[k] = feedback * (wanted[k] - readings[k]) if feedback else wanted[k]
        x = a * x + abs(1 - a) * u[k] + load * random.normal()
    result = identified(readings, u)
    assert result.choice.model is result.fit.model
    assert (result.choice.free_run is None) == (a > 1)
    assert result.response.noise.item() == pytest.approx(noise, abs=0.01)


def test_inputs_that_always_move_together_are_named():
    u = steps(1500, 150)
    result = identified(sensed(answer(u, [40], 30), 0.02), np.c_[u, 2 * u])
    assert result.choice.by_simulation
    assert all("only in step" in problem for problem in result.input_problems)
    assert len(result.input_problems) == 2


def test_a_delay_is_found_behind_an_input_that_changes_every_tick():
    u = np.random.default_rng(0).normal(size=1500)
    result = identified(sensed(answer(u, [5], 18), 0.02), u)
    assert figures(result) == pytest.approx([1, 23, 18], rel=0.03)
