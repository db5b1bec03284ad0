import os
import sys
from itertools import pairwise

import pytest

from protocol import platform
from protocol.clock import TickClock

STEP = 1 / 64


class Windows:
    """Virtual time, with a clock that steps by 15.6 ms and a counter of another origin and rate."""

    def __init__(self, drift=0.0):
        self.now, self._rate = 100.0, 1 + drift
        self.clock = platform.FineClock(self.coarse, lambda: self.now * self._rate - 70, STEP)

    def coarse(self):
        return self.now // STEP * STEP

    def sleep(self, seconds):
        self.now += seconds


@pytest.mark.parametrize("drift", [0, 1e-4, -1e-4])
@pytest.mark.parametrize("dt", [0.001, 0.01])
def test_no_tick_is_skipped_and_the_period_is_even(dt, drift):
    world = Windows(drift)
    clock, times = TickClock(dt, world.clock, world.sleep), []
    while clock.tick < 5000:
        clock.wait()
        times.append(world.now)
        world.sleep(2e-4)
    assert clock.skipped == 0
    assert [b - a for a, b in pairwise(times)] == pytest.approx([dt] * 5000, abs=5e-4)


@pytest.mark.parametrize("drift", [1e-3, -1e-3])
def test_over_a_day_it_stays_just_behind_the_coarse_clock_and_never_goes_back(drift):
    world, last = Windows(drift), 0.0
    for pause in [0.0007] * 1000 + [86400] + [0.0007] * 1000:
        world.sleep(pause)
        now = world.clock()
        assert max(last, world.coarse() - 0.018) <= now <= world.coarse()
        last = now


def test_ctrl_c_is_left_to_python_and_someone_elses_log_off_stops_nothing():
    ctrl_c, ctrl_break, log_off = 0, 1, 5
    assert [platform.console_event(e) for e in (ctrl_c, ctrl_break, log_off)] == [
        False,
        False,
        True,
    ]


def test_a_file_is_held_until_it_is_closed(tmp_path):
    path = tmp_path / "run"
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | platform.BINARY)
    platform.hold_file(descriptor)
    assert platform.is_held(path)
    os.close(descriptor)
    assert not platform.is_held(path)


@pytest.mark.parametrize(
    "line", [r'C:\lab\mail.exe "a b" \\nas\log', r"'C:\lab\mail.exe' 'a b' '\\nas\log'"]
)
def test_a_windows_path_keeps_its_backslashes(monkeypatch, line):
    monkeypatch.setattr(sys, "platform", "win32")
    assert platform.split_command(line) == [r"C:\lab\mail.exe", "a b", r"\\nas\log"]
