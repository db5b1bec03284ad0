"""Devices that hold another input than was sent, against the real service."""

from contextlib import closing

import pytest

from ofuctl.bridge import device
from ofuctl.bridge.bridge import run_bridge
from ofuctl.bridge.commentary import Commentary
from ofuctl.bridge.config import load_bridge
from tests.ofuctl.bridge.devices import LIMITS, RtuDevice, write_config

STEPS = {"low": 4, "high": 4, "hold": 100}


@pytest.fixture
def tap(tap, board):
    tap.enough = lambda: board.inputs[-5:] == [4] * 5
    return tap


@pytest.fixture
def run(tmp_path, service, plant_name, tap, monkeypatch):
    monkeypatch.setattr(device, "_PATIENCE_S", 0.3)

    def run(endpoint=service.endpoint, **tables):
        """Holds the input at 4."""
        tables = {"name": plant_name, "steps": STEPS, "dt": 0.05} | tables
        config = load_bridge(write_config(tmp_path, **tables))
        return run_bridge(config, endpoint, driver="steps", wait=60, wrap=tap)

    return run


def reporting(board, report):
    """The board takes its commands, but says `report(u)`."""
    usual = board.answer
    board.answer = lambda line: usual(line) and f"1,{report(board.u)}\n".encode()
    return {"port": str(board.path), "timeout": 1}


def test_a_watchdog_shorter_than_dt_is_warned_of_once_and_learned(run, board, tap, capfd):
    result = run(serial=reporting(board, lambda u: 0.5))
    assert set(tap.applied) == {0.5} and 4 in board.inputs
    assert result.overridden_ticks and result.run.left_safe
    # The port's path holds this test's name.
    said = capfd.readouterr().err.replace("test_a_watchdog", "")
    assert said.count("reports the input 0.5, but 4 was sent") == said.count("watchdog") == 1


def test_a_device_that_obeys_is_not_warned_of(run, board, tap, capfd):
    result = run(serial=reporting(board, lambda u: u + 0.01))
    assert (result.overridden_ticks, 4 in tap.applied, result.run.error) == (0, True, None)
    assert "warning" not in capfd.readouterr().err


def test_a_number_that_cannot_be_the_input_is_not_followed(run, board, tap, capfd):
    run(serial=reporting(board, lambda u: 1013))
    assert max(tap.applied) == 4
    assert "read_back = false" in capfd.readouterr().err


def test_read_back_can_be_switched_off(run, board, tap):
    result = run(serial=reporting(board, lambda u: 2) | {"read_back": False})
    assert (result.overridden_ticks, 4 in tap.applied, result.run.left_safe) == (0, True, True)


@pytest.mark.parametrize(
    ("report", "given", "start", "message"),
    [
        (3, {}, 3, "reports input 1 at 3, and control starts from there"),
        (5.01, {}, 5, "control starts from there"),
        (3, {"u_start": -2}, -2, ""),
        (7, {}, 0.5, "at 7, outside u_min and u_max, so control starts from u_safe"),
        ("nan", {}, 0.5, "no number for input 1, so control starts from u_safe"),
    ],
)
def test_control_starts_from_the_input_in_force(
    tmp_path, service, plant_name, board, tap, capfd, report, given, start, message
):
    tables = {"name": plant_name, "dt": 0.05, "controller": LIMITS | {"du_max": 0.1} | given}
    path = write_config(tmp_path, serial=reporting(board, lambda u: report), **tables)
    tap.enough = lambda: len(tap.states) > 1
    result = run_bridge(load_bridge(path), service.endpoint, wait=60, wrap=tap)
    assert tap.applied[0] == start and board.inputs[0] == pytest.approx(start, abs=0.1001)
    assert message in capfd.readouterr().err and board.inputs[-1] == 0.5, result


def test_u_start_no_longer_holds_after_a_wait_for_the_device(
    tmp_path, service, plant_name, board, tap, impatient, monkeypatch
):
    board.mute, board.u = True, 1.0
    monkeypatch.setattr(Commentary, "delay", lambda *_: setattr(board, "mute", False))
    tables = {"name": plant_name, "dt": 0.05, "controller": LIMITS | {"u_start": 4}}
    serial = {"port": str(board.path), "timeout": 1, "boot_time": 0}
    config = load_bridge(write_config(tmp_path, serial=serial, **tables))
    tap.enough = lambda: True
    run_bridge(config, service.endpoint, wait=60, keep_trying=True, wrap=tap)
    assert tap.applied[0] == 1


@pytest.mark.parametrize("told_by", ["the acknowledgement", "reading back"])
def test_a_modbus_device_with_a_minimum(run, tmp_path, tap, told_by):
    with closing(RtuDevice(tmp_path / "bus")) as wire:
        words = []
        wire.clamp = lambda word: words.append(word) or max(word, 30)
        tap.enough = lambda: 4 in words and 30 in tap.applied
        if told_by == "reading back":
            wire.send = lambda request, answer: wire.put(request if request[1] == 6 else answer)
        table = wire.table(timeout=5)
        if told_by == "the acknowledgement":
            refusal = wire.signed(b"\x01\x83\x02")
            wire.send = lambda _, answer: wire.put(
                refusal if wire.requests[-1] == (3, 10) else answer
            )
        result = run(modbus=table, controller={"u_min": 0, "u_max": 100}, dt=0.2)
    assert result.overridden_ticks
    assert not result.run.left_safe and "still 30" in result.run.error


def test_a_du_max_that_the_service_narrows_below_a_step_is_refused(
    run, board, start_service, tmp_path
):
    (tmp_path / "serve.toml").write_text("[defaults]\ndu_max = 0.4\n")
    endpoint = start_service(str(tmp_path / "serve.toml")).endpoint
    serial = {"port": str(board.path), "timeout": 1, "decimals": 0}
    result = run(endpoint, serial=serial, controller=LIMITS | {"u_safe": 0}).run
    assert "could never move" in result.error
    assert result.left_safe and set(board.inputs) == {0}
