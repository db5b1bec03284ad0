"""MQTT's own hazards: messages that are kept, and delivered later."""

import json
import time
from datetime import UTC, datetime

import numpy as np
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from protocol.runner.plant import PlantFault
from tests.ofuctl.bridge.benches import U_SAFE, fault, reading, write
from tests.ofuctl.bridge.servers import Mosquitto, Node, write_certificate
from tests.support.waiting import wait_until


@pytest.fixture
def bench(bench):
    return bench.wire("mqtt")


@pytest.fixture(params=["5", "3.1.1"])
def protocol(request):
    return request.param


def test_a_retained_message_is_no_reading_but_a_live_one_with_that_flag_is(bench, protocol):
    bench.node.publish("other", "55", retain=True)
    rig = bench.closed(states=[{"topic": "other"}], protocol=protocol, timeout=0.2)
    assert fault(rig, "only a retained message")
    bench.node.publish("other", "56", retain=True)
    assert wait_until(lambda: reading(rig))[0] == 56


def test_a_sensor_that_falls_silent_is_missed(bench):
    rig = bench.opened(max_age=0.5, timeout=0.2)
    bench.node.heater = None
    assert fault(rig, "rig/x: no message within max_age")


def test_what_a_stalled_network_delivers_later_is_no_reading(bench):
    rig = bench.opened(max_age=0.5, timeout=0.2, reconnect_after=600)
    bench.cable.stalled = True
    fault(rig, "no answer from the broker")
    wait_until(lambda: any(b"rig/x" in held for held in bench.cable.held.values()))
    bench.node.heater = None
    old = time.monotonic() + 0.6
    wait_until(lambda: time.monotonic() > old)
    bench.cable.stalled = False
    wait_until(lambda: not any(bench.cable.held.values()))
    assert [reading(rig) for _ in range(3)] == [None] * 3


def test_no_commands_pile_up_behind_a_stalled_broker(bench):
    rig = bench.opened(timeout=0.2)
    wait_until(lambda: write(rig, 1))
    bench.cable.stalled = True
    assert sum(write(rig, u) for u in (2, 3, 4)) <= 1
    bench.cable.stalled = False
    wait_until(lambda: write(rig, 5))
    wait_until(lambda: bench.heater.u == 5)
    assert not {3, 4} & set(bench.heater.commands)


def test_commands_are_neither_retained_nor_kept_for_an_absent_device(bench, protocol):
    lasting = Properties(PacketTypes.CONNECT)
    lasting.SessionExpiryInterval = 600
    session = {"name": "absent", "clean_start": False, "properties": lasting}
    Node(bench.server, **session).close()
    assert write(bench.opened(protocol=protocol), 80)
    wait_until(lambda: bench.heater.u == 80)
    returned = bench.keep(Node(bench.server, **session))
    bench.node.publish("rig/set", "1")
    assert wait_until(lambda: returned.heard)[0].payload == b"1"


@pytest.mark.parametrize(
    "stamp", [float, lambda t: int(1e3 * t), lambda t: datetime.fromtimestamp(t, UTC).isoformat()]
)
def test_a_message_that_says_it_is_old_is_no_reading(bench, stamp):
    state = {"topic": "other", "field": "t.0", "time_field": "at"}
    rig = bench.closed(states=[state], timeout=0.2)
    fault(rig, "no message yet")
    bench.node.publish("other", json.dumps({"t": [5], "at": stamp(time.time() - 100)}))
    assert fault(rig, "its at is over 60 s from our clock")
    bench.node.publish("other", json.dumps({"t": [6], "at": stamp(time.time())}))
    assert wait_until(lambda: reading(rig))[0] == 6


def test_an_actuator_that_stops_reporting_is_missed_and_not_called_safe(bench, impatient):
    output = {"topic": "valve/set", "payload": '{"open": {u}}', "decimals": 0, "report": "valve"}
    rig = bench.opened(inputs=[output], max_age=0.5, timeout=0.2)
    wait_until(lambda: write(rig, 0))
    bench.node.publish("valve", "0")
    wait_until(lambda: reading(rig) and rig.u_read == 0)
    wait_until(lambda: write(rig, 40))
    assert fault(rig, "valve: no message") and b'{"open": 40}' in bench.cable.sent
    # Its last report says u_safe, but is older than the command.
    with pytest.raises(PlantFault, match="no value on valve since u_safe was sent"):
        rig.stop(U_SAFE)


def test_a_relay_may_speak_in_words(bench):
    output = {"topic": "relay/set", "words": ["OFF", "ON"], "scale": 100, "report": "relay"}
    rig = bench.opened({"u_step": 100}, inputs=[output])
    assert write(rig, 100)
    wait_until(lambda: b"ON" in bench.cable.sent)
    bench.node.publish("relay", "on")
    wait_until(lambda: reading(rig) and rig.u_read == 100)


def test_a_missing_load_misses_no_sample(bench):
    rig = bench.opened(loads=[{"topic": "other"}])
    assert np.isnan(rig.d) and "other: no message yet" in rig.load_fault


def test_tls_trusts_only_the_named_authority(bench):
    folder = bench.folder
    write_certificate(folder, "broker")
    files = (f"certfile {folder}/broker.pem", f"keyfile {folder}/broker-key.pem")
    broker = bench.keep(Mosquitto(folder, "allow_anonymous true", *files))
    keys = {"port": broker.port, "timeout": 0.2}
    assert fault(bench.closed(**keys, tls=True, ca_file="broker.pem"), "no message yet")
    assert fault(bench.closed(**keys, tls=True), "certificate verify failed")
    assert fault(bench.closed(**keys), "check port, tls and protocol")


def test_the_broker_sends_u_safe_to_each_input_of_a_bridge_that_is_cut_off(bench, protocol):
    inputs = [{"topic": "rig/set", "payload": f"{{u}}{digits}"} for digits in ("", "0")]
    limits = {"m": 2, "u_safe": [1, 2]}
    rig = bench.opened(limits, inputs=inputs, protocol=protocol)
    rig.write(np.array([80.0, 90.0]))
    wait_until(lambda: bench.server.sessions("ofuctl") == 3 and bench.heater.u == 90)
    bench.cable.cut()
    wait_until(lambda: sorted(bench.heater.commands) == [1, 2, 80, 90])


def test_no_will_is_left_by_a_bridge_that_only_reads_or_that_ends_in_order(bench):
    bench.opened()
    driver = bench.opened()
    assert write(driver, 80)
    wait_until(lambda: bench.server.sessions("ofuctl") == 3)
    driver.close()
    bench.cable.cut()
    wait_until(lambda: not bench.server.sessions("ofuctl"))
    bench.node.publish("rig/set", "5")
    wait_until(lambda: bench.heater.u == 5)
    assert bench.heater.commands == [80, 5]
