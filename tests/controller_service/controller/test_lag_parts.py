"""The lag learner's parts, run as plain Python, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import linalg, signal

from controller_service import Controller
from controller_service.adaptive.lag import history as past
from controller_service.adaptive.lag import model as models
from controller_service.adaptive.lag import regulator as regulators
from controller_service.adaptive.lag import sensors as sensing
from controller_service.adaptive.lag import update
from controller_service.adaptive.lag.fit import LagFit, covariance
from controller_service.adaptive.lag.structure import BEFORE, DELAYS, MOVING, ORDER, SMOOTHING, TAPS
from controller_service.adaptive.lag.tunables import LagTunables
from controller_service.numerics.compiler import compiled
from controller_service.response import describe
from tests.support.lagging import HEATER, heater


def history_of(samples, first):
    history = past.History(1, 1)
    past.begin(history, first)
    for sample in samples:
        past.append(history, sample)
    return history


@pytest.mark.parametrize("level", [0, 1, 4, 9])
def test_blocks_are_the_means_of_their_samples(level):
    samples, stride = np.random.default_rng(0).normal(size=(1101, 4)), 2**level
    history, count = history_of(samples, np.full(4, 7.0)), len(samples) // stride
    means = samples[: count * stride].reshape(count, stride, 4).mean(axis=1)
    kept = range(max(count - past.BLOCKS, 0), count)
    assert np.array([past.block(history, level, k) for k in kept]) == pytest.approx(means[kept])
    assert past.block(history, level, -5) == pytest.approx(means[kept[0]] if kept[0] else 7)
    partial, rest = np.zeros(4), samples[count * stride :]
    assert past.block_so_far(history, level, partial) == len(rest) / stride
    assert partial == pytest.approx(rest.sum(axis=0) / stride)


# Stand-ins for the vector kernels.
NUMPY = {
    "clear": lambda out: out.fill(0),
    "dot": np.dot,
    "combine_rows": lambda out, weights, rows: np.dot(weights, rows, out),
    "add_outer": lambda out, weight, a, b: np.add(out, weight * np.outer(a, b), out),
}


def fit_of(order, taps, delay):
    fit = LagFit(1, 1, 0, 9, LagTunables())
    fit.structure[[ORDER, TAPS, SMOOTHING, BEFORE, DELAYS]] = order, taps, 3, MOVING, delay
    return fit


def test_a_fit_is_the_batch_posterior_on_filtered_regressors(monkeypatch):
    """Without drift, surprises or a learned noise, the recursion is exactly Bayes' rule."""
    for name, value in {"_LOAD_DRIFT": 0, "_SURPRISE": np.inf, "_NOISE_BLOCKS": np.inf}.items():
        monkeypatch.setattr(update, name, value)
    for name, function in NUMPY.items():
        monkeypatch.setattr(update.mx, name, function)
    random, omega = np.random.default_rng(0), 2**-1.5
    u = np.repeat(random.normal(size=40), 5)
    x = signal.lfilter([0, 0, 0, 0.1, 0.05], [1, -1.5, 0.56], u) + 0.02 * random.normal(size=200)
    history = history_of(np.column_stack([x, u, np.ones((200, 2))]), np.array([0, 0, 1, 1]))
    fit = fit_of(2, 2, 2.25)
    fit.tunables.linearity = 0
    update.restart(fit, history, 0, 0, 0.02**2, 0)
    prior, precision = fit.theta[:5].copy(), np.linalg.inv(covariance(fit)[:5, :5])
    update.catch_up(fit, history, 0, np.zeros(past.BLOCKS), -np.inf)

    def rate(values, power, delay=(1,)):
        top = omega ** (2 - power) * np.convolve(delay, np.poly(np.ones(power)))
        return signal.lfilter(top, np.poly([1 - omega] * 2), values)

    columns = [rate(x, k, [0, 1]) for k in (0, 1)] + [
        rate(u, k, [0, 0, 0.75, 0.25]) for k in (0, 1)
    ]
    Z = np.column_stack([np.ones(200), *columns])
    C = np.linalg.inv(precision + Z.T @ Z / fit.noise)
    theta = C @ (precision @ prior + Z.T @ rate(x, 2) / fit.noise)
    assert fit.theta[:5] == pytest.approx(theta, abs=1e-7)
    assert covariance(fit)[:5, :5] == pytest.approx(C, rel=1e-5, abs=1e-12)


def test_the_step_response_is_that_of_the_fits_transfer_function():
    fit, model, omega = fit_of(2, 2, 3.25), models.LagModel(1, 1, 4), 2**-1.5
    _, a0, a1, b0, b1 = theta = np.array([0, -0.1, -0.7, 0.3, -0.2])
    models.set_row(model, fit, theta)
    models.measure_rise_time(model)
    back = np.polynomial.Polynomial([0, 1])
    sigma = (1 - back) / omega
    top = (b0 + b1 * sigma) * back**3 * (0.75 + 0.25 * back)
    bottom = sigma**2 - back * (a0 + a1 * sigma)
    expected = signal.lfilter(top.coef, bottom.coef, np.ones(models.STEP_BLOCKS))
    assert model.step[0, :, 0] == pytest.approx(expected)


def solve_and_adopt(regulator, lq):
    regulators.solve(regulator, lq)
    regulators.adopt(regulator, lq)


@pytest.mark.parametrize("delay", [[[0, 0], [0, 0]], [[4, 4], [4, 4]], [[2, 5], [3, 2]]])
def test_the_law_is_the_riccati_gain_of_the_plant_with_every_past_input(delay):
    law = Controller(n=2, m=2)._method.lag.learner.law
    model, regulator, random = law.model, law.regulator, np.random.default_rng(0)
    model.order, model.taps, model.delay[:] = 2, 2, delay
    model.A[:2] = [[1.3, 0.1], [-0.05, 1.1]], [[-0.4, 0], [0.02, -0.3]]
    model.B[:2] = 0.3 * random.normal(size=(2, 2, 2))
    regulator.S[:] = 0.5, 2
    compiled(solve_and_adopt)(regulator, law.lq)

    # The state is [e(t − 1), e(t − 2), u(t − 1) … u(t − 7)], and the last two columns are Δu(t).
    each = np.eye(20)
    inputs = np.vstack([each[4:6] + each[18:], each[4:16]])
    error = np.hstack(model.A[:2]) @ each[:4]
    for k, i, j in np.ndindex(2, 2, 2):
        error[i] += model.B[k, i, j] * inputs[2 * (delay[i][j] + k) + j]
    A, B = np.hsplit(np.vstack([error, each[:2], inputs]), [18])
    Q = linalg.block_diag(regulator.Q[:2, :2], 0, 0, regulator.R[:2, :2], np.zeros((12, 12)))
    S = np.diag(regulator.S)
    P = linalg.solve_discrete_are(A, B, Q, S)
    K = -np.linalg.solve(S + B.T @ P @ B, B.T @ P @ A)
    gain = np.hstack([regulator.G_x[:, :4], regulator.G_u[:, :7].reshape(2, 14)])
    assert gain == pytest.approx(K, abs=2e-3)


def test_a_starting_model_comes_back_as_it_was_given():
    model = {
        "A": [[1.3, 0.1], [0, 0.9]],
        "A_past": [[[-0.4, -0.05], [0, 0]]],
        "B": [[0.02, 0.01], [-0.01, 0.04]],
        "B_past": [[[0.01, 0], [0, 0.02]]],
        "c": [1, 2],
        "stride": 8,
        "delay": [[2, 5], [0, 3]],
    }
    controller = Controller(
        optimism=0, n=2, m=2, u_min=0, u_max=[100, 5], x_scale=[2, 0.1], model=model
    )
    given = controller.settings.model
    controller.step([20, 20], [20, 20])
    learned = controller.learned
    for name in ("A", "B", "c", "stride", "delay"):
        assert getattr(learned, name) == pytest.approx(getattr(given, name), rel=1e-3), name
    assert controller.response.gain == pytest.approx(describe(given, 0, None).gain, rel=1e-3)


def test_what_was_learned_starts_another_controller():
    first, plant = Controller(**HEATER), heater(200)
    plant.run(first.step, 2000, 40)
    second = Controller(**HEATER, model=first.learned)
    X, _ = heater(200).run(second.step, 800, 40)
    assert X.max() < 44
    assert X[-200:] == pytest.approx(40, abs=0.5)


def sensors_after(readings):
    sensors = sensing.Sensors(1)
    for tick in range(1, len(readings)):
        sensing.note_reading(sensors, readings[tick, None], readings[tick - 1, None], tick)
    return sensors


@pytest.mark.parametrize("noise", [0.005, 0.1, 2])
def test_noise_is_told_from_motion(noise):
    motion = 20 * np.sin(np.arange(1000) / 50)
    sensors = sensors_after(motion + noise * np.random.default_rng(0).normal(size=1000))
    assert np.sqrt(sensors.variance.item()) == pytest.approx(noise, rel=0.2)
    assert sensors.step.item() == 0
    assert sensing.block_variance(sensors, 0, 16) == pytest.approx(noise**2 / 16, rel=0.4)


def test_a_sensors_step_is_found_and_does_not_average_out():
    sensors = sensors_after(0.25 * np.round(np.arange(1000) / 70))
    assert sensors.step.item() == 0.25
    assert sensing.block_variance(sensors, 0, 64) > 0.5 * 0.25**2 / 12
