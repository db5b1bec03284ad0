"""The main commands, in processes that lack what Windows lacks."""

import json
import os
import signal
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

from ofuctl.recordings.reader import Recording
from tests.ofuctl.bridge.devices import ModbusPlant, write_config
from tests.support.processes import OFUCTL
from tests.support.waiting import wait_until

ROOT = Path(__file__).parents[1]
PATH = os.pathsep.join(map(str, (ROOT / "tests/support/as_on_windows", ROOT)))
WINDOWS = os.environ | {"PYTHONPATH": PATH, "PYTHONIOENCODING": "cp1252"}
CTRL_BREAK = signal.SIGVTALRM
# What Windows does when the console is closed, here once standard input ends.
CONSOLE = """
import os, sys, threading
from protocol.platform import console_event
def close():
    os.read(0, 1)
    console_event(2)
    os._exit(99)
threading.Thread(target=close, daemon=True).start()
from ofuctl.cli.main import main
main()
"""


@contextmanager
def running(*arguments, program=OFUCTL):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*program, *map(str, arguments)], env=WINDOWS, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def fetch(url):
    with build_opener(ProxyHandler({})).open(url, timeout=60) as page:
        return page.read()


def assert_recorded_whole(folder):
    (recording,) = map(Recording, folder.glob("*.mcap"))
    assert list(recording.blocks()) and recording.complete and not recording.damaged


def test_the_demo_stops_its_children_gently(tmp_path):
    with running("demo", "--ticks", 30, "--out", tmp_path) as demo:
        assert b"Report:" in demo.stdout.read() and demo.wait() == 0
    assert_recorded_whole(tmp_path)


def test_a_service_with_its_live_page_and_ctrl_break(tmp_path, start_service):
    service = start_service(
        "--record", tmp_path, "--state", tmp_path / "state", "--metrics", 0, env=WINDOWS
    )
    connect = ("--connect", service.endpoint)
    with (
        running("watch", "--port", 0, "--json", *connect) as watch,
        running("plant", "switching", "--rate", 50, "--ticks", 10**6, "--json", *connect) as plant,
    ):
        assert b"<html" in fetch(json.loads(watch.stdout.readline())["url"])
        wait_until(lambda: any(loop["ticks"] for loop in service.status()["loops"]))
        assert b"ofuctl_loops" in fetch(service.metrics)
        plant.send_signal(CTRL_BREAK)
        assert json.loads(plant.stdout.readline())["left_safe"]
        for process in (watch, service.process):
            process.send_signal(CTRL_BREAK)
            assert process.wait(60) == 0
    assert_recorded_whole(tmp_path)
    assert list(tmp_path.glob("state/switching*"))


@pytest.mark.parametrize("ending", ["Ctrl-Break", "the console is closed"])
def test_the_bridge_ends_at_u_safe(tmp_path, service, plant_name, ending):
    with closing(ModbusPlant()) as plc:
        config = write_config(tmp_path, name=plant_name, dt=0.05, modbus=plc.table())
        program = [sys.executable, "-P", "-c", CONSOLE]
        with running("bridge", config, "--connect", service.endpoint, program=program) as bridge:
            wait_until(lambda: len(set(plc.inputs)) > 3 and plc.u != 0.5)
            bridge.send_signal(CTRL_BREAK) if ending == "Ctrl-Break" else bridge.stdin.close()
            assert bridge.wait(60) == 0
        assert plc.u == 0.5


def test_the_clock_is_fine_and_a_deadline_keeps_its_meaning(service, plant_name):
    program = f"""
import time
from ofuctl import Link, TickClock
from protocol.platform import monotonic
assert time.monotonic() * 64 % 1 == 0
assert len({{TickClock(1).next_due for _ in range(1000)}}) > 100
assert all(monotonic() <= time.monotonic() for _ in range(1000))
with Link({service.endpoint!r}, {plant_name!r}, n=1, m=1) as link:
    link.wait(60)
    link.step([1.0], deadline=time.monotonic() + 60)
    assert link.answered and link.round_trip * 64 % 1
"""
    subprocess.run([sys.executable, "-P", "-c", program], env=WINDOWS, check=True)
