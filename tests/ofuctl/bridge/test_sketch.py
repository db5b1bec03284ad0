"""The Arduino sketch, compiled for this machine, and its stand-in, behind a pseudo-terminal."""

import os
import shutil
import subprocess
import sys
import tomllib
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest

from protocol.runner.plant import PlantFault
from tests.ofuctl.bridge.devices import Terminal
from tests.support.waiting import wait_until

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.fixture(scope="module")
def sketch(tmp_path_factory):
    if not shutil.which("g++"):
        pytest.skip("g++ is not installed")
    program = tmp_path_factory.mktemp("sketch") / "board"
    source = Path(__file__).parent / "arduino" / "board.cpp"
    include = EXAMPLES / "arduino" / "ofuctl_rig"
    subprocess.run(["g++", "-Wall", "-Werror", "-I", include, source, "-o", program], check=True)
    return program


@pytest.fixture(params=["sketch", "pretend_rig"])
def rig(request, tmp_path, stack, device):
    """Opened with the example config."""
    port = tmp_path / "port"
    if request.param == "sketch":
        master = stack.enter_context(closing(Terminal(port))).master
        process = subprocess.Popen([request.getfixturevalue("sketch")], stdin=master, stdout=master)
    else:
        process = subprocess.Popen([sys.executable, EXAMPLES / "bridge" / "pretend_rig.py", port])
    stack.enter_context(process)
    stack.callback(process.terminate)
    wait_until(port.exists)
    tables = tomllib.loads((EXAMPLES / "bridge" / "serial.toml").read_text("utf-8"))
    tables["serial"] |= {"port": str(port), "timeout": 5}
    rig = device(**tables)
    rig.await_reading()
    rig.with_inputs = True
    return rig


def drive(rig, u):
    """The state after commanding `u`, if the board says that `u` is in force."""
    with suppress(PlantFault):
        rig.write(np.array([u]))
        x = rig.read().item()
        return x if rig.u_read == u else 0
    return 0


def test_commands_move_the_rig_and_damaged_ones_do_not_feed_the_watchdog(rig, tmp_path):
    wait_until(lambda: drive(rig, 100.0) > 45)
    with open(os.open(tmp_path / "port", os.O_WRONLY | os.O_NOCTTY), "wb", buffering=0) as port:

        def at_u_safe():
            port.write(b"U 90*00\nU 90\nU " + b"9" * 200 + b"\n")
            rig.read()
            assert rig.u_read in (100, 0)
            return rig.u_read == 0

        wait_until(at_u_safe)
    wait_until(lambda: drive(rig, 12.5))
