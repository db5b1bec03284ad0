"""The cap on a folder of recordings, and the warning of a full disk."""

import os
import shutil

from mcap.writer import Writer

from controller_service import Controller
from controller_service.recording import Recorder, recorder
from controller_service.recording.batch import Folder
from controller_service.recording.retention import Retention
from ofuctl.recordings.reader import Recording
from ofuctl.replay.confirm import replay
from tests.ofuctl.recordings.runs import SAMPLE, Rig, files, finish, stored, ticks_of
from tests.support.waiting import wait_until


def controller():
    return Controller(n=2, m=1, method="sw-ofu", candidates=0)


def test_the_oldest_go_first_and_what_is_left_replays(tmp_path):
    earlier = shutil.copy(SAMPLE, tmp_path / "zebra-20200101-000000-0001.mcap")
    capped = Recorder(tmp_path, total_bytes=300_000)
    Rig(capped, controller()).run(4000)
    paths = finish(capped, tmp_path)
    assert 200_000 < sum(path.stat().st_size for path in paths) <= 300_000
    kept = ticks_of(*paths)["tick"].tolist()
    assert not earlier.exists() and kept[0] > 0 and kept == list(range(kept[0], 4000))
    assert sum(replay(Recording(path)).confirmed for path in paths) == len(kept)
    assert capped.problem is None


def test_only_our_own_closed_files_are_deleted(tmp_path):
    def name(plant):
        return tmp_path / f"{plant}-20200101-000000-0001.mcap"

    (tmp_path / "below").mkdir()
    shutil.copy(SAMPLE, name("below/rig"))
    os.symlink(shutil.copy(SAMPLE, tmp_path / "renamed.mcap"), name("link"))
    name("text").write_text("mine")
    name("empty").touch()
    name("folder").mkdir()
    name("report").with_suffix(".html").write_text("mine")
    foreign = Writer(str(name("foreign")))
    foreign.start()
    foreign.add_metadata("camera", {})
    foreign.finish()
    before = set(tmp_path.rglob("*"))
    other_service = Recorder(tmp_path / "below" / "..")
    Rig(other_service, controller()).run(5)
    (growing,) = wait_until(lambda: other_service.flush() or set(tmp_path.rglob("*")) - before)
    wait_until(lambda: growing.stat().st_size)
    shutil.copy(SAMPLE, name("ours"))

    retention = Retention(Folder(str(tmp_path), 1, 0))
    retention.check()
    assert set(tmp_path.rglob("*")) == before | {growing}
    assert "exceed record_total_mb" in retention.warnings[0]
    other_service.close(60)
    retention.check()
    assert set(tmp_path.rglob("*")) == before and not retention.warnings


def test_a_disk_that_is_nearly_full_is_named_before_a_tick_is_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "LOW_DISK_BYTES", 2**62)
    monkeypatch.setattr(recorder, "LOW_DISK_SHARE", 2)
    cramped = Recorder(tmp_path)
    Rig(cramped, controller()).run(5)
    assert "disk is nearly full" in wait_until(lambda: cramped.problem)
    assert len(ticks_of(*finish(cramped, tmp_path))) == 5


def test_a_folder_that_was_cleared_away_is_made_again(tmp_path):
    again = Recorder(tmp_path / "runs", total_bytes=10**6)
    (tmp_path / "runs").rmdir()
    Rig(again, controller()).run(5)
    again.close(60)
    assert stored(tmp_path / "runs") == 5 and len(files(tmp_path / "runs")) == 1
