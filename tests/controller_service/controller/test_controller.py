"""What holds for every method."""

import copy
import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller_service import Controller
from protocol.errors import InputError
from protocol.settings import METHODS, Settings
from tests.support.loops import DOUBLE_INTEGRATOR, TANK, run, spectral_radius

pytestmark = pytest.mark.parametrize("method", METHODS)


def trained(method, ticks=55, **more):
    controller = Controller(n=2, m=1, method=method, **more)
    X, _, _ = run(controller, DOUBLE_INTEGRATOR, [1, 0], ticks, noise=0.1)
    return controller, X[-1]


def model_of(controller):
    return np.hstack([controller.model.A, controller.model.B]).tolist()


def test_the_kind_of_number_does_not_matter(method):
    forms = ([1, 0.5], (1.0, 0.5), np.float32([1, 0.5]), np.array([[1], [0.5]]), [[1, 0.5]])
    inputs = {trained(method)[0].step(x).item() for x in forms}
    assert len(inputs) == 1
    assert Controller(n=1, m=1, method=method).step(3).shape == (1,)


@pytest.mark.parametrize("x", [[1], [1, 2, 3], 1.0, ["1", "2"], "12", [[1], [2, 3]], {1: 2, 3: 4}])
def test_a_wrong_shape_is_refused_and_changes_nothing(method, x):
    (controller, state), (twin, _) = trained(method), trained(method)
    with pytest.raises(InputError, match="x must"):
        controller.step(x)
    assert controller.step(state) == twin.step(state)


@pytest.mark.parametrize("bad", [np.nan, np.inf, None, 1e300, 1e8])
def test_a_bad_reading_holds_the_input_and_leaves_the_model(method, bad):
    controller, x = trained(method)
    last, before = controller.step(x), model_of(controller)
    assert controller.step([bad, 0]) == last
    assert (controller.mode, model_of(controller)) == ("hold", before)
    assert controller.warning
    controller.step(x + 1)
    assert (controller.mode, model_of(controller)) == ("normal", before)


def test_lasting_loss_of_readings_ramps_to_the_safe_input(method):
    controller = Controller(n=1, m=1, method=method, u_safe=-1, du_max=0.5, hold_ticks=2)
    controller.step(0)
    steps = [(controller.step(None, u_applied=0.25).item(), controller.mode)]
    steps += [(controller.step(None).item(), controller.mode) for _ in range(4)]
    assert steps == [(0.25, "hold")] * 2 + [(-0.25, "safe"), (-0.75, "safe"), (-1, "safe")]


def test_a_trip_latches_until_it_is_reset(method):
    controller, x = trained(method, x_min=-50, x_max=50, u_safe=0.25)
    for state in ([51, np.nan], x, x):
        assert (controller.step(state).item(), controller.mode) == (0.25, "tripped")
    returned = Controller(controller.settings)
    returned.resume(controller.snapshot())
    assert (returned.step(x).item(), returned.mode) == (0.25, "tripped")
    controller.reset()
    controller.step(x)
    assert controller.mode == "normal"


def test_an_exception_falls_back_to_the_last_good_law(method):
    controller, x = trained(method)
    law = controller.law
    controller._tick = lambda: 1 / 0
    assert controller.step(x) == pytest.approx(law.bias + law.gain @ x)
    assert controller.mode == "fallback"
    assert "ZeroDivisionError" in controller.warning


def test_a_poisoned_estimate_falls_back_and_then_starts_afresh(method):
    controller, x = trained(method)
    law = controller.law
    for name, array in controller._method.kept():
        if name.endswith(".theta"):
            array[...] = np.nan
    assert controller.step(x) == pytest.approx(law.bias + law.gain @ x)
    assert controller.mode == "fallback"
    X, _, _ = run(controller, DOUBLE_INTEGRATOR, x, 50, noise=0.01)
    assert controller.mode == "normal"
    assert np.abs(X[-1]).max() < 5


def test_the_law_handed_over_stabilises_the_plant(method):
    A, B = DOUBLE_INTEGRATOR
    assert spectral_radius(A + B @ trained(method)[0].law.gain) < 1


@pytest.mark.parametrize("event", ["skip", "start_episode"])
def test_nothing_is_learned_across_a_break(method, event):
    controller, _ = trained(method)
    before = model_of(controller)
    getattr(controller, event)()
    controller.step([3, -3])
    assert model_of(controller) == before


@pytest.mark.parametrize("gain", [[0, 0], [-0.4, -0.9]])
def test_an_input_that_teaches_nothing_keeps_everything_bounded(method, gain):
    (A, B), rng = DOUBLE_INTEGRATOR, np.random.default_rng(0)
    controller, x, applied = Controller(n=2, m=1, method=method), np.ones(2), None
    for _ in range(500):
        assert np.abs(controller.step(x, u_applied=applied)) < 100
        applied = [0.3] if gain == [0, 0] else [np.dot(gain, x)]
        x = 0.7 * A @ x + B @ applied + 0.01 * rng.normal(size=2)
    assert np.abs(model_of(controller)).max() < 10


def test_a_plant_that_cannot_be_stabilised_still_gets_a_usable_input(method):
    plant = np.diag([1.05, 0]), np.array([[0], [1.0]])
    model = dict(zip("AB", plant, strict=True))
    controller = Controller(n=2, m=1, method=method, model=model, u_min=-1, u_max=1)
    _, U, warnings = run(controller, plant, [1, 1], 60)
    assert np.abs(U).max() <= 1
    assert controller.mode == "normal"
    assert any("cannot be stabilised" in warning for warning in warnings)


def test_a_set_point_is_held_under_a_load(method):
    controller = Controller(n=1, m=1, method=method, u_min=-3, u_max=3, window=200, epoch=500)
    X, _, _ = run(controller, TANK, [0], 400, x_ref=[4], load=-0.2, noise=0.01)
    assert X[-100:].mean() == pytest.approx(4, abs=0.02)


readings = st.lists(st.floats() | st.floats(-3, 3) | st.none(), min_size=2, max_size=2)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.lists(st.tuples(readings, st.none() | readings), max_size=60))
def test_any_readings_give_an_input_within_the_limits(method, ticks):
    controller = Controller(n=2, m=2, method=method, u_min=[-1, 2], u_max=[1, 5], du_max=0.4)
    last = np.array([0, 2])
    for x, x_ref in ticks:
        u = controller.step(x, x_ref)
        assert (u >= [-1, 2]).all() and (u <= [1, 5]).all()
        assert np.abs(u - last).max() <= 0.4 + 1e-12
        last = u


@pytest.mark.parametrize("budget", [0.1, 4.5])
def test_a_budget_cuts_the_search_short_and_the_tick_can_be_repeated(method, budget):
    seconds = itertools.count()
    hurried = Controller(n=2, m=1, method=method, budget=budget, clock=lambda: next(seconds))
    replayed, x = Controller(n=2, m=1, method=method), np.array([1.0, 0])
    for _ in range(40):
        u = hurried.step(x)
        assert not hurried.search_complete
        assert replayed.repeat(hurried.frame) == u
        x = DOUBLE_INTEGRATOR[0] @ x + DOUBLE_INTEGRATOR[1] @ u
    assert np.abs(x).max() < 0.5


def test_the_services_step_gives_the_same_frames(method):
    usual, checked = (Controller(n=2, m=1, method=method) for _ in range(2))
    for tick, x in enumerate(np.random.default_rng(0).normal(size=(60, 2)).tolist()):
        signals = x, [1.0, 0.0] if tick % 3 else None, [0.1] if tick % 2 else None
        if tick == 30:
            usual.skip(2), checked.skip(2)
        assert checked.step_checked(*signals) == usual.step(*signals).tolist()
        assert checked.frame.tolist() == usual.frame.tolist()


def test_an_ample_budget_changes_nothing(method):
    timed, _ = trained(method, budget=1e3)
    assert timed.search_complete
    assert timed.frame.tolist() == trained(method)[0].frame.tolist()


def test_a_copy_carries_on_bit_for_bit(method):
    controller, x = trained(method, ticks=33)
    runs = [
        run(each, DOUBLE_INTEGRATOR, x, 80, noise=0.1, x_ref=[1, 0])[1].tolist()
        for each in (copy.deepcopy(controller), controller)
    ]
    assert runs[0] == runs[1]


def test_a_snapshot_that_does_not_fit_is_refused(method):
    controller, _ = trained(method)
    good = controller.snapshot()
    theta = next(name for name in good if name.endswith(".theta"))
    for snapshot in ({}, good | {theta: good[theta] * np.nan}, good | {theta: np.zeros(3)}):
        with pytest.raises(InputError, match="snapshot"):
            controller.restore(snapshot)
    with pytest.raises(InputError, match="another method, n or m"):
        Controller(n=3, m=1, method=method).restore(good)


def test_a_snapshot_of_version_1_still_resumes(method):
    controller = Controller(n=2, m=1, method=method)
    with np.load(Path(__file__).parent / "samples" / f"snapshot-v1-{method}.npz") as snapshot:
        controller.resume(snapshot)
    controller.step([0, 0])
    assert pytest.approx(DOUBLE_INTEGRATOR[1], abs=0.3) == controller.model.B


@pytest.mark.parametrize(("n", "m"), [(1, 1), (12, 4), (64, 32)])
def test_the_stated_memory_covers_what_is_taken(method, n, m):
    import tracemalloc

    checked = Settings.parse({"n": n, "m": m, "method": method, "window": 100_000})
    Controller(n=1, m=1, method=method)
    tracemalloc.start()
    controller = Controller(checked)
    taken, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert taken <= Controller.memory_bytes(checked) < 3 * taken + 500_000
    assert np.isfinite(controller.step(np.ones(n))).all()
