import re
from pathlib import Path

import pytest

from ofuctl.bridge.config import load_bridge
from protocol.errors import InputError
from tests.ofuctl.bridge.devices import LIMITS, write_config

EXAMPLES = Path(__file__).parents[3] / "examples" / "bridge"
SERIAL = {"port": "unused"}
WORD = {"address": 0, "type": "int16"}
MODBUS = {"host": "127.0.0.1", "states": [WORD], "inputs": [WORD | {"address": 1}]}
SCPI = {"resource": "unused", "states": [{"query": "V?"}], "inputs": [{"command": "VOLT {u}"}]}
MQTT = {"host": "unused", "states": [{"topic": "x"}], "inputs": [{"topic": "u"}]}
OPCUA = {"url": "opc.tcp://unused", "states": [{"node": "i=1"}], "inputs": [{"node": "i=2"}]}


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.toml")))
def test_the_examples_load_also_as_windows_saves_them(name, tmp_path):
    original, saved = EXAMPLES / f"{name}.toml", tmp_path / "rig.toml"
    text = original.read_text("utf-8").replace('"daq_card.py', f'"{EXAMPLES}/daq_card.py')
    saved.write_text(text, "utf-16", newline="\r\n")
    assert load_bridge(saved).given == load_bridge(original).given


@pytest.mark.parametrize("name", ["serial", "tclab", "modbus-rtu"])
def test_the_heaters_trip_on_a_lost_sensor(name):
    trip_on = load_bridge(EXAMPLES / f"{name}.toml").settings.trip_on
    assert set(trip_on) == {"no_response", "frozen_sensor", "diverging"}


MISTAKES = {
    "du_max = 0.4 is under one step, so input 1 could never move": {
        "serial": SERIAL | {"decimals": 0},
        "controller": LIMITS | {"u_safe": 0, "du_max": 0.4},
    },
    "written in steps of 1": {"modbus": MODBUS, "controller": LIMITS | {"du_max": 0.9}},
    "u_min and u_max hold under two steps": {
        "serial": SERIAL | {"decimals": 0},
        "controller": LIMITS | {"u_min": 0, "u_max": 0.9, "u_safe": 0},
    },
    "exactly one of": {"serial": SERIAL, "modbus": MODBUS},
    "did you mean 'baud'": {"serial": SERIAL | {"baudrate": 9600}},
    "needs u_min and u_max": {"serial": SERIAL, "controller": {"n": 1, "m": 1}},
    "command must hold {u}": {"serial": SERIAL | {"command": "U {u2}"}},
    "u_safe cannot be written with 0 decimals": {"serial": SERIAL | {"decimals": 0}},
    "x_ref must be one number": {"serial": SERIAL, "x_ref": [1, 2]},
    "outside x_min and x_max": {"serial": SERIAL, "controller": LIMITS | {"x_min": 10}},
    "low ≤ high ≤ u_max": {"serial": SERIAL, "steps": {"low": 0, "high": 6, "hold": 1}},
    "controller.n must be 2": {"tclab": {}},
    "u_safe = 0": {"tclab": {}, "controller": {"u_safe": 10}},
    "either host": {"modbus": MODBUS | {"serial_port": "unused"}},
    "overlaps": {"modbus": MODBUS | {"states": [WORD | {"type": "float32"}]}},
    "must be holding": {"modbus": MODBUS | {"inputs": [WORD | {"table": "input"}]}},
    "no uint16 holds": {"modbus": MODBUS | {"inputs": [{"address": 1, "type": "uint16"}]}},
    "gives input 1 the value -2.5, which cannot be written": {
        "modbus": MODBUS,
        "controller": LIMITS | {"u_step": 2.5, "u_safe": 0},
    },
    "so valve could never move": {
        "modbus": MODBUS,
        "controller": LIMITS | {"du_max": 0.9, "u_names": ["valve"]},
    },
    "it has 0, and the devices read 1": {"scpi": SCPI | {"loads": [{"query": "I?"}]}},
    "it has 1, and the devices read 0": {"scpi": SCPI, "controller": LIMITS | {"d_scale": [1]}},
    "the rig needs inputs": {"scpi": SCPI | {"inputs": []}},
    "not [[scpi]]": {"scpi": [SCPI, SCPI]},
    "devices.a: write a device as [devices.NAME.KIND]": {"devices": {"a": SCPI}},
    "did you mean 'scpi'": {"devices": {"a": {"spci": SCPI}}},
    "devices.b needs states": {"devices": {"a": {"scpi": SCPI}, "b": {"serial": SERIAL}}},
    "move 'outp on' to enable": {"scpi": SCPI | {"setup": ["outp on"]}},
    "move 'VOLT 12' to enable": {"scpi": SCPI | {"setup": ["VOLT 12"]}},
    "'*OPC?' is a query": {"scpi": SCPI | {"setup": ["*OPC?"]}},
    "decimals sets its digits": {"scpi": SCPI | {"inputs": [{"command": "VOLT {u:.2f}"}]}},
    "without + or #": {"mqtt": MQTT | {"states": [{"topic": "rig/#"}]}},
    "would pass for readings": {"mqtt": MQTT | {"inputs": [{"topic": "u", "report": "u"}]}},
    "no word for -5": {
        "mqtt": MQTT | {"inputs": [{"topic": "u", "words": ["off", "on"]}]},
        "controller": LIMITS | {"u_safe": 0},
    },
    "max_age must be at least": {"mqtt": MQTT | {"max_age": 0.01}},
    "is no node id": {"opcua": OPCUA | {"states": [{"node": "Tank.Level"}]}},
    "go together": {"opcua": OPCUA | {"security": "Basic256Sha256"}},
    "cannot import absent": {"python": {"class": "absent.py:Card"}},
    "check scale": {"modbus": MODBUS | {"inputs": [WORD | {"address": 1, "scale": 100}]}},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(tmp_path, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_bridge(write_config(tmp_path, **MISTAKES[message]))
