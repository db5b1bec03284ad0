"""RTU's own hazards: answers without a number, and adapters that hear themselves."""

import random
import time
from contextlib import closing, suppress

import numpy as np
import pytest

from ofuctl.bridge import connection
from protocol.runner.plant import PlantFault
from tests.ofuctl.bridge.devices import RtuDevice
from tests.support.waiting import wait_until

PERCENT = {"u_min": 0, "u_max": 100}
TRUTH = [20, 900]


@pytest.fixture
def wire(tmp_path):
    with closing(RtuDevice(tmp_path / "port")) as wire:
        yield wire


@pytest.fixture
def opened(device, wire):
    def opened(**more):
        rig = device(modbus=wire.table(**more), controller=PERCENT)
        rig.await_reading()
        return rig

    return opened


def tick(rig, writes=True):
    """The reading, or None."""
    x = None
    with suppress(PlantFault):
        x = rig.read().tolist()
    if writes:
        with suppress(PlantFault):
            rig.write(np.array([60.0]))
    return x


@pytest.mark.parametrize("reopened", [False, True])
def test_a_late_answer_is_not_taken_for_another_register(opened, wire, reopened):
    rig, late = opened(reconnect_after=0.05 if reopened else 60), []

    def hold_back(request, answer):
        if late:
            # It comes just as the next read is due, and what was asked meanwhile is lost.
            if request[1] == 3 or wire.requests[-3:] == [(6, 10)] * 3:
                wire.send = lambda request, answer: wire.put(answer)
                wire.put(late[0])
        elif wire.requests[-1] == (3, 5):
            late.append(answer)
        else:
            wire.put(answer)

    wire.send = hold_back
    assert tick(rig) is None
    assert wait_until(lambda: tick(rig)) == TRUTH
    assert bool(rig.reconnects) == reopened


def test_no_mixture_of_late_and_lost_answers_gives_a_wrong_reading(opened, wire):
    rig, chance, queue = opened(timeout=0.01, reconnect_after=60), random.Random(1), []

    def erratic(request, answer):
        if chance.random() > 0.1:
            queue.append(answer)
        while queue and chance.random() < 0.85:
            wire.put(queue.pop(0))

    wire.send, readings = erratic, []
    wait_until(lambda: readings.append(tick(rig)) or readings.count(TRUTH) >= 25)
    assert {tuple(x) for x in readings if x} == {tuple(TRUTH)}
    assert None in readings


def test_without_writes_a_lost_request_is_given_up(opened, wire, monkeypatch):
    monkeypatch.setattr(connection, "_LOST_AFTER_S", 0.05)
    rig, usual = opened(reconnect_after=60), wire.send
    wire.send = lambda request, answer: setattr(wire, "send", usual)
    assert tick(rig, writes=False) is None
    assert wait_until(lambda: tick(rig, writes=False)) == TRUTH
    assert (6, 10) not in wire.requests


def test_a_damaged_answer_costs_one_sample(opened, wire, monkeypatch):
    monkeypatch.setattr(connection, "_LOST_AFTER_S", 600)
    rig, usual = opened(), wire.send

    def damage(request, answer):
        wire.send = usual
        wire.put(answer[:3] + b"\x7f" + answer[4:])

    wire.send = damage
    assert tick(rig, writes=False) is None
    assert wait_until(lambda: tick(rig, writes=False)) == TRUTH


@pytest.mark.parametrize("piece", [1, 100])
def test_an_echo_is_neither_a_reading_nor_an_acknowledgement(opened, wire, piece):
    def echo(request, answer):
        both = request + answer
        for start in range(0, len(both), piece):
            wire.put(both[start : start + piece])
            time.sleep(0.001)

    wire.send = echo
    rig = opened()
    wire.clamp = lambda word: min(word, 50)
    assert wait_until(lambda: tick(rig, writes=False)) == TRUTH
    assert rig.write(np.array([60.0])) == 50
    assert rig.write(np.array([40.0])) == 40

    wire.send = lambda request, answer: wire.put(request)
    with pytest.raises(PlantFault, match="no valid answer"):
        rig.write(np.array([0.0]))


def test_a_refusal_is_named(opened, wire):
    rig = opened(timeout=5)
    wire.send = lambda request, answer: wire.put(wire.signed(b"\x01\x83\x02"))
    with pytest.raises(PlantFault, match="function 3 at address 0: illegal address"):
        rig.read()


@pytest.mark.parametrize("read_back", [True, False])
def test_registers_that_cannot_be_read_back_are_left_alone(device, wire, read_back):
    def write_only(request, answer):
        wire.put(wire.signed(b"\x01\x83\x02") if wire.requests[-1] == (3, 10) else answer)

    wire.send = write_only
    rig = device(modbus=wire.table(timeout=30, read_back=read_back), controller=PERCENT, dt=100)
    rig.await_reading()
    rig.reads_back = True
    assert [tick(rig) for _ in range(6)] == [TRUTH] * 6
    rig.stop(np.zeros(1))
    assert (wire.requests.count((3, 10)), wire.registers[10]) == (3 * read_back, 0)
