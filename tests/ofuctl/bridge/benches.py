"""The same heater, with one state, one load and one input, wired up in every way."""

from contextlib import closing, suppress
from types import SimpleNamespace

import numpy as np

from ofuctl.bridge.config import load_bridge
from ofuctl.bridge.device_set import DeviceSet
from protocol.runner.plant import PlantFault
from tests.ofuctl.bridge import servers
from tests.ofuctl.bridge.cable import Cable
from tests.ofuctl.bridge.devices import write_config
from tests.support.waiting import wait_until

KINDS = [
    *("serial", "tclab", "modbus_tcp", "modbus_rtu", "scpi", "opcua", "mqtt", "python"),
    *("separate_sensor", "separate_actuator"),
]
CONTROLLER = {"n": 1, "m": 1, "u_min": 0, "u_max": 100, "d_scale": [1]}
U_SAFE = np.zeros(1)


class Bench:
    """Each method named in KINDS sets up its devices, and returns their tables by name and kind.

    `cable` leads to the device that a test may disturb.
    """

    def __init__(self, request):
        self._fixture, self.heater = request.getfixturevalue, servers.Heater()
        self.folder = self._fixture("tmp_path")

    def wire(self, kind):
        self.kind, self.devices = kind, getattr(self, kind)()
        return self

    def keep(self, thing):
        return self._fixture("stack").enter_context(closing(thing))

    def path(self, controller=(), top=(), **keys):
        """Of a config with `keys` in every device's table; None removes a key."""
        devices = {
            name: {
                kind: {k: v for k, v in ({"timeout": 30} | table | keys).items() if v is not None}
            }
            for name, (kind, table) in self.devices.items()
        }
        tables = devices.get("") or {"devices": devices}
        tables |= {"dt": 0.05, "controller": CONTROLLER | dict(controller)} | dict(top)
        return write_config(self.folder, **tables)

    def config(self, *more, **keys):
        return load_bridge(self.path(*more, **keys))

    def closed(self, *more, **keys):
        return self.keep(DeviceSet(self.config(*more, **keys)))

    def opened(self, *more, **keys):
        rig = self.closed(*more, **keys)
        wait_until(lambda: reading(rig))
        rig.reads_back = True
        return rig

    def _cable(self, server, serial=False):
        self.server = server
        self.cable = self.keep(Cable(server.port, self.folder / "port" if serial else None))
        return str(self.cable.path) if serial else self.cable.port

    def serial(self):
        port = self._cable(self.keep(servers.Board(self.heater)), serial=True)
        return {"": ("serial", {"port": port, "request": "? {count}"})}

    def tclab(self):
        port = self._cable(self.keep(servers.Kit(self.heater)), serial=True)
        # The library would wait two seconds for the board to start, and two for a greeting.
        hurried = SimpleNamespace(sleep=lambda _: self.cable.put(b"0\r\n"))
        self._fixture("monkeypatch").setattr("tclab.tclab.time", hurried)
        return {"": ("tclab", {"port": port, "states": ["T1"], "loads": ["T2"], "inputs": ["Q1"]})}

    def _modbus(self, **where):
        places = {"states": 0, "loads": 5, "inputs": 10}
        lists = {k: [{"address": at, "type": "int16", "scale": 0.1}] for k, at in places.items()}
        return {"": ("modbus", where | lists)}

    def modbus_tcp(self):
        port = self._cable(self.keep(servers.Plc(self.heater, "socket")))
        return self._modbus(host="127.0.0.1", port=port)

    def modbus_rtu(self):
        port = self._cable(self.keep(servers.Plc(self.heater, "rtu")), serial=True)
        return self._modbus(serial_port=port, baud=115200)

    def scpi(self):
        port = self._cable(self.keep(servers.Instrument(self.heater)))
        table = {
            "resource": f"TCPIP::127.0.0.1::{port}::SOCKET",
            "backend": "@py",
            "states": [{"query": "MEAS:TEMP?"}],
            "loads": [{"query": "MEAS:CURR?"}],
            "inputs": [{"command": "VOLT {u}", "query": "VOLT?"}],
        }
        return {"": ("scpi", table)}

    def opcua(self):
        server = self._fixture("ua_server")
        server.heater, server.changes = self.heater, {}
        table = {
            "url": f"opc.tcp://127.0.0.1:{self._cable(server)}",
            "max_age": 60,
            "states": [{"node": "ns=2;s=x"}],
            "loads": [{"node": f"nsu={server.URI};s=load"}],
            "inputs": [{"node": "ns=2;s=u", "report": "ns=2;s=held"}],
        }
        return {"": ("opcua", table)}

    def mqtt(self):
        port = self._cable(self.keep(servers.Mosquitto(self.folder)))
        self.node = self.keep(servers.Node(self.server, self.heater))
        table = {
            "host": "127.0.0.1",
            "port": port,
            "max_age": 60,
            "states": [{"topic": "rig/x"}],
            "loads": [{"topic": "rig/more", "field": "in.load"}],
            "inputs": [{"topic": "rig/set", "report": "rig/more", "field": "u"}],
        }
        return {"": ("mqtt", table)}

    def python(self):
        self.cable = self.keep(servers.Slot(self.heater))
        return {"": ("python", {"class": f"{servers.__name__}:Card"})}

    def meter(self):
        kind, table = self.scpi()[""]
        self.meter_server = self.server
        return {"meter": (kind, table | {"inputs": []})}

    def drive(self):
        kind, table = self.modbus_tcp()[""]
        return {"drive": (kind, table | {"states": [], "loads": []})}

    def separate_sensor(self):
        return self.drive() | self.meter()

    def separate_actuator(self):
        return self.meter() | self.drive()


def reading(rig):
    """The states and the loads, or None for a missed sample."""
    with suppress(PlantFault):
        return [*rig.read().tolist(), *([] if rig.d is None else rig.d.tolist())]


def fault(rig, text=""):
    """Reads until one fails with `text` in its cause, which it returns."""

    def attempt():
        try:
            rig.read()
        except PlantFault as error:
            return text in str(error) and "is not open" not in str(error) and str(error)

    return wait_until(attempt)


def write(rig, u):
    """Whether it worked."""
    with suppress(PlantFault):
        return rig.write(np.array([float(u)])) is not None
    return False
