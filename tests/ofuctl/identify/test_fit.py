from pathlib import Path

import numpy as np
import pytest

from ofuctl.identify.job import identify
from ofuctl.identify.samples import Samples
from protocol.errors import InputError

A = np.array([[0.95, 0.1], [-0.1, 0.85]])
B = np.array([[0.2], [0.7]])
C = np.array([1.0, -2.0])


def simulate(rows=600, noise=0.02, policy=None, delay=0, seed=0):
    random = np.random.default_rng(seed)
    x, u = np.zeros((rows, 2)), random.normal(size=(rows, 1))
    for k in range(rows):
        if policy:
            u[k] = policy(k, x[k])
        if k + 1 < rows:
            x[k + 1] = A @ x[k] + B @ u[max(0, k - delay)] + C + noise * random.normal(size=2)
    return x, u


def found(x, u, gaps=(), **options):
    follows = np.ones(len(x), bool)
    follows[[0, *gaps]] = False
    samples = Samples(x, u, follows, ["a", "b"][: x.shape[1]], ["u"])
    return identify(Path("log"), samples, **options)


def assert_exact(result):
    model = result.fit.model
    np.testing.assert_allclose(np.c_[model.A, model.B, model.c], np.c_[A, B, C], atol=1e-8)


def test_the_model_is_the_batch_least_squares_fit():
    x, u = simulate(rows=120_000)
    theta = np.linalg.lstsq(np.c_[x, u, np.ones(len(x))][:-1], x[1:], rcond=None)[0]
    result = found(x, u)
    model = result.fit.model
    np.testing.assert_allclose(np.c_[model.A, model.B, model.c], theta.T, atol=1e-9)
    np.testing.assert_allclose(result.fit.one_step.model, 0.02, rtol=0.02)
    np.testing.assert_allclose(result.fit.one_step.baseline**2, np.mean(np.diff(x.T) ** 2, axis=1))
    assert not result.doubts


def test_units_do_not_matter():
    x, u = simulate()
    scale = np.array([1e-9, 1e9])
    plain, scaled = found(x, u).fit, found(x * scale, u * 1e-6).fit
    np.testing.assert_allclose(scaled.model.B, plain.model.B * scale[:, None] * 1e6, rtol=1e-8)
    assert scaled.one_step.ratio == pytest.approx(plain.one_step.ratio)


def test_nothing_is_learned_across_gaps_or_empty_cells():
    x, u = (np.concatenate([part[:200], part[300:]]) for part in simulate(noise=0))
    x[50, 1] = u[90] = np.nan
    result = found(x, u, gaps=[200])
    assert_exact(result)
    assert len(result.fit.regression.rows) == 499 - 1 - 2 - 1


def test_one_wild_reading_does_not_spoil_the_model():
    x, u = simulate(noise=0)
    x[77, 0] = -999
    result = found(x, u)
    assert_exact(result)
    assert "-999 in data row 78" in result.samples.notes[0]


@pytest.mark.parametrize("rows", [60, 600])
@pytest.mark.parametrize("noise", [0, 0.02, 1])
def test_measured_states_get_no_past_samples(rows, noise):
    for seed in range(5):
        x, u = simulate(rows, noise, seed=seed)
        assert found(x.round(3), u).fit.regression.order == (0, 0)


def test_a_hidden_state_gives_the_exact_difference_equation():
    x, u = simulate(noise=0)
    x, u = (np.concatenate([part[:200], part[300:]]) for part in (x, u))
    model = found(x[:, :1], u, gaps=[200]).fit.model
    expected = [np.trace(A), -np.linalg.det(A), B[0, 0], A[0, 1] * B[1, 0] - A[1, 1] * B[0, 0]]
    parts = [model.A, model.A_past, model.B, model.B_past]
    np.testing.assert_allclose([part.item() for part in parts], expected, atol=1e-8)
    assert found(x[:, :1], u, past_samples=False).fit.regression.order == (0, 0)


def test_a_delay_gives_past_inputs():
    model = found(*simulate(delay=2)).fit.model
    np.testing.assert_allclose(model.B_past, [0 * B, B], atol=0.01)


def test_held_out_rows_expose_a_fit_to_noise():
    random = np.random.default_rng(1)
    result = found(random.normal(size=(40, 2)).cumsum(axis=0), random.normal(size=(40, 1)))
    assert result.fit.one_step.ratio > 1
    assert "hardly better" in result.model_problems[0]
    assert "no effect" in result.input_problems[0]


@pytest.mark.parametrize(
    ("policy", "problem"),
    [
        (lambda k, x: 0.1, "never changes"),
        (lambda k, x: k > 100, "only once"),
        (lambda k, x: round(-0.3 * x[1], 5), "pure feedback"),
    ],
)
def test_a_poor_input_is_named(policy, problem):
    result = found(*simulate(policy=policy))
    assert problem in result.input_problems[0]
    assert np.isfinite(result.fit.model.B).all()


def test_too_few_rows_are_refused():
    with pytest.raises(InputError, match="5 rows with 4 usable steps"):
        found(*simulate(rows=5))
