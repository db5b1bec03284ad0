import numpy as np
import pytest

from controller_service import Controller
from controller_service.estimation.window import WindowFit, slide
from controller_service.numerics.compiler import compiled
from controller_service.numerics.matrices import pad
from controller_service.planning.confidence import Confidence, radius
from protocol.settings import Settings
from tests.support.loops import DOUBLE_INTEGRATOR, ridge_fit, run


def samples(count, seed=0):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(count, 4))
    return Z, Z @ rng.normal(size=(4, 4)) + 0.1 * rng.normal(size=(count, 4))


def feed(window, Z, Y):
    step = compiled(slide)
    for z, y in zip(Z, Y, strict=True):
        step(window, z, y)


def assert_matches_batch(window, Z, Y):
    V = Z.T @ Z + 0.01 * np.eye(4)
    assert window.fit.theta == pytest.approx(ridge_fit(Z, Y), abs=1e-8)
    assert window.fit.V_inverse == pytest.approx(np.linalg.inv(V), abs=1e-8)
    assert window.fit.log_det == pytest.approx(np.linalg.slogdet(V / 0.01)[1], abs=1e-8)


def test_a_million_downdates_leave_no_error():
    Z, Y = samples(1_000_013)
    window = WindowFit(np.zeros((4, 4)), 0.01, 20)
    feed(window, Z, Y)
    assert_matches_batch(window, Z[-20:], Y[-20:])


@pytest.mark.parametrize("length", [3, 20, 5000])
@pytest.mark.parametrize("where", ["z", "y", "both"])
@pytest.mark.parametrize("size", [1e3, 1e8])
def test_the_fit_is_exact_on_the_tick_that_an_outlier_leaves(length, where, size):
    at = length + 7
    Z, Y = samples(at + 1 + length)
    if where != "z":
        Y[at - (where == "both"), 0] = size
    if where != "y":
        Z[at, 0] = size
    window = WindowFit(np.zeros((4, 4)), 0.01, length)
    feed(window, Z, Y)
    assert_matches_batch(window, Z[-length:], Y[-length:])


def test_a_fading_transient_leaves_a_long_window_exact():
    Z, Y = samples(3100)
    fade = np.maximum(1e4 * 0.8 ** np.arange(len(Z)), 1)[:, None]
    window = WindowFit(np.zeros((4, 4)), 0.01, 3000)
    feed(window, Z * fade, Y * fade)
    assert_matches_batch(window, Z[-3000:], Y[-3000:])


def test_padding_stays_out_of_the_fit():
    window = WindowFit(np.zeros((3, 2)), 0.01, 20)
    Z, Y = samples(50)
    feed(window, map(pad, Z[:, :3]), map(pad, Y[:, :2]))
    assert window.fit.theta[:3, :2] == pytest.approx(ridge_fit(Z[-20:, :3], Y[-20:, :2]), abs=1e-8)


def estimate(controller):
    return np.hstack([controller.model.A, controller.model.B]).T


@pytest.mark.parametrize(
    ("settings", "first"),
    [
        ({"method": "sw-ofu", "window": 20}, 26),
        ({"method": "r-ofu", "epoch": 20}, 40),
        ({"method": "r-ofu", "epoch": 100}, 0),
    ],
)
def test_the_model_is_the_batch_fit_of_the_samples_in_use(settings, first):
    controller = Controller(n=2, m=1, **settings)
    X, U, _ = run(controller, DOUBLE_INTEGRATOR, [1, 0], 47, noise=0.1)
    expected = ridge_fit(np.hstack([X[first:46], U[first:46]]), X[first + 1 : 47])
    assert estimate(controller) == pytest.approx(expected, abs=1e-8)


def test_a_reading_of_1e8_leaves_the_window_without_trace():
    rng = np.random.default_rng(1)
    X, U = rng.normal(size=(52, 2)), rng.normal(size=(52, 1))
    X[30, 0] = 1e8
    controller = Controller(n=2, m=1, method="sw-ofu")
    for t in range(52):
        assert np.abs(controller.step(X[t], u_applied=U[t - 1])) < 1e3
    expected = ridge_fit(np.hstack([X[31:51], U[31:51]]), X[32:])
    assert estimate(controller) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("epoch", "rows"), [(4, [10, 11]), (30, [*range(9), 10, 11])])
def test_only_an_epoch_longer_than_the_episode_outlives_it(epoch, rows):
    rng = np.random.default_rng(2)
    X, U = rng.normal(size=(13, 2)), rng.normal(size=(13, 1))
    controller = Controller(n=2, m=1, method="r-ofu", horizon=10, epoch=epoch)
    for t in range(13):
        controller.step(X[t], u_applied=U[t - 1])
    rows = np.array(rows)
    expected = ridge_fit(np.hstack([X[rows], U[rows]]), X[rows + 1])
    assert estimate(controller) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("method", "chances", "length"), [("r-ofu", 2, 30), ("sw-ofu", 200, 12)])
def test_the_radius_is_the_papers(method, chances, length):
    given = {"n": 2, "m": 1, "horizon": 100, "epoch": 30, "window": 12, "ridge": 0.25}
    given |= {"method": method, "delta": 0.1, "noise_bound": 0.3, "variation_budget": 2}
    noise = 0.3 * np.sqrt(2 * np.log(chances / 0.1) + 2 * 7.0)
    expected = 0.5 + noise + np.sqrt(length * 3) / 0.5 * 2
    assert radius(Confidence(Settings.parse(given)), 7.0) == pytest.approx(expected)
