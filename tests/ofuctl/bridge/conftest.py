import json
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

from tests.ofuctl.bridge.devices import LineDevice, ModbusPlant, open_device, write_config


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
