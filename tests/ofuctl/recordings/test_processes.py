"""Recording in the real service, and the demo."""

import json
import os
import signal
import subprocess
import urllib.request

import numpy as np
import psutil
import pytest

from ofuctl.recordings.reader import Recording
from ofuctl.replay.confirm import replay
from protocol import Link
from protocol.errors import InputError
from tests.ofuctl.recordings.runs import command, files, start, ticks_of
from tests.support.waiting import wait_until


def drive(link, ticks):
    assert link.wait(60)
    x, inputs = np.ones(2), []
    for _ in range(ticks):
        inputs.append(link.step(x))
        assert link.answered
        x = 0.9 * x[::-1] + [0, inputs[-1][0]]
    return inputs


def stored(path):
    try:
        return len(ticks_of(path))
    except InputError:
        return 0


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_loop_resumed_from_a_checkpoint_replays_after_kill_9(start_service, tmp_path):
    options = {"plant": "rig", "n": 2, "m": 1, "u_min": -3, "u_max": 3, "timeout": 60}
    first = start_service("--state", tmp_path / "state")
    with Link(first.endpoint, **options) as link:
        drive(link, 50)
    assert first.stop() == 0

    service = start_service("--state", tmp_path / "state", "--record", tmp_path)
    children = psutil.Process(service.pid).children()
    with Link(service.endpoint, **options) as link:
        inputs = drive(link, 120)
        # Nothing but the passing of time brings an idle loop's last ticks to the disk.
        wait_until(lambda: [stored(path) for path in files(tmp_path)] == [120])
        service.kill()
    wait_until(lambda: all(map(ended, children)))
    recording = Recording(*files(tmp_path))
    result = replay(recording)
    assert (result.failure, result.confirmed) == (None, 120)
    assert recording.resumed and recording.complete
    np.testing.assert_array_equal(ticks_of(recording.path)["u"], inputs)


def test_the_demo_prints_its_figures_and_ends_by_naming_its_report(tmp_path):
    demo = command("demo", "--ticks", 100)
    lines = subprocess.check_output(demo, cwd=tmp_path, text=True).splitlines()
    for label in ("all-knowing LQR's cost", "round trip, µs", "missed deadlines"):
        assert any(label in line for line in lines)
    label, _, report = lines[-1].partition(": ")
    assert label == "Report" and "<h1>switching</h1>" in (tmp_path / report).read_text("utf-8")
    recording = Recording(*files(tmp_path / "ofuctl-demo"))
    assert recording.settings.method == "auto"
    assert replay(recording).failure is None


@pytest.mark.parametrize("send", [os.killpg, os.kill], ids=["terminal", "demo alone"])
def test_ctrl_c_leaves_a_report_and_no_process(tmp_path, send):
    arguments = ("demo", "--watch", "--out", tmp_path, "--json")
    with start(*arguments, stderr=subprocess.PIPE, start_new_session=True) as demo:
        try:
            url = next(line.split()[-1] for line in demo.stderr if line.startswith("Live page"))
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            wait_until(lambda: json.load(opener.open(f"{url}state?plant=switching"))["traces"])
            children = psutil.Process(demo.pid).children(recursive=True)
        finally:
            send(demo.pid, signal.SIGINT)
        result, complaints = json.load(demo.stdout), demo.stderr.read()
    assert demo.returncode == 0 and "Traceback" not in complaints
    assert result["interrupted"] and os.path.exists(result["report"])
    assert len(children) >= 4
    wait_until(lambda: all(map(ended, children)))
