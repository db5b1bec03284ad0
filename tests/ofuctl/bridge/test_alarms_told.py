"""Alarms and trips, as `ofuctl bridge` and `ofuctl plant` tell them."""

import pytest

from ofuctl.bridge.commentary import Commentary
from protocol.alarms import CAUSES
from protocol.runner.result import RunResult
from protocol.trips import Trip
from tests.ofuctl.bridge.devices import LIMITS
from tests.support.processes import ofuctl

NO_RESPONSE = CAUSES["no_response"]


@pytest.mark.parametrize("trip_on", [[], ["no_response"]])
def test_the_bridge_explains_a_dead_heater_and_goes_on_naming_it(bridge, board, trip_on):
    usual = board.answer
    board.answer = lambda line: usual(line) and f"1.00{len(board.inputs) % 3}\n".encode()
    limits = LIMITS | {"alarm_time": 0.1, "trip_on": trip_on}
    process = bridge(x_ref=8, serial={"port": str(board.path), "timeout": 1}, controller=limits)
    said = []
    for line in process.stderr:
        said.append(line)
        if "[no_response" in line and NO_RESPONSE in "".join(said):
            break
    process.terminate()
    result = process.result(status=len(trip_on))
    assert "no_response" in result["alarms"]
    assert not any(line.startswith("plant ") for line in said)
    assert "".join(said).count("until a reset") == len(trip_on)


def test_the_summary_explains_each_alarm_once():
    result = RunResult(alarms=["unreachable", "no_response"], trip=Trip("no_response"))
    told = [(label, text.split(":")[0]) for label, text in result.rows()[-3:-1]]
    assert told == [("alarm", "unreachable"), ("trip", "no_response")]


def test_the_simulator_tells_a_trip_as_it_happens_and_in_its_summary(service, plant_name):
    options = ("--connect", service.endpoint, "--name", plant_name, "--lockstep", "--ticks", 30)
    done = ofuctl("plant", "tclab", "--set", "controller.x_max=15", *options)
    assert done.stderr.count("is above x_max = 15") == done.stdout.count("is above x_max = 15") == 1


def test_a_fault_that_follows_another_closely_is_still_told(monkeypatch):
    now, said, commentary = [10.0], [], Commentary()
    monkeypatch.setattr("ofuctl.bridge.commentary.monotonic", lambda: now[0])
    commentary.say = said.append
    for reason in ("late", "garbled", "overload", None):
        commentary.fault(reason)
    now[0] += 1
    commentary.fault(None)
    assert said == ["device: late", "device: overload"]
