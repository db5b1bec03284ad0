"""The plausible plants of a step test, against SciPy's simulation and a batch fit."""

import numpy as np
import pytest
from scipy import signal

from controller_service.adaptive import step_models
from controller_service.adaptive.lag.tunables import LagTunables
from controller_service.adaptive.step_models import BLOCKS, StepModels

STEPS = np.repeat([1.0, 1, 4, 2], BLOCKS // 4)
NOISE = 0.03


def response(numerator, denominator, delay, v=STEPS):
    """Block t shows the input of block t − delay, which was held for one block."""
    system = signal.cont2discrete(signal.tf2ss(numerator, denominator), 1)
    y = signal.dlsim(system, np.r_[v, 0])[1][1:, 0]
    return np.r_[np.zeros(delay), y][: len(v)]


def weighed(y, v=STEPS):
    models = StepModels(LagTunables())
    models.y[:] = y - 20 + NOISE * np.random.default_rng(0).normal(size=BLOCKS)
    models.v[:], models.count, models.noise, models.size = v, BLOCKS, NOISE**2, 20
    models.low, models.high, models.longest_delay, models.sign_odds = 0, 80, 100, 1
    step_models.weigh(models)
    return models


def test_a_fit_is_generalised_least_squares():
    lag, delay = 5, 3
    T = step_models._LAGS[lag]
    z = response([1], [T * T, 2 * T, 1], delay)
    models = weighed(0.7 * z)
    step = 6 * LagTunables().drift ** 2 * (models.y.var() - NOISE**2) / BLOCKS
    blocks = np.arange(BLOCKS)
    precision = np.linalg.inv(NOISE**2 * np.eye(BLOCKS) + step * np.minimum.outer(blocks, blocks))
    Z = np.column_stack([z, np.ones(BLOCKS)])
    covariance = np.linalg.inv(Z.T @ precision @ Z)
    gain, _ = covariance @ Z.T @ precision @ models.y
    fit = models.fits[2 * ((lag * len(step_models._SHAPES) + 1) * (BLOCKS + 1) + delay)]
    assert fit[step_models._GAIN] == pytest.approx(gain, rel=1e-4)
    assert fit[step_models._STD] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-4)


@pytest.mark.parametrize("gain", [0.5, 2])
def test_the_best_input_is_about_the_one_that_removes_the_error(gain):
    models = weighed(response([gain], [2, 1], 2))
    assert models.positive > 0.99
    assert models.dead_time == pytest.approx(2, abs=1)
    # A lag is hurried by a little more than the input that will hold it.
    assert 0.8 * 20 < gain * step_models.best_input(models, 2, 1, 80) < 1.5 * 20


def test_an_inverse_response_is_not_taken_for_a_reversed_plant():
    assert weighed(response([-3, 1], np.poly([-1 / 3] * 3) * 27, 0)).positive > 0.99


def test_a_drift_that_ignores_the_steps_is_seldom_taken_for_an_answer():
    drifts = np.cumsum(0.3 * np.random.default_rng(0).normal(size=(6, BLOCKS)), axis=1)
    fits = [weighed(drift) for drift in drifts]
    assert sum(not 0.01 < models.positive < 0.99 for models in fits) <= 1
    assert min(models.misfit for models in fits) > 3
