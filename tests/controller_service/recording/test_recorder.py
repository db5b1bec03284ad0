"""What reaches the disk, and what happens when it cannot."""

import json
import os
import resource
import signal
import sys

import numpy as np
import pytest
from mcap.reader import NonSeekingReader, make_reader
from mcap_ros2.decoder import DecoderFactory

from controller_service import Controller
from controller_service.recording import Recorder, pipe
from ofuctl.recordings.reader import Recording
from ofuctl.replay.confirm import replay
from protocol.errors import InputError
from tests.ofuctl.recordings.runs import Rig, eventful, files, finish, stored, ticks_of
from tests.support.waiting import wait_until


def controller(**settings):
    return Controller(**{"n": 2, "m": 1, "method": "sw-ofu"} | settings)


def test_the_libraries_own_readers_decode_every_channel(tmp_path):
    rig, path = eventful(tmp_path)
    with open(path, "rb") as file:
        reader = make_reader(file, validate_crcs=True, decoder_factories=[DecoderFactory()])
        summary = reader.get_summary()
        ticks = [decoded for *_, decoded in reader.iter_decoded_messages(topics=["/tick"])]
        truths = [decoded for *_, decoded in reader.iter_decoded_messages(topics=["/truth"])]
        (loop,) = (json.loads(m.data) for *_, m in reader.iter_messages(topics=["/loop"]))
        (metadata,) = reader.iter_metadata()
        file.seek(0)
        streamed = list(NonSeekingReader(file, validate_crcs=True).iter_messages())
    assert {schema.encoding for schema in summary.schemas.values()} == {"ros2msg", "jsonschema"}
    assert summary.statistics.message_count == len(streamed)
    np.testing.assert_array_equal([tick.x for tick in ticks], rig.xs)
    np.testing.assert_array_equal([tick.u for tick in ticks], rig.us)
    assert ticks[-1].a == rig.controller.model.A.ravel().tolist()
    assert (ticks[199].latency_us, ticks[200].tick) == (25_000, 207)
    assert [(truth.tick, truth.b[0]) for truth in truths] == [(0, -rig.B[0, 0]), (207, rig.B[0, 0])]
    assert loop["settings"] == rig.controller.settings.as_dict()
    assert metadata.metadata == {"version": "2", "plant": "<b>1</b>", "dropped": "0" * 20}


def test_each_rotated_file_keeps_its_size_and_replays_alone(tmp_path):
    recorder = Recorder(tmp_path, max_file_bytes=60_000)
    rig = Rig(recorder, controller())
    rig.tell_truth()
    rig.run(1000)
    paths = finish(recorder, tmp_path)
    assert len(paths) > 3
    assert max(path.stat().st_size for path in paths) <= 60_000
    np.testing.assert_array_equal(ticks_of(*paths)["u"], rig.us)
    assert sum(replay(Recording(path)).confirmed for path in paths) == 1000
    assert len(next(Recording(paths[-1]).stretches()).truths) == 1


def test_a_stalled_disk_costs_counted_ticks_and_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(pipe, "MAX_BACKLOG_BYTES", 200_000)
    recorder = Recorder(tmp_path)
    rig = Rig(recorder, controller(candidates=1))
    os.kill(recorder.pipe.process.pid, signal.SIGSTOP)
    try:
        rig.run(8000)
    finally:
        os.kill(recorder.pipe.process.pid, signal.SIGCONT)
    assert recorder.dropped == rig.track.dropped > 2000
    assert recorder.problem == "the disk is too slow"
    wait_until(lambda: recorder.flush() or recorder.pipe.has_room_for_snapshot)
    rig.run(100)
    (path,) = finish(recorder, tmp_path)
    recording = Recording(path)
    result = replay(recording)
    assert result.failure is None
    assert recording.dropped == recorder.dropped
    assert result.confirmed + result.unchecked + recording.dropped == 8100
    assert result.unchecked <= 300, "replay must pick up again after the loss"


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
@pytest.mark.parametrize("freed", [True, False])
def test_a_full_disk_is_counted_in_the_file_and_recording_resumes(tmp_path, freed):
    recorder = Recorder(tmp_path)
    writer = recorder.pipe.process.pid
    rig = Rig(recorder, controller()).run(50)
    wait_until(lambda: recorder.flush() or stored(tmp_path) == 50)
    usual = resource.prlimit(writer, resource.RLIMIT_FSIZE)
    room = files(tmp_path)[0].stat().st_size + 100
    resource.prlimit(writer, resource.RLIMIT_FSIZE, (room, usual[1]))
    rig.run(70)
    wait_until(lambda: recorder.flush() or recorder.dropped == 70)
    assert recorder.problem == "File too large"
    if freed:
        resource.prlimit(writer, resource.RLIMIT_FSIZE, usual)
    rig.run(30)
    recording = Recording(*finish(recorder, tmp_path))
    result = replay(recording)
    assert result.failure is None
    assert (result.confirmed + result.unchecked, recording.dropped) == (
        (80, 70) if freed else (50, 100)
    )
    assert result.unchecked <= 1


def test_a_name_chooses_no_path_and_no_file_is_overwritten(tmp_path):
    names = ["../up", "/abs", "..", "", "a" * 200, "ü\x00\n", "twin", "twin", "twin"]
    recorder = Recorder(tmp_path / "in")
    for name in names:
        Rig(recorder, controller(), name).run(2)
    Rig(recorder, controller(), "never ticks")
    paths = finish(recorder, tmp_path / "in")
    assert sorted(Recording(path).plant for path in paths) == sorted(names)
    assert set(tmp_path.rglob("*")) == {tmp_path / "in", *paths}


def test_junk_in_place_of_the_truth_is_left_out(tmp_path):
    A, B = [[1, 2], [3, 4]], [5, 6]
    junk = [None, "text", 7, [A, B], {"A": A}, {"A": B, "B": A}, {"A": A, "B": [None, 1]}]
    junk += [{"A": A, "B": [2**70, 1]}, {"A": A, "B": [{}, []]}, {"A": A, "B": [0] * 10**5}, {1: 2}]
    recorder = Recorder(tmp_path)
    rig = Rig(recorder, controller())
    for value in [*junk, {"A": A, "B": B}]:
        rig.track.truth(value)
        rig.run(1)
    (stretch,) = Recording(*finish(recorder, tmp_path)).stretches()
    assert len(stretch.ticks) == len(junk) + 1
    assert stretch.truths["tick"].tolist() == [len(junk)]
    assert stretch.truths["A"].tolist() == [A]


def test_a_folder_that_cannot_be_made_is_refused_at_once(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot record into"):
        Recorder(tmp_path / "file" / "below")
