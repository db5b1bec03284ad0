"""OPC UA's own hazards: statuses, time stamps, types and rights."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from protocol.runner.plant import PlantFault
from tests.ofuctl.bridge.benches import U_SAFE, fault, reading, write


@pytest.fixture
def bench(bench):
    return bench.wire("opcua")


def test_an_uncertain_status_is_missed_and_any_good_one_taken(bench):
    rig = bench.opened()
    bench.server.changes = {"status": "UncertainLastUsableValue"}
    assert "ns=2;s=x has the status UncertainLastUsableValue" in fault(rig)
    bench.server.changes = {"status": "GoodLocalOverride"}
    assert reading(rig) == [20, 7]


def test_an_old_time_stamp_is_missed_even_in_the_first_reading(bench):
    bench.server.changes = {"SourceTimestamp": datetime.now(UTC) - timedelta(hours=1)}
    rig = bench.closed()
    assert fault(rig, "is stale") and reading(rig) is None
    assert bench.opened(states=[{"node": "ns=2;s=x", "time_stamp": "server"}])


def test_a_time_stamp_that_stands_still_is_missed_whatever_the_clocks_say(bench):
    bench.server.changes = {"SourceTimestamp": datetime.now(UTC) + timedelta(hours=1)}
    assert fault(bench.opened(max_age=0.2), "is stale")


@pytest.mark.parametrize(
    ("name", "keys", "raw"),
    [
        ("word", {"scale": 0.1, "decimals": 0}, 625),
        ("relay", {"scale": 100, "decimals": 0}, True),
        ("real", {}, 62.5),
    ],
)
def test_an_input_is_written_in_its_own_type_and_without_a_time_stamp(bench, name, keys, raw):
    rig, server = bench.opened(inputs=[{"node": f"ns=2;s={name}"} | keys]), bench.server
    assert write(rig, 62.5)
    held = server.run(server.nodes[name].read_data_value())
    assert (held.Value.Value, type(held.Value.Value), held.SourceTimestamp) == (
        raw,
        type(raw),
        None,
    )
    rig.stop(U_SAFE)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"states": [{"node": "ns=2;s=X"}]}, "ns=2;s=X has the status BadNodeIdUnknown"),
        ({"inputs": [{"node": "ns=2;s=U"}]}, "ns=2;s=U has the status BadNodeIdUnknown"),
        ({"states": [{"node": "nsu=urn:other;s=x"}]}, "urn:example:rig"),
        ({"inputs": [{"node": "ns=2;s=word"}]}, "Int16; give it decimals = 0"),
        ({"inputs": [{"node": "ns=2;s=word", "decimals": 0, "scale": 0.001}]}, "too small"),
    ],
)
def test_a_wrong_node_is_named(bench, keys, message):
    assert fault(bench.closed(**keys), message)


def test_a_variable_that_may_not_be_written_is_doubted_before_a_write_fails(bench):
    rig = bench.opened(inputs=[{"node": "ns=2;s=locked"}])
    assert rig.doubts() == ["this user may not write ns=2;s=locked"]
    with pytest.raises(PlantFault, match="BadUserAccessDenied"):
        rig.write(np.ones(1))


def test_with_security_nothing_on_the_wire_is_readable(bench):
    folder = bench.server.folder
    keys = {
        "certificate": str(folder / "client.pem"),
        "private_key": str(folder / "client-key.pem"),
    }
    keys["security"] = "Basic256Sha256"
    assert write(bench.opened(**keys, server_certificate=str(folder / "server.pem")), 5)
    assert bench.heater.u == 5 and b"held" not in bench.cable.sent
