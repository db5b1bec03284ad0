"""The demo, as a process."""

import json
import os
import signal
import subprocess
import urllib.request

import psutil
import pytest

from ofuctl.recordings.reader import Recording
from ofuctl.replay.confirm import replay
from tests.ofuctl.recordings.runs import command, ended, files, start
from tests.support.waiting import wait_until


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
