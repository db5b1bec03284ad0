"""Overshoot, settling time and error, against responses that are known in closed form."""

import numpy as np
import pytest
from scipy.integrate import quad

from controller_service.recording.file_format import tick_dtype
from ofuctl.report.set_points import SetPoints
from ofuctl.report.tables import change_figures
from protocol.messages import MODES
from protocol.settings import Settings

DT = 0.01


def second_order(t, damping=0.3, frequency=2.0):
    """The unit step response, 0 before t = 0."""
    t, root = np.maximum(t, 0), np.sqrt(1 - damping**2)
    swing = np.sin(root * frequency * t + np.arccos(damping))
    return 1 - np.exp(-damping * frequency * t) * swing / root


def overshoot(damping=0.3):
    return 100 * np.exp(-np.pi * damping / np.sqrt(1 - damping**2))


def settling(damping=0.3, band=0.02):
    t = np.arange(0, 40, 1e-4)
    return t[np.abs(second_order(t, damping) - 1) > band][-1]


def seconds(length):
    return np.arange(round(length / DT)) * DT + 1e-9


def figures(x, x_ref, modes=None, band=0.02, pieces=3, **values):
    x, x_ref = (np.reshape(a, (len(a), -1)) for a in (x, x_ref))
    settings = Settings.parse({"n": x.shape[1], "m": 1, "dt": DT} | values)
    ticks = np.zeros(len(x), tick_dtype(settings.n, 1))
    ticks["x"], ticks["x_ref"] = x, x_ref
    for mode, where in (modes or {}).items():
        ticks["mode"][where] = MODES.index(mode)
    found = SetPoints()
    for rows in np.array_split(np.arange(len(x)), pieces):
        found.add(ticks[rows], rows.astype(float), np.zeros(len(rows), bool), settings)
    with np.errstate(all="ignore"):
        return [change_figures(each, settings, band) for each in found.changes(settings, band)]


@pytest.mark.parametrize("damping", [0.1, 0.3, 0.7, 0.95])
@pytest.mark.parametrize(("size", "band"), [(10, 0.02), (-0.003, 0.05)])
def test_a_second_order_step_has_its_textbook_figures(damping, size, band):
    t = seconds(50)
    (step,) = figures(500 + size * second_order(t - 1, damping), 500 + size * (t > 1), band=band)
    area = quad(lambda s: abs(1 - second_order(s, damping)), 0, 49, limit=500)[0]
    assert (step["kind"], step["time"], step["from"], step["to"]) == ("step", 1, 500, 500 + size)
    assert step["overshoot_percent"] == pytest.approx(overshoot(damping), abs=0.01)
    assert step["settling_time"] == pytest.approx(settling(damping, band), abs=DT)
    assert step["integral_abs_error"] == pytest.approx(abs(size) * area, rel=0.01)
    assert abs(step["final_error"]) < 1e-4 * abs(size) and step["remarks"] == []


@pytest.mark.parametrize("seed", range(5))
def test_noise_is_neither_overshoot_nor_failure_to_settle(seed):
    t = seconds(60)
    noise = np.random.default_rng(seed).normal(0, 0.02, len(t))
    (swinging,) = figures(second_order(t - 1) + noise, t > 1)
    assert swinging["overshoot_percent"] == pytest.approx(overshoot(), abs=1.5)
    assert settling(band=0.05) - 0.2 < swinging["settling_time"] < settling(band=0.005)
    (lagging,) = figures(1 - np.exp(-np.maximum(t - 1, 0)) + noise, t > 1)
    assert lagging["overshoot_percent"] == 0 and 3 < lagging["settling_time"] < 6
    (tiny,) = figures(0.01 * second_order(t - 1) + noise, 0.01 * (t > 1))
    assert tiny["overshoot_percent"] is tiny["settling_time"] is None
    assert tiny["remarks"] == ["too small to tell from the noise"]


def test_an_offset_and_a_lasting_swing_never_settle():
    t = seconds(30)
    (offset,) = figures(0.9 * second_order(t - 1, 0.95), t > 1)
    assert (offset["overshoot_percent"], offset["settling_time"]) == (0, None)
    assert offset["final_error"] == pytest.approx(-0.1)
    noise = np.random.default_rng(0).normal(0, 0.005, len(t))
    (swing,) = figures((t > 1) * (1 + 0.1 * np.sin(3 * t)) + noise, t > 1)
    assert swing["settling_time"] is None
    assert swing["remarks"] == ["not settled after 29 s, at the end"]


@pytest.mark.parametrize(("after", "peak_seen"), [(0.5, False), (1.0, False), (2.65, True)])
def test_a_change_that_comes_early_leaves_the_figures_open(after, peak_seen):
    # At 1.0 s and 2.65 s the response is just passing through the band.
    t = seconds(30)
    x = second_order(t - 1) - 0.4 * second_order(t - 1 - after)
    first, second = figures(x, 1.0 * (t > 1) - 0.4 * (t > 1 + after))
    assert first["settling_time"] is None and "the next change" in first["remarks"][0]
    expected = pytest.approx(overshoot(), abs=0.01) if peak_seen else None
    assert first["overshoot_percent"] == expected and second["settling_time"] < 10


def test_coming_from_the_far_side_is_no_overshoot():
    t = seconds(30)
    x = np.where(t > 2, 0.6 - 0.4 * np.exp(2 - t), 0.2 * (t > 1) * (t - 1))
    second = figures(x, 1.0 * (t > 1) - 0.4 * (t > 2))[1]
    assert second["overshoot_percent"] == 0
    assert second["settling_time"] == pytest.approx(np.log(50), abs=DT)


@pytest.mark.parametrize("every", [1, 10])
def test_a_ramp_is_one_change_even_in_stairs(every):
    t = seconds(30)
    ramp = np.clip(t - 1, 0, 10)
    # A lag of 0.5 s trails a ramp of slope 1 by 0.5.
    x = ramp - 0.5 * (1 - np.exp(-2 * ramp)) * np.exp(-2 * np.maximum(t - 11, 0))
    (change,) = figures(x, np.repeat(ramp[::every], every).round(6))
    assert (change["kind"], change["from"], change["to"]) == ("ramp", 0, 10)
    assert change["ramp_time"] == pytest.approx(10, abs=every * DT * 1.01)
    assert change["ramp_error"] == pytest.approx(0.5, abs=0.001)
    assert change["settling_time"] == pytest.approx(0.5 * np.log(0.5 / 0.2), abs=DT)
    assert change["overshoot_percent"] == 0


def test_a_trip_or_manual_ends_an_answer_and_control_begins_anew():
    t = seconds(40)
    x = np.where(t < 2, second_order(t - 1), 0) + 3 * second_order(t - 10)
    modes = {"tripped": (t > 1.5) & (t < 5), "manual": (t > 5) & (t < 10)}
    cut, unanswered, start = figures(x, 1.0 * (t > 1) + 2 * (t > 7), modes)
    assert cut["overshoot_percent"] is None
    assert cut["remarks"] == ["not settled after 500 ms, at a trip"]
    assert unanswered["remarks"] == ["made during manual"] and unanswered["final_error"] is None
    assert (start["kind"], start["time"], start["to"]) == ("start", 10, 3)
    assert start["overshoot_percent"] == pytest.approx(overshoot(), abs=0.01)


def test_rejected_and_missing_readings_do_not_count():
    t = seconds(30)
    x = second_order(t - 1)
    x[2000], x[100:103] = 85, np.nan
    (step,) = figures(x, t > 1, {"hold": [2000]})
    assert step["overshoot_percent"] == pytest.approx(overshoot(), abs=0.01)
    assert step["settling_time"] == pytest.approx(settling(), abs=DT)


@pytest.mark.parametrize(("old", "size"), [(350, 20), (10, -20), (0, 180), (0, -180)])
def test_an_angle_goes_the_short_way_and_a_free_state_has_no_figures(old, size):
    t = seconds(30)
    x = np.column_stack([(old + size * second_order(t - 1)) % 360, t])
    # A whole turn more is the same set-point.
    x_ref = np.column_stack([(old + size * (t > 1)) % 360 + 360 * (t > 20), t > 5])
    (step,) = figures(x, x_ref, x_period=[360, None], x_free=[False, True])
    assert step["overshoot_percent"] == pytest.approx(overshoot(), abs=0.01)
    assert step["settling_time"] == pytest.approx(settling(), abs=DT)


def test_a_set_point_beyond_a_soft_limit_is_measured_at_the_limit():
    t = seconds(30)
    (step,) = figures(2 * second_order(t - 1, 0.95), 5 * (t > 1), x_soft_max=2)
    assert (step["to"], step["remarks"]) == (2, ["held at the soft limit"])
    assert step["settling_time"] == pytest.approx(settling(0.95), abs=DT)


@pytest.mark.parametrize("seed", range(20))
def test_any_ticks_give_the_same_figures_however_they_are_split(seed):
    random = np.random.default_rng(seed)
    odd = [0, 0, 0, 1, 2, np.nan, np.inf, 1e308, -1e308]
    x, x_ref = (np.repeat(random.choice(odd, 60 // k), k) for k in random.choice([1, 3, 10], 2))
    modes = {mode: random.integers(0, 60, 2) for mode in ("hold", "manual", "tripped")}
    with np.errstate(all="ignore"):
        assert str(figures(x, x_ref, modes, pieces=1)) == str(figures(x, x_ref, modes, pieces=60))
