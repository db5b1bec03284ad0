from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.stats import gamma

from plant_sim import load_scenario, simulate
from plant_sim.rigs import (
    HELD_OUT_KINDS,
    KINDS,
    LAB_RIGS,
    PROCESSES,
    TUNING_KINDS,
    Delay,
    draw_rig,
    run_rig,
)
from plant_sim.rigs.lab import WATER_BATH
from plant_sim.rigs.simple import HEATER, TANKS_AT_REST
from protocol.errors import InputError

BY_NAME = {process.name: process for process in PROCESSES}


def playing(inputs):
    remaining = iter(inputs)
    return lambda x, x_ref: next(remaining)


def test_the_batch_has_its_nine_families():
    sizes = Counter(process.family for process in BY_NAME.values())
    assert list(sizes.values()) == [21, 21, 10, 6, 9, 9, 36, 11, 10]


@pytest.mark.parametrize("process", PROCESSES[::4], ids=lambda process: process.name)
def test_a_process_has_scipys_step_response(process):
    rig = process.rig(7, noise=0)
    trace = run_rig(rig, lambda x, x_ref: rig.resting_drive[0] + 1)
    since_arrival = np.arange(rig.phase_ticks) * rig.dt - process.dead_time
    system = signal.lti(process.numerator, process.denominator)
    for tick in (1, 3, 7, 8, 20, 69):
        t = since_arrival[tick]
        expected = system.step(T=[0, t])[1][1] if t > 0 else 0
        assert trace.x[0, tick, 0] == pytest.approx(expected, abs=1e-8)


def test_the_step_fit_of_equal_lags_is_that_of_the_gamma_distribution():
    curve, steepest = gamma(5), 4
    dead_time = steepest - curve.cdf(steepest) / curve.pdf(steepest)
    assert BY_NAME["order 5"].step_fit == pytest.approx((dead_time, curve.ppf(0.632)), abs=0.01)
    assert BY_NAME["lag 10"].step_fit == pytest.approx((1, 11), abs=0.02)


def test_the_batchs_load_and_gain_pass_through_the_dead_time():
    trace = run_rig(BY_NAME["lag 0.02"].rig(10, noise=0), lambda x, x_ref: 1)
    assert trace.x[:, -1, 0] == pytest.approx([1, 1.3, 1.3, 1.9, 1.9])
    assert trace.x[1, 9, 0] == pytest.approx(1)
    assert trace.x_ref[:, 0, 0].tolist() == [1, 1, 0.5, 0.5, 1]


@pytest.mark.parametrize(
    "rig",
    [*LAB_RIGS.values(), WATER_BATH, *(draw_rig(kind, 1) for kind in KINDS)],
    ids=lambda rig: rig.name,
)
def test_every_phase_follows_scipys_integration(rig):
    delays = [Delay(which, min(int(ticks), 3 + which)) for which, ticks in rig.delays]
    rig = replace(rig, delays=delays, phase_ticks=6)
    inputs = rig.u_min + (rig.u_max - rig.u_min) * np.random.default_rng(0).uniform(
        0.4, 0.6, (24, rig.m)
    )
    x, drives, expected = rig.start, [rig.resting_drive] * 5, []
    for tick, u in enumerate(inputs):
        phase = rig.phases[tick // 6]
        expected.append(rig.C @ x + rig.reading_offset)
        drives.append(phase.drive_gain * u + phase.drive_offset)
        given = [drives[-1 - ticks][which] for which, ticks in delays], phase.load, phase.change
        x = solve_ivp(
            lambda _, x, *given: rig.slope(x, *given), (0, rig.dt), x, args=given, rtol=1e-9
        ).y[:, -1]
    readings = run_rig(rig, playing(inputs)).joined()[0]
    tolerance = 1e-4 if rig.linear else 0.02
    assert (np.abs(readings - expected) <= tolerance * np.ptp(expected, axis=0)).all()


def test_the_controller_sees_noise_and_steps_but_the_trace_does_not():
    rig, seen = replace(HEATER, noise=0.5, resolution=0.25), []
    trace = run_rig(rig, lambda x, x_ref: seen.append(x[0]) or -5, seed=1)
    assert trace.x == pytest.approx(20)
    assert not trace.u.any()
    assert not (np.array(seen) % 0.25).any()
    assert np.std(seen) == pytest.approx(0.5, rel=0.1)


def test_a_slow_sensor_holds_its_reading_even_into_the_next_phase():
    def seen_on(rig):
        seen = []
        run_rig(replace(rig, phase_ticks=11), lambda x, x_ref: seen.append(x[0]) or rig.u_max)
        return np.array(seen)

    rig = draw_rig("slow sensor", 0)
    fresh = seen_on(replace(rig, reading_ticks=1))
    assert (seen_on(rig) == fresh[:: rig.reading_ticks].repeat(rig.reading_ticks)[:44]).all()
    assert {draw_rig("slow sensor", seed).reading_ticks for seed in range(20)} == {5, 6, 7}


@pytest.mark.parametrize("seed", range(3))
def test_a_late_valve_opens_between_30_and_70_percent_and_leaves_time_to_find_that(seed):
    rig = draw_rig("late valve", seed)
    shut, opened = (rig.slope(rig.start, [drive], 0, 0)[0] for drive in (0.3, 0.75))
    assert shut < 1e-3 * opened
    assert rig.phase_ticks >= 2500


@pytest.mark.parametrize("u", [15, np.nan])
def test_a_lost_rig_ends_its_run(u):
    trace = run_rig(LAB_RIGS["cart-pole"], lambda x, x_ref: u)
    assert np.isfinite(trace.x[0, 0]).all()
    assert np.isnan(trace.x[2:]).all()


def test_a_nonlinear_rig_refuses_a_fraction_of_a_tick():
    with pytest.raises(ValueError, match="whole ticks"):
        replace(WATER_BATH, delays=[Delay(0, 1.5)])


def test_a_draw_follows_from_its_kind_and_seed():
    first, again, other = (draw_rig("level", *key) for key in ((3, 0), (3, 0), (3, 1)))
    assert (first.settings, first.dt) == (again.settings, again.dt) != (other.settings, other.dt)
    assert TUNING_KINDS.keys().isdisjoint(HELD_OUT_KINDS)


def test_draws_cover_the_rates_dead_times_directions_and_units():
    rigs = [draw_rig("thermal lags", seed) for seed in range(200)]
    rates = [rig.response_ticks for rig in rigs]
    assert 2 <= min(rates) < 2.5 and 800 < max(rates) <= 1000
    assert max(rig.delays[0].ticks / rig.response_ticks for rig in rigs) > 0.9
    assert {np.sign(rig.C.sum()) for rig in rigs} == {-1, 1}
    assert {bool(rig.resolution.any()) for rig in rigs} == {False, True}
    assert np.ptp(np.log10([rig.x_scale for rig in rigs])) > 4


@pytest.mark.parametrize(
    ("name", "rig"), [("hotend", LAB_RIGS["hotend"]), ("water-bath", WATER_BATH)]
)
def test_a_scenario_is_its_rig_with_the_same_phases_and_sensor(name, rig):
    scenario = load_scenario(name)
    with scenario.build() as plant:
        run = simulate(plant, lambda *_: 0.4)
    x, x_ref, _ = run_rig(rig, lambda *_: 0.4).joined()
    assert run.x == pytest.approx(x)
    assert (run.x_ref == x_ref).all()
    assert (scenario.sensors.noise, scenario.sensors.resolution) == (rig.noise, rig.resolution)
    assert (plant.dt, scenario.lockstep) == (rig.dt, True)


def test_a_scenario_at_another_rate_is_the_same_plant():
    def after_a_minute(dt):
        with load_scenario("hotend", dt=dt).build() as plant:
            return simulate(plant, lambda *_: 1, ticks=round(60 / dt) + 1).x[-1]

    assert after_a_minute(0.05) == pytest.approx(after_a_minute(0.6), abs=0.02)


def test_an_unknown_rig_is_named_with_the_nearest():
    with pytest.raises(InputError, match="chiller"):
        load_scenario({"plant": {"kind": "lab", "rig": "chiler"}}).build()


def test_the_tanks_at_rest_are_those_of_the_example(request):
    path = request.config.rootpath / "examples" / "scenarios" / "tank.toml"
    with load_scenario(path, plant={"noise": 0}, controller={"u_safe": 50}).build() as plant:
        run = simulate(plant, lambda *_: 30, ticks=TANKS_AT_REST.phase_ticks)
    x, x_ref, _ = run_rig(TANKS_AT_REST, lambda *_: 30).joined()
    assert run.x == pytest.approx(x)
    assert (run.x_ref == x_ref).all()
