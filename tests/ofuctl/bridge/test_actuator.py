"""The next command, for a device that rounds or does not follow."""

import numpy as np
import pytest

from ofuctl.bridge.actuator import Actuator
from ofuctl.bridge.config import Steps
from ofuctl.bridge.grid import Grid
from ofuctl.bridge.step_signal import StepSignal
from protocol.settings import Settings


def actuator(step=0.0, lag=False, **limits):
    settings = Settings.parse({"n": 1, "m": 1, "u_min": 0, "u_max": 100} | limits)
    return Actuator(Grid(np.array([step]), np.zeros(1)), settings, np.array([lag]))


def drive(actuator, device, command, ticks=100):
    """The commands to a device that holds and reports `device(command)`."""
    sent = []
    for _ in range(ticks):
        u = command()
        actuator.wrote(u, u)
        actuator.reported(np.array([device(u.item())]))
        sent.append(u.item())
    return sent


def wishing(actuator, target):
    """As the link does, within du_max of the input in force."""
    step = actuator.limits.du_max
    return lambda: actuator.following(
        np.clip(target, *(actuator.in_force + s for s in (-step, step)))
    )


def coarse(u):
    return 10.0 * round(u / 10)


def test_rounding_passes_neither_du_max_nor_a_narrowed_range():
    whole = actuator(step=1, du_max=1.6, u_max=9.7)
    assert drive(whole, float, wishing(whole, 9.7), 11) == [1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9]


@pytest.mark.parametrize("device", [coarse, lambda u: 60.0, lambda u: 2.5 * u])
def test_safe_reaches_u_safe_whatever_the_device_reports(device):
    stubborn = actuator(step=1, du_max=2)
    stubborn.start_from(np.array([40.0]))
    sent = drive(stubborn, device, stubborn.toward_safe, 20)
    assert sent[-1] == 0 and (np.diff(sent) <= 0).all()


def test_a_device_with_steps_beyond_du_max_gets_up_and_down():
    stepped = actuator(du_max=2)
    sent = drive(stepped, coarse, wishing(stepped, 50))
    assert stepped.in_force == 50
    sent += drive(stepped, coarse, wishing(stepped, 10))
    assert stepped.in_force == 10
    assert np.abs(np.diff(sent)).max() <= 10


def test_commands_do_not_wind_up_against_a_device_that_stays_off():
    off = actuator(du_max=2)
    assert max(drive(off, lambda u: 0.0, wishing(off, 100))) == 20


def test_a_device_that_restarted_is_ramped_up_from_where_it_is():
    restarted = actuator(du_max=2)
    restarted.start_from(np.array([80.0]))
    restarted.reported(np.zeros(1))
    assert drive(restarted, float, wishing(restarted, 80), 3) == [2, 4, 6]


def test_a_report_in_the_wrong_unit_does_not_drag_the_input_up():
    eight_bit = actuator(du_max=5)
    eight_bit.start_from(np.array([20.0]))
    assert drive(eight_bit, lambda u: 2.55 * u, wishing(eight_bit, 0))[-1] == 0


@pytest.mark.parametrize(
    ("lag", "report", "differs"),
    [
        (False, 40.3, False),
        (False, 41, True),
        (False, 30, True),
        (True, 30, False),
        (True, 0, True),
    ],
)
def test_fewer_digits_or_a_stream_one_tick_behind_are_no_other_input(lag, report, differs):
    device = actuator(lag=lag)
    for u in (30.0, 40.0):
        device.wrote(np.array([u]), np.array([u]))
    device.reported(np.array([report]))
    assert (device.differs, device.in_force) == (differs, report if differs else 40)


def test_the_rigs_own_steps_stand_when_the_limits_are_narrowed():
    valve = actuator(u_step=10, u_safe=20)
    valve.keep_to(actuator(u_step=10, u_min=5, u_max=94, u_safe=15).limits)
    assert [valve.following(np.array([u])).item() for u in (0, 36.0, 100)] == [10, 40, 90]
    with pytest.raises(ValueError, match="u_safe is not one of the steps"):
        valve.check()


def test_the_test_signal_waits_for_the_dwell():
    relay = actuator(u_step=100, u_dwell=0.5, dt=0.1)
    signal, times = StepSignal(Steps(np.zeros(1), np.full(1, 100), hold=0.01), 0), iter(range(99))
    sent = drive(relay, float, lambda: signal.command(0.1 * next(times), relay), 20)
    assert sent == ([100] * 5 + [0] * 5) * 2
