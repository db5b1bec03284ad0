import threading
from contextlib import suppress
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest

from protocol.runner.plant import PlantFault
from tests.ofuctl.bridge.devices import LineDevice
from tests.support.waiting import wait_until


class Kit(LineDevice):
    """The commands that the tclab library sends."""

    def __init__(self, path):
        self.heaters = {"1": 0.0, "2": 0.0}
        super().__init__(path)

    def answer(self, line):
        name, _, value = line.partition(" ")
        if name == "VER":
            return b"TCLab Firmware\r\n"
        if value:
            self.heaters[name[1]] = float(value)
        heater = self.heaters[name[1]]
        usual = f"{21 + heater / 2 if name[0] == 'T' else heater:.2f}\r\n".encode()
        return self.script.popleft() if self.script else usual


@pytest.fixture
def kit(tmp_path, monkeypatch):
    kit = Kit(tmp_path / "port")
    # The library would wait two seconds for the board to start, and two for a greeting.
    monkeypatch.setattr("tclab.tclab.time", SimpleNamespace(sleep=lambda _: kit.send(b"0\r\n")))
    yield kit
    kit.unplug()


def test_the_kit_through_a_garbled_answer_and_a_replug(device, kit, capsys):
    rig = device(tclab={"port": str(kit.path), "timeout": 30}, controller={}, dt=5)
    assert rig.await_reading().tolist() == [21, 21]
    assert rig.write(np.array([40.004, 1e-7])).tolist() == [40, 0]
    kit.script.append(b"4\xff\r\n")
    with pytest.raises(PlantFault, match="garbled"):
        rig.read()
    kit.script.append(b"99\r\n")
    with pytest.raises(PlantFault, match="did not confirm"):
        rig.write(np.array([40.0, 20.0]))
    assert rig.read().tolist() == [41, 31]

    kit.unplug()
    with pytest.raises(PlantFault):
        rig.read()
    kit.plug_in()
    rig.stop(np.zeros(2))
    assert (kit.heaters, rig.reconnects) == ({"1": 0, "2": 0}, 1)
    assert capsys.readouterr().out == ""


def test_no_part_of_a_late_answer_is_a_temperature(device, kit):
    rig = device(tclab={"port": str(kit.path), "timeout": 0.2}, controller={}, dt=5)
    rig.await_reading()
    usual, held = kit.answer, []

    def stall(line):
        """Sends the first digit of an answer, and keeps back all that follows."""
        held.append(usual(line))
        return held[0][:1] if len(held) == 1 else b""

    kit.answer = stall
    with pytest.raises(PlantFault, match="late"):
        rig.read()
    with pytest.raises(PlantFault, match="did not confirm"):
        rig.write(np.array([40.0, 20.0]))
    wait_until(lambda: kit.heaters == {"1": 40, "2": 20})

    kit.answer = usual
    backlog = threading.Timer(0.05, kit.send, [b"".join(held)[1:]])
    backlog.start()
    assert rig.await_reading().tolist() == [41, 31]
    backlog.join()


def test_two_kits_that_connect_at_once_keep_their_own_ports(device, monkeypatch):
    library, both, ports = import_module("tclab.tclab"), threading.Barrier(2), []

    def meet():
        with suppress(threading.BrokenBarrierError):
            both.wait(0.2)

    def connect():
        meet()
        ports.append(library.find_arduino("")[0])
        meet()
        raise RuntimeError

    monkeypatch.setattr(library, "TCLab", connect)
    kits = {name: {"tclab": {"port": name}} for name in "ab"}
    with pytest.raises(PlantFault):
        device(devices=kits, controller={"u_min": 0, "u_max": 100}).read()
    wait_until(lambda: len(ports) == 2)
    assert sorted(ports) == ["a", "b"]
