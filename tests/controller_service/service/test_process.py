"""The service as a process: signals, blocked output, full disks and the clock."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import time

import pytest

from controller_service.service.checkpoint_file import read_checkpoint
from controller_service.service.checkpoints import checkpoint_name
from ofuctl.recordings.reader import Recording
from protocol import Link
from tests.support.processes import OFUCTL, logged, ofuctl
from tests.support.unstable import SETTINGS, UnstablePlant
from tests.support.waiting import wait_until
from tests.support.wire import RawRig


@pytest.mark.parametrize(("number", "busy"), [(signal.SIGINT, True), (signal.SIGTERM, False)])
def test_signal_ends_the_service_with_its_files_complete(start_service, tmp_path, number, busy):
    folders = "--state", tmp_path / "state", "--record", tmp_path / "record"
    service, plant = start_service(*folders, bind=f"ipc://{tmp_path}/socket"), UnstablePlant()
    with Link(service.endpoint, "rig", timeout=30, ride_through=0, u_safe=1, **SETTINGS) as link:
        plant.run(link.step, 50)
        service.process.send_signal(number)
        while busy and service.process.poll() is None:
            link.step(plant.x, deadline=time.monotonic() + 0.05)
        assert service.process.wait(30) == 0
        assert link.step(plant.x, deadline=time.monotonic()) == [1]
    assert logged(service, "stopped") and "Traceback" not in service.log.read_text()
    assert read_checkpoint(tmp_path / "state" / checkpoint_name("rig"))[0] == "rig"
    (recording,) = (tmp_path / "record").glob("*.mcap")
    assert (
        sum(map(len, Recording(recording).blocks())) == logged(service, "loop_closed")[0]["ticks"]
    )
    assert recording.read_bytes().endswith(b"MCAP0\r\n")
    assert not list(tmp_path.glob("socket*"))


def test_ticks_go_on_with_output_blocked_and_the_disk_full(tmp_path):
    """Standard output and error are a full pipe, and a checkpoint is written to a full device."""
    unread, blocked = os.pipe()
    os.set_blocking(blocked, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(blocked, bytes(1))
    os.set_blocking(blocked, True)

    def status_with_disk_full():
        # Each attempt clears its scratch file away.
        with contextlib.suppress(FileExistsError):
            (tmp_path / checkpoint_name("rig")).with_suffix(".tmp").symlink_to("/dev/full")
        return rig.ask({"type": "status"})

    endpoint = f"ipc://{tmp_path}/socket"
    command = [*OFUCTL, "serve", "--bind", endpoint, "--state", tmp_path]
    process = subprocess.Popen(command, stdout=blocked, stderr=blocked)
    try:
        with RawRig(endpoint) as rig:
            rig.hello("rig")
            status_with_disk_full()
            for tick in range(1100):
                assert rig.ask(b"junk")["code"] == "bad_message"
                assert rig.state(tick, [0.1, 0])["type"] == "control"
            wait_until(lambda: "No space left" in str(status_with_disk_full()["warnings"]))
            assert rig.ask({"type": "status"})["checkpoint_failures"]
            assert rig.ask({"type": "status"})["log_lines_lost"] > 0
        process.terminate()
        assert process.wait(30) == 0
    finally:
        process.kill()
        os.close(unread), os.close(blocked)


def test_wall_clock_jump_expires_nothing_and_misses_nothing(start_service, connect, tmp_path):
    """In this service every look at the wall clock finds it an hour later."""
    (tmp_path / "sitecustomize.py").write_text(
        "import itertools, time\n"
        "hours, wall = itertools.count(), time.time\n"
        "time.time = lambda: wall() + 3600 * next(hours)\n"
    )
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    rig = connect(start_service(env=os.environ | {"PYTHONPATH": path}))
    rig.hello("rig", dt=20)
    for tick in range(10):
        rig.state(tick, [0.1, 0])
    wait_until(lambda: rig.health("rig")["idle"] > 0.6)
    assert rig.health("rig")["misses"] == 0 and rig.ask({"type": "status"})["uptime"] < 3600


def test_systemd_hears_ready_then_the_watchdog_and_refusals_are_warnings(start_service, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)
        env = os.environ | {"NOTIFY_SOCKET": str(tmp_path / "notify")}
        service = start_service("--cpu", 60000, "--priority", 1, "--lock-memory", env=env)
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    warnings = str(service.status()["warnings"])
    assert "CPU pinning was refused" in warnings
    assert (os.sched_getscheduler(service.pid) == os.SCHED_FIFO) != ("SCHED_FIFO" in warnings)
    with open(f"/proc/{service.pid}/status") as status:
        locked = next(int(line.split()[1]) for line in status if line.startswith("VmLck"))
    assert bool(locked) != ("locking memory" in warnings)


def test_taken_port_is_an_error_and_not_a_traceback(service):
    result = ofuctl("serve", "--bind", service.endpoint)
    assert result.returncode == 1
    assert result.stderr == f"ofuctl: cannot listen at {service.endpoint}: Address already in use\n"


def test_status_command(service, rig, plant_name, tmp_path):
    rig.hello(f"[bold]{plant_name}\x1b[2J")
    assert f"[bold]{plant_name}\\x1b[2J" in ofuctl("status", "--connect", service.endpoint).stdout
    status = json.loads(ofuctl("status", "--connect", service.endpoint, "--json").stdout)
    assert rig.loop in [loop["loop"] for loop in status["loops"]]
    absent = ofuctl("status", "--connect", f"ipc://{tmp_path}/nobody")
    assert absent.returncode == 1 and "no controller answered" in absent.stderr
    assert ofuctl("reset", "no such plant", "--connect", service.endpoint).returncode == 2


def test_linktest_gives_a_verdict_and_leaves_nothing_behind(start_service, tmp_path):
    service = start_service("--state", tmp_path, "--record", tmp_path)
    test = "linktest", "--connect", service.endpoint, "--seconds", 0.3, "--json"
    slow, fast = ofuctl(*test, "--rate", 2, "--max-miss-rate", 0.4), ofuctl(*test, "--rate", 1e6)
    assert (slow.returncode, fast.returncode) == (0, 1)
    slow, fast = json.loads(slow.stdout), json.loads(fast.stdout)
    assert slow["holds"] and slow["highest_rate"] >= 2
    assert not fast["holds"] and 0 < fast["highest_rate"] < 1e5
    service.stop()
    assert not list(tmp_path.iterdir())
