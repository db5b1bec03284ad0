"""`auto` on plants with lag, dead time and a noisy sensor, through `Controller` alone."""

import copy
import faulthandler
import itertools
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from controller_service import Controller
from protocol.errors import InputError
from tests.support.lagging import HEATER, Process, heater, worst

TWO_HEATERS = HEATER | {"n": 2, "m": 2}


def two_heaters():
    return Process([30], [[3, 20], [3, 20]], [[0.6, 0.15], [0.2, 0.5]])


def settled(ticks=50, plant=None, **settings):
    """A controller that has brought a heater to 40 and then to 50."""
    controller, plant = Controller(**HEATER | settings), plant or heater(ticks)
    plant.run(controller.step, 10 * ticks, 40)
    X, _ = plant.run(controller.step, 10 * ticks, 50)
    assert worst(X[-ticks:], 50) < 0.3
    return controller, plant


@pytest.mark.parametrize("ticks", [10, 50, 400])
def test_the_response_is_the_plants_at_any_sampling_rate(ticks):
    dt = 100 / ticks
    response = settled(ticks, dt=dt, budget=1e3)[0].response
    assert response.gain.item() == pytest.approx(0.6, rel=0.1)
    assert response.response_time.item() == pytest.approx(100, rel=0.15)
    assert response.dead_time.item() == pytest.approx(20, abs=6)
    # A quick plant follows the input's own jitter, which then counts as noise.
    assert 0.014 < response.noise.item() < (0.026 if ticks > 10 else 0.035)


def test_a_cooler_is_found_to_act_in_reverse():
    controller, _ = settled(plant=heater(50, gain=-0.6, rest=70))
    assert controller.response.gain.item() == pytest.approx(-0.6, rel=0.1)


def test_two_inputs_have_a_dead_time_each():
    controller, plant = Controller(**TWO_HEATERS), two_heaters()
    for x_ref in ([40, 40], [50, 42], [45, 50]):
        X, _ = plant.run(controller.step, 500, x_ref)
    assert worst(X[-100:], x_ref) < 0.3
    assert controller.response.gain == pytest.approx(plant.gain, abs=0.08)
    assert np.diag(controller.response.dead_time) == pytest.approx([3, 20], abs=4)


def test_a_load_is_answered_well_within_a_block():
    controller, plant = settled(400)
    stride, held = controller.learned.stride, plant.run(controller.step, 50, 50)[1].mean()
    assert stride >= 8
    for _ in range(3):
        twin, disturbed = copy.deepcopy((controller, plant))
        disturbed.rest -= 2
        assert disturbed.run(twin.step, stride // 2, 50)[1][-1] > held + 0.5
        plant.run(controller.step, stride // 3, 50)


def test_the_range_is_not_swung_while_a_long_dead_time_runs():
    controller, plant = Controller(**HEATER), Process([100], 300)
    X, U = plant.run(controller.step, 5000, 40)
    assert U[:300].max() < 70
    assert X.max() < 50
    assert worst(X[-500:], 40) < 0.3


def test_a_reversed_actuator_is_overcome():
    controller, plant = Controller(**HEATER | {"u_min": -100}), heater(50)
    plant.run(controller.step, 1000, 35)
    plant.gain *= -1
    X, _ = plant.run(controller.step, 1500, 35)
    assert worst(X[-200:], 35) < 0.3
    assert controller.response.gain.item() < 0


@pytest.mark.parametrize("factor", [2.5, 0.4])
def test_a_change_of_gain_is_followed_and_reported_once(factor):
    controller, plant = settled(plant=heater(50, gain=1.0))
    plant.gain *= factor
    for x_ref in (50, 40, 50, 40):
        X, _ = plant.run(controller.step, 500, x_ref)
    assert worst(X[-100:], 40) < 0.3
    assert controller.response.gain.item() == pytest.approx(factor, rel=0.2)
    assert controller.changes == 1


def test_a_dead_time_that_grows_fourfold_is_followed():
    controller, plant = settled()
    plant.dead *= 4
    for x_ref in (40, 50, 40):
        X, _ = plant.run(controller.step, 800, x_ref)
    assert worst(X[-200:], 40) < 0.3
    assert controller.response.dead_time.item() == pytest.approx(40, rel=0.25)


@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_new_set_points_and_loads_are_not_a_change_of_the_plant(noise):
    controller, plant = Controller(**HEATER), Process([30, 10], 8, noise=noise)
    for x_ref, load in itertools.product([40, 55, 35, 50], [0, 8, -5]):
        plant.load = load
        plant.run(controller.step, 500, x_ref)
    assert controller.changes == 0


def first_error(plant, ticks, **settings):
    """The summed error of a start, which has to settle."""
    X, _ = plant.run(Controller(**HEATER | settings).step, ticks, 40)
    assert worst(X[-ticks // 10 :], 40) < 0.3
    return np.abs(X - 40).sum()


def test_a_hint_of_the_direction_spares_a_move_the_wrong_way():
    errors = [
        first_error(heater(100, gain=-0.6), 1500, u_min=-100, direction=hint) for hint in (-1, None)
    ]
    assert errors[0] < errors[1]


def test_a_hint_of_the_response_time_spares_an_overshoot():
    peaks = []
    for hint in (1000, None):
        controller = Controller(**HEATER, response_time=hint)
        peaks.append(Process([100], 900).run(controller.step, 4000, 23)[0].max())
    assert peaks[0] < 24 < peaks[1]


@pytest.mark.parametrize("hint", [{"direction": -1}, {"response_time": 2}, {"response_time": 1000}])
def test_a_wrong_hint_is_overcome(hint):
    X, _ = heater(50).run(Controller(**HEATER, **hint).step, 3000, 40)
    assert worst(X[-300:], 40) < 0.3


def test_a_starting_model_in_blocks_is_used_from_the_first_tick():
    a = np.exp(-16 / 320)
    model = {"A": a, "B": 0.6 * (1 - a), "c": 20 * (1 - a), "stride": 16, "delay": 5}
    controller = Controller(**HEATER, model=model)
    X, U = heater(400).run(controller.step, 1600, 40)
    assert U[:16].max() > 20
    assert X.max() < 42
    assert worst(X[800:], 40) < 0.5


def test_it_learns_behind_a_pid_and_takes_over_without_a_bump():
    controller, plant = Controller(**HEATER), heater(200, noise=0.1)
    u, integral = np.zeros(1), 0.0
    for x_ref in np.repeat([40, 50, 45], 1500):
        x = plant.read()
        controller.step(x, x_ref, u_applied=u)
        integral += (x_ref - x) / 160
        u = np.clip(2.5 * (x_ref - x + integral), 0, 100)
        plant.apply(u)
    assert controller.response.gain.item() == pytest.approx(0.6, rel=0.15)
    assert controller.response.response_time.item() == pytest.approx(200, rel=0.2)
    plant.apply(controller.step(plant.read(), 45, u_applied=u))
    X, U = plant.run(controller.step, 600, 45)
    assert worst(U, u) < 5
    assert worst(X, 45) < 0.4
    assert worst(plant.run(controller.step, 800, 50)[0][-200:], 50) < 0.4


def test_a_slow_actuator_is_respected_without_a_swing():
    X, U = heater(50).run(Controller(**HEATER, du_max=0.3).step, 1500, 50)
    assert np.abs(np.diff(U[:, 0], prepend=0)).max() <= 0.3 + 1e-12
    assert X.max() < 55
    assert worst(X[-300:], 50) < 0.3


@pytest.mark.parametrize("gap", [3, 60, 900])
@pytest.mark.parametrize("skipped", [True, False])
def test_a_gap_in_a_transient_costs_no_learning(gap, skipped):
    controller, plant = settled()
    u = plant.run(controller.step, 15, 45)[1][-1]
    if skipped:
        plant.run(lambda *_: u, gap, 45)
        controller.skip(gap)
    else:
        plant.run(lambda _, x_ref: controller.step(np.nan, x_ref), gap, 45)
    X, _ = plant.run(controller.step, 400, 45)
    assert X[50:].max() < 48
    assert worst(X[-100:], 45) < 0.3
    assert controller.response.gain.item() == pytest.approx(0.6, rel=0.15)
    assert controller.changes == 0


def test_an_unreachable_set_point_warns_and_winds_nothing_up():
    controller, plant = settled()
    plant.run(controller.step, 500, 100)
    X, _ = plant.run(controller.step, 1000, 100)
    assert worst(X, 80) < 1
    assert "reach" in controller.warning
    X, _ = plant.run(controller.step, 400, 50)
    assert worst(X[200:], 50) < 0.5
    assert controller.warning is None


def test_the_units_do_not_matter():
    X, _ = heater(50).run(Controller(**HEATER).step, 600, 40)
    other = Controller(n=1, m=1, u_min=0.004, u_max=0.02, x_scale=1800)

    def step(x, x_ref):
        return (other.step(1800 * x + 5e5, 1800 * x_ref + 5e5) - 0.004) / 0.00016

    assert worst(heater(50).run(step, 600, 40)[0], X) < 0.3


@pytest.mark.parametrize(
    ("settings", "build"),
    [
        (HEATER, lambda: heater(120)),
        (HEATER | {"u_min": -100, "response_time": 30}, lambda: Process([20, 10], 4, -0.6)),
        (HEATER | {"u_min": -100}, lambda: heater(5, noise=0.2)),
        (TWO_HEATERS, two_heaters),
    ],
    ids=["slow", "hinted", "quick", "two"],
)
def test_a_pickle_from_any_moment_carries_on_bit_for_bit(settings, build):
    controller, plant = Controller(**settings), build()
    x_ref = np.full(settings["n"], 40.0)
    for stretch in range(60):
        twin = pickle.loads(pickle.dumps(controller))
        x_ref += 5 * (stretch == 25)
        plant.gain *= 1 + (stretch == 40)
        for tick in range(1 + stretch):
            x = plant.read() * (np.nan if stretch == 30 and tick > 25 else 1)
            plant.apply(controller.step(x, x_ref))
            twin.step(x, x_ref)
            assert twin.frame.tobytes() == controller.frame.tobytes(), (stretch, tick)


def test_ticks_that_the_budget_cut_short_are_repeated_exactly():
    leaps = np.random.default_rng(0).choice([1e-6, 0.4], 100_000)
    hurried = Controller(**HEATER, budget=1, clock=itertools.accumulate(leaps).__next__)
    replayed, work = Controller(**HEATER), set()

    def step(x, x_ref):
        if hurried.ticks % 97 == 96:
            hurried.skip(5)
        u = hurried.step(x, x_ref)
        work.add(hurried.work)
        assert replayed.repeat(hurried.frame) == u
        return u

    heater(50).run(step, 800, 40)
    assert len(work) > 1


@pytest.mark.parametrize("ticks", [10, 100])
def test_a_budget_that_allows_no_search_still_controls(ticks):
    controller = Controller(**HEATER, budget=0.1, clock=itertools.count().__next__)
    X, _ = heater(ticks).run(controller.step, 2000, 40)
    assert controller.work == 0
    assert worst(X[-200:], 40) < 0.3


def restore_wild_counts():
    for ticks in (12, 300):
        controller, plant = Controller(**HEATER), heater(50)
        plant.run(controller.step, ticks, 40)
        good, readings = controller.snapshot(), plant.run(controller.step, 24, 45)[0]
        counts = [name for name, array in good.items() if array.dtype.kind == "i"]
        # The stored operating points are all checked by the same code.
        counts = [name for name in counts if not re.search(r"points\.[1-9]", name)]
        for name, wild in itertools.product(counts, [-(2**63), -1, 70, 2**40, 2**63 - 1]):
            print(ticks, name, wild, flush=True)
            faulthandler.dump_traceback_later(10, exit=True)
            try:
                controller.restore(good | {name: np.full_like(good[name], wild)})
            except InputError:
                continue
            assert all(0 <= controller.step(x, 45) <= 100 for x in readings)
            controller.snapshot()


def test_a_snapshot_with_a_wild_count_is_refused_or_harmless():
    """In a process of its own, since a kernel that hangs or crashes cannot be caught."""
    program = f"from {__name__} import *; restore_wild_counts()"
    root = Path(__file__).parents[3]
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=root, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, (done.stdout.splitlines()[-1:], done.stderr)


HOSTILE = {
    "missing": lambda random: random.choice([np.nan, np.inf, 50]),
    "vast": lambda random: random.choice([1e300, -1e300, 1e50, 50]),
    "stuck far away": lambda _: 1e40,
    "stuck": lambda _: 45.0,
    "jumping": lambda random: random.normal() * 10 ** random.uniform(-3, 12),
}


@pytest.mark.parametrize("kind", HOSTILE)
@pytest.mark.parametrize("ticks", [0, 12, 500])
def test_hostile_readings_leave_a_usable_input_and_snapshot(kind, ticks):
    controller, random = Controller(**HEATER), np.random.default_rng(0)
    heater(50).run(controller.step, ticks, 40)
    for tick in range(600):
        assert 0 <= controller.step(HOSTILE[kind](random), 50) <= 100
        if tick % 40 == 0:
            controller.restore(controller.snapshot())


@pytest.mark.parametrize("ticks", [30, 300, 2000])
@pytest.mark.parametrize("u_min", [0, -100])
def test_a_supply_that_is_switched_on_late_is_used(ticks, u_min):
    controller, plant = Controller(**HEATER | {"u_min": u_min}), Process([8], gain=0.0)
    plant.run(controller.step, ticks, 40)
    plant.gain[:] = 0.6
    X, _ = plant.run(controller.step, 600, 40)
    assert worst(X[-100:], 40) < 0.3


@pytest.mark.parametrize(("lag", "dead_time"), [(20, 1), (75, 20), (150, 15)])
def test_an_oven_that_starts_too_hot_is_left_to_cool(lag, dead_time):
    controller = Controller(n=1, m=1, u_min=0, u_max=100, x_scale=2)
    noise, inputs, block, sensor = np.random.default_rng(0), [0.0] * dead_time, 90.0, 90.0
    has_cooled = False
    for _ in range(8 * lag + 600):
        inputs.append(controller.step([sensor + 0.1 * noise.normal()], [55]).item())
        has_cooled |= sensor < 57
        assert has_cooled or inputs[-1] == 0
        block += (20 + 1.5 * inputs[-1 - dead_time] - block) / lag
        sensor += (block - sensor) / (lag / 5)
    assert sensor == pytest.approx(55, abs=0.5)
