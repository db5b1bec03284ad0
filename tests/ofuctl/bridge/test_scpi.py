"""SCPI's own hazards: answers without a name, overloads and the error queue."""

import random
import socket

import numpy as np
import pytest

from protocol.runner.plant import PlantFault
from tests.ofuctl.bridge.benches import U_SAFE, fault, reading, write
from tests.ofuctl.bridge.cable import Cable
from tests.support.waiting import wait_until


@pytest.fixture
def bench(bench):
    return bench.wire("scpi")


@pytest.mark.parametrize("answer", ["+9.9E37", "-9.90000000E+37", "9.91e+37", "1,5"])
def test_an_overload_or_a_decimal_comma_misses_a_state_but_only_blanks_a_load(bench, answer):
    rig = bench.opened()
    bench.server.replies = {"MEAS:CURR?": answer}
    assert rig.read() == 20 and np.isnan(rig.d) and "MEAS:CURR? gives" in rig.load_fault
    bench.server.replies = {"MEAS:TEMP?": answer}
    assert "MEAS:TEMP? gives" in fault(rig)
    assert rig.reconnects == 0


def test_one_answer_may_hold_several_values_with_units(bench):
    bench.server.replies = {"READ?": "+1.50E+00VDC,+12.3SECS,-2.5E-03ADC"}
    rig = bench.opened(
        states=[{"query": "READ?", "field": 1, "scale": 10, "offset": 1}],
        loads=[{"query": "READ?", "field": 3}],
    )
    assert reading(rig) == [16, -0.0025] and bench.server.lines.count("READ?") == 2


def test_a_refused_command_is_a_failed_write(bench):
    rig = bench.opened({"u_max": 200})
    with pytest.raises(PlantFault, match=r"VOLT 150.*Data out of range"):
        rig.write(np.array([150.0]))
    assert write(rig, 50) and reading(rig)


def test_the_error_queue_explains_a_mistyped_query_or_setup(bench):
    assert "MEAS:TMP?" in fault(bench.closed(states=[{"query": "MEAS:TMP?"}], timeout=0.2), "-113")
    assert "CONF:TMP" in fault(bench.closed(setup=["CONF:TMP"]), "Undefined header")


def test_the_output_is_enabled_only_once_an_input_is_set(bench):
    rig = bench.opened(setup=["CONF:TEMP"], enable=["OUTP ON"], error_query="")
    rig.stop(U_SAFE)
    assert write(rig, 5) and write(rig, 6) and reading(rig)
    assert [line for line in bench.server.lines if "?" not in line] == [
        *("CONF:TEMP", "VOLT 0.000000"),
        *("VOLT 5.000000", "OUTP ON", "VOLT 5.000000", "VOLT 6.000000"),
    ]


def test_no_mixture_of_late_and_lost_answers_gives_a_wrong_reading(bench):
    rig, usual, held = bench.opened(timeout=0.02), bench.server.answer, []
    chance, readings = random.Random(1), []

    def unreliable(line):
        if (answer := usual(line)) and chance.random() > 0.05:
            held.append(answer)
        if chance.random() < 0.2:
            return None
        due = chance.randint(1, len(held) + 1)
        sent, held[:due] = held[:due], []
        return "\n".join(sent)

    bench.server.answer = unreliable
    wait_until(lambda: readings.append(reading(rig)) or readings.count([20, 7]) > 10)
    assert None in readings and {tuple(x) for x in readings if x} == {(20, 7)}


def test_a_query_does_not_wait_behind_a_command(bench):
    ((_, device),) = bench.opened()._devices
    assert device._connection._session._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_an_instrument_on_a_serial_port(bench):
    cable = bench.keep(Cable(bench.server.port, bench.folder / "port"))
    rig = bench.opened(resource=f"ASRL{cable.path}::INSTR", baud=19200, line_ending="crlf")
    assert write(rig, 5) and reading(rig) == [20, 7] and b"VOLT 5.000000\r\n" in cable.sent
