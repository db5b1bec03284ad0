import json
import signal
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

from ofuctl.bridge import device as device_module
from protocol.codec import decode
from tests.ofuctl.bridge.benches import Bench
from tests.ofuctl.bridge.devices import LineDevice, ModbusPlant, open_device, write_config
from tests.ofuctl.bridge.servers import UaServer


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def board(tmp_path):
    board = LineDevice(tmp_path / "port")
    yield board
    board.unplug()


@pytest.fixture
def plc():
    with closing(ModbusPlant()) as plc:
        yield plc


@pytest.fixture
def device(tmp_path, stack):
    return lambda **tables: stack.enter_context(closing(open_device(tmp_path, **tables)))


@pytest.fixture
def bench(request, stack):
    return Bench(request)


@pytest.fixture(scope="session")
def ua_server(tmp_path_factory):
    with closing(UaServer(tmp_path_factory.mktemp("opcua"))) as server:
        yield server


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(device_module, "_PATIENCE_S", 0.1)


class Tap:
    """Given as `wrap`, it keeps the states, and each input that the controller is told of.

    It ends the run once `enough()`.
    """

    def __call__(self, channel):
        self.channel, self.states, self.applied = channel, [], []
        return self

    def send(self, frame):
        message = decode(frame)[0]
        if message["type"] == "state":
            self.states.append(message)
            self.applied += message.get("u_applied", [])
            if self.enough():
                signal.raise_signal(signal.SIGTERM)
        return self.channel.send(frame)

    def __getattr__(self, name):
        return getattr(self.channel, name)


@pytest.fixture
def tap():
    return Tap()


class Bridge(subprocess.Popen):
    def result(self, status=0):
        output, self.complaints = self.communicate(timeout=90)
        assert self.returncode == status, self.complaints
        assert "Traceback" not in self.complaints
        return json.loads(output) if output else None


@pytest.fixture
def bridge(tmp_path, stack, service, plant_name):
    """Starts `ofuctl bridge` against the shared service."""

    def start(*options, endpoint=service.endpoint, **tables):
        config = write_config(tmp_path, name=plant_name, **tables)
        command = [sys.executable, "-P", "-m", "ofuctl", "bridge", config, "--json"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = stack.enter_context(Bridge([*command, "--connect", endpoint, *options], **pipes))
        stack.callback(process.kill)
        return process

    return start
