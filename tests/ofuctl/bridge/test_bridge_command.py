"""The whole path: `ofuctl bridge`, the real service, and a simulated device."""

import re
import signal
import tomllib
from contextlib import closing

import numpy as np
import psutil
import pytest

from protocol import Link
from tests.ofuctl.bridge.devices import LIMITS, ModbusPlant
from tests.support.waiting import wait_until

U_SAFE = LIMITS["u_safe"]


@pytest.fixture
def serial(board):
    return {"port": str(board.path), "timeout": 1}


def settles(plant, x_ref):
    """A run of ticks at the set-point, which an input left at u_safe (x = 1) cannot fake."""
    start = len(plant.inputs)
    wait_until(
        lambda: (
            len(plant.inputs) > start + 20
            and abs(np.mean(plant.inputs[-20:]) - x_ref / 2) < 0.3
            and abs(plant.x - x_ref) < 0.3
        )
    )


def test_serial_control_outlives_noise_and_a_replug(bridge, board, serial):
    process = bridge(serial=serial | {"timeout": 0.2}, x_ref=4)
    settles(board, 4)
    board.script.append(b"4\xfe.0\n")
    wait_until(lambda: not board.script)
    settles(board, 4)
    board.unplug()
    board.x = -3.0
    board.plug_in()
    settles(board, 4)
    process.send_signal(signal.SIGINT)
    result = process.result()
    assert result["left_safe"] and result["device_reconnects"]
    assert result["missed_samples"] + result["failed_writes"] >= 2
    assert board.u == U_SAFE
    assert max(map(abs, board.inputs)) <= 5


def test_a_multimeter_and_a_drive_outlive_a_cut_cable(bridge, bench):
    heater, meter = bench.wire("separate_actuator").heater, bench.meter_server
    usual = meter.answer

    def one_step_a_reading(line):
        heater.x += (0.4 * heater.u - 0.2 * heater.x) * (line == "MEAS:TEMP?")
        return usual(line)

    def settles():
        heater.commands.clear()
        wait_until(lambda: len(heater.commands) > 20 and abs(heater.x - 60) < 3)

    meter.answer = one_step_a_reading
    names = {"x_names": ["block"], "x_units": ["°C"], "u_names": ["heat"], "u_units": ["%"]}
    tables = tomllib.loads(bench.path(names, {"x_ref": 60, "dt": 0.02}).read_text("utf-8"))
    process = bridge(**tables)
    settles()
    bench.cable.cut()
    said = [next(process.stderr)]
    while "device: drive: " not in said[-1]:
        said.append(next(process.stderr))
    bench.cable.mend()
    settles()
    process.terminate()
    assert process.result()["device_reconnects"] and heater.u == 0
    assert re.search(r"block [\d.]+ °C  d 7  heat [\d.]+ %  ", "".join(said))


def test_modbus_rtu_control_follows_the_schedule(bridge, tmp_path):
    with closing(ModbusPlant([tmp_path / "a", tmp_path / "b"])) as plc:
        table = plc.table() | {"baud": 115200}
        process = bridge(modbus=table, dt=0.03, set_points=[{"seconds": 0.2, "x_ref": -4}])
        settles(plc, -4)
        process.terminate()
        process.result()
        assert plc.u == U_SAFE


def test_check_moves_nothing_and_finds_a_reading_out_of_bounds(bridge, plc, board, serial):
    result = bridge("--check", "--ticks", "3", modbus=plc.table(), dt=0.2).result()
    assert result["x"] == [pytest.approx(0.8**4)]
    assert set(plc.functions) == {4}

    process = bridge("--check", serial=serial, controller=LIMITS | {"x_min": 0.7}, x_ref=1)
    assert "state 1 is outside" in process.result(status=1)["problems"][0]
    assert set(board.lines) == {"?"}


def test_check_finds_a_device_too_slow_for_dt(bridge, plc):
    result = bridge("--check", modbus=plc.table(), dt=1e-6).result(status=1)
    assert "raise dt" in result["problems"][0]


def test_taking_over_starts_from_the_input_in_force(bridge, board, serial):
    board.u, limits = -3.0, LIMITS | {"du_max": 0.25}
    process = bridge("--shadow", "--take-over", "0.2", serial=serial, controller=limits)
    wait_until(lambda: len(board.inputs) > 5)
    process.terminate()
    assert process.result()["driver"] == "controller"
    assert abs(board.inputs[0] + 3) <= 0.25
    assert board.u == U_SAFE


def test_taking_over_does_not_start_from_a_wild_report(bridge, board, serial):
    board.u, limits = -3.0, LIMITS | {"du_max": 0.25}
    board.script.extend([b"1,1013\n"] * 10)
    process = bridge("--shadow", "--take-over", "0", serial=serial, controller=limits)
    wait_until(lambda: board.inputs)
    process.terminate()
    process.result()
    assert abs(board.inputs[0] + 3) <= 0.25
    assert "1013, which is far out of range" in process.complaints


def test_after_a_replug_the_ramp_starts_from_what_the_watchdog_left(bridge, board, serial):
    steps, limits = {"low": 4, "high": 4, "hold": 100}, LIMITS | {"du_max": 1}
    process = bridge("--steps", serial=serial, steps=steps, controller=limits)
    wait_until(lambda: board.u == 4)
    board.unplug()
    # The bridge has tried a write by the time that it says so.
    next(line for line in process.stderr if "not written" in line)
    board.u, board.inputs = U_SAFE, []
    board.plug_in()
    wait_until(lambda: 4 in board.inputs)
    assert np.diff([U_SAFE, *board.inputs]).max() <= 1


def test_after_a_loose_wire_too_though_no_write_failed(bridge, board, serial):
    steps, limits = {"low": 4, "high": 4, "hold": 100}, LIMITS | {"du_max": 1, "hold_ticks": 1000}
    process = bridge("--steps", serial=serial | {"timeout": 0.1}, steps=steps, controller=limits)
    wait_until(lambda: board.u == 4)
    board.mute = True
    next(line for line in process.stderr if "x missed" in line)
    usual = board.answer

    def back_at_a_request(line):
        if line == "?":
            board.u, board.inputs, board.answer = U_SAFE, [], usual
            return usual(line)
        return b""

    board.answer, board.mute = back_at_a_request, False
    wait_until(lambda: board.answer is usual and 4 in board.inputs)
    assert np.diff([U_SAFE, *board.inputs]).max() <= 1


def test_steps_keep_the_rate_limit_and_end_at_a_trip(bridge, board, serial):
    steps, limits = {"low": -1, "high": 4, "hold": 100}, LIMITS | {"du_max": 1, "x_max": 7.5}
    process = bridge("--steps", serial=serial, steps=steps, controller=limits)
    wait_until(lambda: 4 in board.inputs and board.inputs[-5:] == [U_SAFE] * 5)
    process.terminate()
    assert process.result(status=1)["trip"]["cause"] == "x_max"
    assert "ofuctl reset" in process.complaints
    assert process.complaints.count("is above x_max = 7.5") == 1
    assert np.diff(board.inputs).max() <= 1


def test_being_superseded_ends_at_u_safe(bridge, board, serial, service, plant_name):
    process = bridge(serial=serial, x_ref=4)
    wait_until(lambda: board.u > 1)
    with Link(service.endpoint, plant_name, **LIMITS) as rival:
        rival.wait(30)
        assert "refuses" in process.result(status=1)["error"]
    assert board.u == U_SAFE


def test_an_absent_controller_ends_at_u_safe(bridge, board, serial, tmp_path_factory):
    nobody = f"ipc://{tmp_path_factory.mktemp('ipc')}/nobody"
    result = bridge("--wait", "0.1", serial=serial, endpoint=nobody).result(status=1)
    assert "no controller" in result["error"]
    assert set(board.inputs) == {U_SAFE}


def test_a_device_that_never_returns_is_not_called_safe(bridge, board, serial):
    process = bridge(serial=serial)
    wait_until(lambda: board.inputs)
    board.unplug()
    process.terminate()
    assert not process.result(status=1)["left_safe"]
    assert "u_safe could not be written" in process.complaints


def test_ctrl_z_suspends_at_u_safe_and_ctrl_backslash_ends_there(bridge, board, serial):
    steps, limits = {"low": 4, "high": 4, "hold": 100}, LIMITS | {"du_max": 1}
    process = bridge("--steps", serial=serial, steps=steps, controller=limits)
    wait_until(lambda: board.u == 4)
    process.send_signal(signal.SIGTSTP)
    wait_until(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
    assert board.u == U_SAFE
    board.inputs = []
    process.send_signal(signal.SIGCONT)
    wait_until(lambda: 4 in board.inputs)
    assert np.diff([U_SAFE, *board.inputs]).max() <= 1
    process.send_signal(signal.SIGQUIT)
    assert process.result()["left_safe"] and board.u == U_SAFE


def test_an_input_left_by_a_killed_run_does_not_wait_for_a_controller(
    bridge, board, serial, tmp_path_factory
):
    board.u = 4.0
    process = bridge(serial=serial, endpoint=f"ipc://{tmp_path_factory.mktemp('ipc')}/nobody")
    next(line for line in process.stderr if "waiting for a controller" in line)
    wait_until(lambda: board.u == U_SAFE, timeout=30)
