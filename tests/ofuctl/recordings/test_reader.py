"""Files that are old, new, cut short, damaged or something else altogether."""

import contextlib
import json

import numpy as np
import pytest
from mcap.writer import Writer

from controller_service import Controller
from controller_service.recording import Recorder
from ofuctl.recordings.reader import Recording
from protocol.errors import InputError
from tests.ofuctl.recordings.runs import SAMPLE, Rig, finish, rewrite, ticks_of


@pytest.fixture(scope="module")
def chunks_of_ten(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chunks")
    recorder = Recorder(folder)
    rig = Rig(recorder, Controller(n=2, m=1, method="sw-ofu"))
    for _ in range(10):
        rig.run(10).track.hand_over()
    return finish(recorder, folder)[0]


def test_the_version_1_sample_still_opens(ofuctl, tmp_path):
    recording = Recording(SAMPLE)
    (stretch,) = recording.stretches()
    assert (recording.plant, recording.settings.method) == ("switching", "sw-ofu")
    assert recording.complete and recording.dropped == 0
    assert stretch.ticks["tick"].tolist() == list(range(100))
    assert stretch.ticks["x"][0].tolist() == [0.41267273910029995, -0.851170995562138]
    assert stretch.truths["A"].tolist() == [[[1, 0.5], [0, 1]], [[1, 1.5], [0, 1]]]
    assert ofuctl("report", SAMPLE, "--out", tmp_path)[0] == 0
    assert ofuctl("export", SAMPLE, "--out", tmp_path)[0] == 0
    assert ofuctl("replay", SAMPLE, "--set", "window=40")[0] == 0


def test_a_file_cut_anywhere_gives_its_whole_chunks(chunks_of_ten, tmp_path):
    data, whole, counts = chunks_of_ten.read_bytes(), ticks_of(chunks_of_ten), set()
    for size in range(0, len(data), 211):
        (tmp_path / "cut.mcap").write_bytes(data[:size])
        with contextlib.suppress(InputError):
            recording = Recording(tmp_path / "cut.mcap")
            ticks = np.concatenate(list(recording.blocks()))
            assert ticks.tobytes() == whole[: len(ticks)].tobytes()
            assert not recording.damaged
            assert len(ticks) == 100 or "cut short" in recording.caveats()[0]
            counts.add(len(ticks))
    assert counts >= set(range(10, 101, 10))


def test_a_changed_byte_never_changes_a_tick_unnoticed(chunks_of_ten, tmp_path):
    data, whole, noticed = chunks_of_ten.read_bytes(), ticks_of(chunks_of_ten), 0
    for offset in range(0, len(data), 101):
        changed = bytearray(data)
        changed[offset] ^= 0x55
        (tmp_path / "changed.mcap").write_bytes(changed)
        with contextlib.suppress(InputError):
            recording = Recording(tmp_path / "changed.mcap")
            ticks = np.concatenate(list(recording.blocks()))
            assert ticks.tobytes() == whole[ticks["tick"]].tobytes()
            assert len(ticks) == 100 or recording.damaged
            noticed += recording.damaged
    assert noticed > 50


def test_replay_does_not_vouch_for_a_damaged_file(chunks_of_ten, tmp_path, ofuctl):
    changed = bytearray(chunks_of_ten.read_bytes())
    middle = len(changed) // 2
    changed[middle : middle + 600] = b"\xff" * 600
    (tmp_path / "changed.mcap").write_bytes(changed)
    status, out, _ = ofuctl("replay", tmp_path / "changed.mcap")
    assert status == 1 and "damaged" in out


def test_a_later_format_is_refused_but_a_later_setting_is_not(tmp_path):
    def later(**changes):
        edit = lambda data: json.dumps(json.loads(data) | changes).encode()  # noqa: E731
        return rewrite(SAMPLE, tmp_path / "later.mcap", "/loop", edit)

    with pytest.raises(InputError, match="format version 3; this ofuctl reads up to 2"):
        Recording(later(version=3))
    assert Recording(later(settings={"n": 2, "m": 1, "novelty": 3})).settings.n == 2


@pytest.mark.parametrize("command", ["replay", "report", "export"])
def test_what_is_no_recording_is_wrong_input(ofuctl, tmp_path, command):
    (tmp_path / "empty.mcap").touch()
    (tmp_path / "text.mcap").write_text("time,x\n0,1\n")
    writer = Writer(str(tmp_path / "foreign.mcap"))
    writer.start()
    writer.add_message(writer.register_channel("/camera", "json", 0), 0, b"{}", 0)
    writer.finish()
    for name in ("absent.mcap", "empty.mcap", "text.mcap", "foreign.mcap", ""):
        status, out, err = ofuctl(command, tmp_path / name)
        assert (status, out) == (2, "") and str(tmp_path / name) in err
    assert len(list(tmp_path.iterdir())) == 3
