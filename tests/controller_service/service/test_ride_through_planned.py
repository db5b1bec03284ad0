"""Soft limits, loads, steps and angles under the law of a real Link, with the service stopped."""

import time

import numpy as np
import pytest

from ofuctl import Link
from tests.support.carriage import CARRIAGE, TOP_SPEED, Carriage
from tests.support.lagging import HEATER, Process, worst
from tests.support.processes import frozen


@pytest.fixture
def connect(service, plant_name):
    return lambda **more: Link(service.endpoint, plant_name, timeout=30, ride_through=300, **more)


def alone(link, step=None):
    return lambda x, x_ref: (step or link.step)(x, x_ref, deadline=time.monotonic())


@pytest.mark.parametrize("ticks_into_move", [1, 30, 75])
def test_a_carriage_keeps_its_speed_limit(service, connect, ticks_into_move):
    plant = Carriage()
    with connect(**CARRIAGE) as link:
        plant.run(link.step, 200, 0.2)
        plant.run(link.step, 100, 0)
        plant.run(link.step, ticks_into_move, 3)
        with frozen(service):
            away, _ = plant.run(alone(link), 100, 3)
        assert link.counters.fallback == 100
        back, _ = plant.run(link.step, 150, 3)
    assert np.abs(np.vstack([away, back])[:, 1]).max() < TOP_SPEED + 0.03
    assert back[-1, 0] == pytest.approx(3, abs=0.02)


def test_a_load_is_still_cancelled(service, connect):
    plant, errors = Process([40, 10], 8), {}

    def run(link, d, told, **options):
        plant.load = -10 * d
        return plant.run(lambda x, x_ref: link.step(x, x_ref, d=told, **options), 150, 40)[0]

    with connect(**HEATER, d_scale=1) as link:
        for d in (0, 0, 0, 1, 0.2, 1.5, 0.5, 2, 0):
            run(link, d, d)
        for told in (2, None):
            with frozen(service):
                errors[told] = worst(run(link, 2, told, deadline=time.monotonic()), 40)
            run(link, 0, 0), run(link, 0, 0)
    assert errors[2] < errors[None] / 3


def test_a_relay_keeps_its_levels_and_dwell_across_the_gap(service, connect):
    plant = Process([150, 20], 4)
    with connect(**HEATER, u_step=100, u_dwell=5) as link:
        runs = [plant.run(link.step, 1500, 45)]
        with frozen(service):
            runs.append(plant.run(alone(link), 400, 45))
        assert link.counters.fallback == 400
        runs.append(plant.run(link.step, 100, 45))
    u = np.vstack([u for _, u in runs])[:, 0]
    assert set(u) == {0, 100} and np.diff(np.flatnonzero(np.diff(u))).min() >= 5
    assert worst(runs[1][0], 45) < 1.5


def test_a_servo_at_its_wrap_stays_there(service, connect):
    plant = Process([3, 8], leak=0, rest=30)
    with connect(n=1, m=1, u_min=-100, u_max=100, x_scale=2, x_period=360) as link:

        def step(x, x_ref, **options):
            return link.step(x % 360, x_ref, **options)

        for x_ref in (120, 240, 0):
            plant.run(step, 250, x_ref)
        with frozen(service):
            away, _ = plant.run(alone(link, step), 200, 0)
        assert link.counters.fallback == 200
    assert worst(away, 360) < 0.5 and away.min() < 360.1 and away.max() > 359.9
