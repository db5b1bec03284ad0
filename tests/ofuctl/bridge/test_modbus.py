import numpy as np
import pytest

from ofuctl.bridge.kinds.registers import Register, blocks
from protocol.runner.plant import PlantFault


@pytest.mark.parametrize(
    ("register", "value", "words"),
    [
        ({"type": "int16", "scale": 0.1}, -12.3, [0xFF85]),
        ({"type": "uint16", "scale": 0.00625, "offset": -25}, 100, [20000]),
        ({"type": "uint16", "scale": -1, "offset": 10}, 3, [7]),
        ({"type": "int32"}, -2, [0xFFFF, 0xFFFE]),
        ({"type": "uint32", "word_order": "little"}, 0x12345678, [0x5678, 0x1234]),
        ({"type": "float32"}, 1.5, [0x3FC0, 0]),
        ({"type": "float32", "word_order": "little"}, 1.5, [0, 0x3FC0]),
        ({"type": "float64"}, -2.5, [0xC004, 0, 0, 0]),
    ],
)
def test_registers_hold_the_textbook_bits(register, value, words):
    register = Register(address=0, **register)
    assert register.encode(value, -1e9, 1e9) == words
    assert register.decode(words) == pytest.approx(value)


def test_rounding_never_passes_a_limit():
    assert Register(address=0, type="uint16").encode(9.7, 0, 9.7) == [9]


def test_no_request_touches_a_register_outside_the_map():
    places = [("holding", 3), ("holding", 0), ("input", 5), ("holding", 5)]
    registers = [Register(table=table, address=at, type="float32") for table, at in places]
    assert blocks(registers) == [[1], [0, 3], [2]]


def test_a_refusal_names_address_and_cause_and_spares_the_other_inputs(device, plc):
    table = plc.table()
    table["inputs"].insert(0, {"address": 500, "type": "int16"})
    rig = device(modbus=table | {"always_write_many": True}, controller={"u_min": -5, "u_max": 5})
    assert rig.await_reading() == pytest.approx(0.8)
    with pytest.raises(PlantFault, match="function 16 at address 500: illegal address"):
        rig.write(np.array([1.0, -1.234]))
    assert plc.u == -1.23
