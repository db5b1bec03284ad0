"""Alarms and trips, from the tick thread to the file, the export and the report."""

import csv
import json
import os
import signal

import numpy as np
import pytest
from mcap.reader import make_reader
from scipy.io import loadmat

from controller_service import Controller
from controller_service.recording import Recorder, pipe
from ofuctl.recordings import reader
from ofuctl.recordings.reader import Recording
from tests.ofuctl.recordings.runs import (
    ALARMED,
    SAMPLE,
    TRIP,
    Rig,
    alarmed,
    files,
    findings,
    finish,
)
from tests.support.waiting import wait_until
from tests.support.wire import RawRig


def controller():
    return Controller(n=1, m=1, method="sw-ofu", candidates=0)


@pytest.fixture(scope="module", params=["sample", "fresh"])
def path(request, tmp_path_factory):
    return ALARMED if request.param == "sample" else alarmed(tmp_path_factory.mktemp("alarmed"))


def test_each_change_is_a_message_that_the_library_reads(path):
    with open(path, "rb") as file:
        told = [json.loads(m.data) for *_, m in make_reader(file).iter_messages(["/alarms"])]
    assert [message["tick"] for message in told] == [20, 40, 50, 80]
    assert told[-1] == {"tick": 80, "alarms": ["no_response"], "trip": TRIP.as_dict()}


def test_the_export_gives_them_for_every_tick(path, ofuctl, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_STRETCH_BYTES", 1000)
    for name in ("run.csv", "run.mat"):
        assert ofuctl("export", path, "--out", tmp_path / name)[0] == 0
    with open(tmp_path / "run.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    names = ["", "unreachable", "no_response unreachable", "no_response"]
    assert [row["alarms"] for row in rows] == np.repeat(names, [20, 20, 10, 50]).tolist()
    assert [row["trip"] for row in rows] == [""] * 80 + ["no_response"] * 20
    assert [rows[80][f"trip_{k}"] for k in ("state", "value", "limit")] == ["1.0", "21.5", "nan"]
    mat = loadmat(tmp_path / "run.mat", squeeze_me=True)
    assert mat["alarm_names"][mat["alarms"][45] == 1].tolist() == ["no_response", "unreachable"]
    assert (mat["trip"][79], mat["trip_names"][int(mat["trip"][80]) - 1]) == (0, "no_response")


def test_the_released_columns_keep_their_places(ofuctl, tmp_path):
    ofuctl("export", SAMPLE, "--no-model", "--out", tmp_path / "run.csv")
    now, then = (p.read_text().split() for p in (tmp_path / "run.csv", SAMPLE.with_suffix(".csv")))
    assert now[0] == f"{then[0]},dt,unix_time,clock_time"
    assert [line.split(",")[:10] for line in now] == [line.split(",")[:10] for line in then]


def test_the_report_says_why_and_when(path, ofuctl, tmp_path):
    found = findings(ofuctl, path, tmp_path)
    assert found[0] == ("problem", f"The loop tripped at 0.8 s: {TRIP}.")
    texts = dict(map(reversed, found))
    for level, story in (
        ("problem", "no_response was raised at 0.4 s and stood for 60 ticks (60%), up to the end:"),
        ("caution", "unreachable was raised at 0.2 s and stood for 30 ticks (30%):"),
    ):
        assert [texts[text] for text in texts if story in text] == [level]


def test_every_part_restates_what_stands(ofuctl, tmp_path):
    recorder = Recorder(tmp_path, max_file_bytes=30_000)
    Rig(recorder, controller()).alarms("no_response", trip=TRIP).run(300)
    paths = finish(recorder, tmp_path)
    assert len(paths) > 2
    for path in paths:
        stretch = next(Recording(path).stretches())
        assert stretch.alarms[0][1:] == (stretch.ticks["tick"][0], ("no_response",), TRIP)
    assert "was tripped from the start: no_response" in findings(ofuctl, path, tmp_path)[0][1]


@pytest.mark.parametrize("more_ticks", [10, 0])
def test_those_among_dropped_ticks_are_kept(ofuctl, tmp_path, monkeypatch, more_ticks):
    recorder = Recorder(tmp_path)
    rig = Rig(recorder, controller())
    monkeypatch.setattr(pipe, "MAX_BACKLOG_BYTES", 20_000)
    os.kill(recorder.pipe.process.pid, signal.SIGSTOP)
    try:
        wait_until(lambda: rig.run(500).track.dropped > 2000)
        raised = rig.tick
        rig.alarms("diverging", trip=TRIP).run(5).alarms().run(500)
        dropped = recorder.dropped
        wait_until(lambda: recorder.flush() or recorder.dropped > dropped)
    finally:
        os.kill(recorder.pipe.process.pid, signal.SIGCONT)
    wait_until(lambda: recorder.pipe.has_room_for_snapshot)
    rig.run(more_ticks)
    texts = str(findings(ofuctl, *finish(recorder, tmp_path), tmp_path))
    assert f"The loop tripped at tick {raised:,}: no_response" in texts
    assert f"diverging was raised at tick {raised:,}: the error" in texts


def test_a_real_trip_and_its_reset_reach_status_and_the_recording(start_service, ofuctl, tmp_path):
    service, why = start_service("--record", tmp_path), "x2 = 7 is above x_max = 5"
    with RawRig(service.endpoint) as rig:
        rig.hello("rig", method="sw-ofu", x_max=5, dt=0.01)
        for tick, x in enumerate([0, 0, 7, 0]):
            rig.state(tick, [0, x])
        status = wait_until(
            lambda: "silent" in (out := ofuctl("status", "--connect", service.endpoint)[1]) and out
        )
        rig.ask({"type": "reset", "plant": "rig"})
        rig.state(4, [0, 0])
    assert service.stop() == 0 and status.count(why) == 1
    (path,) = files(tmp_path)
    before, after = Recording(path).stretches()
    changes = [(k.tick, k.trip and k.trip.cause) for k in before.alarms + after.alarms]
    assert changes == [(2, "x_max"), (4, None)] and after.actions[0].do == {"reset": True}
    assert f"tripped at 0.02 s: {why}" in findings(ofuctl, path, tmp_path)[0][1]
    assert ofuctl("replay", path)[0] == 0
