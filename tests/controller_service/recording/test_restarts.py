"""A writer that dies, and a snapshot that is large."""

import os
import signal
import threading
from itertools import pairwise

import numpy as np
import psutil

from controller_service import Controller, keeper
from controller_service.recording import Recorder
from ofuctl.recordings.reader import Recording
from ofuctl.replay.confirm import replay
from tests.ofuctl.recordings.runs import Rig, files, finish, stored, ticks_of
from tests.support.processes import logged
from tests.support.waiting import wait_until
from tests.support.wire import RawRig


def controller(**settings):
    return Controller(**{"n": 2, "m": 1, "method": "sw-ofu", "candidates": 0} | settings)


def test_what_a_dead_writer_held_is_counted_and_the_next_part_replays(tmp_path):
    recorder = Recorder(tmp_path)
    rig = Rig(recorder, controller())
    rig.track.alarms(0, ["unreachable"], None)
    rig.run(50)
    ledger = recorder.pipe._ledger
    wait_until(lambda: recorder.flush() or (stored(tmp_path) == 50 and not ledger._unconfirmed))
    os.kill(recorder.pipe.process.pid, signal.SIGSTOP)
    rig.run(10).track.alarms(60, ["diverging"], None)
    rig.run(20)
    wait_until(lambda: recorder.flush() or sum(sent.ticks for sent in ledger._unconfirmed) == 30)
    recorder.pipe.process.kill()
    wait_until(lambda: recorder.flush() or (recorder.restarts and recorder.dropped))
    rig.run(40)
    first, second = map(Recording, finish(recorder, tmp_path))
    assert (recorder.restarts, recorder.dropped, rig.track.dropped) == (1, 30, 30)
    assert recorder.problem == "the recording's writer ended (signal 9) and was started again"
    results = replay(first), replay(second)
    assert [(r.failure, r.confirmed, r.unchecked) for r in results] == [
        (None, 50, 0),
        (None, 39, 1),
    ]
    assert (second.part, second.dropped, second.complete) == (2, 30, True)
    assert second.path.name == first.path.name.replace("-0001.", "-0002.")
    told = [(note.tick, note.alarms) for note in next(second.stretches()).alarms]
    assert told == [(0, ("unreachable",)), (60, ("diverging",))]


def test_a_close_during_the_pause_still_stores_what_waits(tmp_path, monkeypatch):
    monkeypatch.setattr(keeper, "FIRST_PAUSE_S", 1000)
    recorder = Recorder(tmp_path)
    recorder.pipe.process.kill()
    wait_until(lambda: recorder.pipe.process.returncode)
    rig = Rig(recorder, controller()).run(300)
    np.testing.assert_array_equal(ticks_of(*finish(recorder, tmp_path))["u"], rig.us)


def test_the_pause_grows_while_a_process_keeps_ending_or_cannot_start():
    class Pauses(list):
        def wait(self, seconds):
            self.append(seconds)
            return len(self) == 12

    def start():
        if len(pauses) in (2, 3):
            raise OSError(24, "Too many open files")
        return keeper.Process(["false"])

    pauses = Pauses()
    kept = keeper.Keeper("it", start, lambda process: process.wait() == 1)
    kept.stopping = pauses
    kept.thread.run()
    assert all(after == min(2 * before, 30) for before, after in pairwise(pauses))
    assert kept.problem == "it ended (exit status 1) and was started again, 10 times so far"


def test_the_service_restarts_its_writer_and_says_so(start_service, tmp_path):
    service = start_service("--record", tmp_path)
    (writer,) = psutil.Process(service.pid).children()
    with RawRig(service.endpoint) as rig:
        rig.hello("rig", method="sw-ofu")
        ticks = iter(range(10**6))

        def has_parts(count):
            assert rig.state(next(ticks), [0.1, 0.2])["mode"] == "normal"
            return len(files(tmp_path)) == count and stored(tmp_path)

        wait_until(lambda: has_parts(1))
        writer.kill()
        wait_until(lambda: has_parts(2) and logged(service, "problem"))
        wait_until(lambda: has_parts(2) and replay(Recording(files(tmp_path)[1])).confirmed)
        status = service.status()
    assert service.stop() == 0
    assert status["recorder_restarts"] == 1 and "started again" in status["warnings"][0]
    assert all(replay(Recording(path)).failure is None for path in files(tmp_path))
    missing = set(range(next(ticks))) - set(ticks_of(*files(tmp_path))["tick"])
    assert len(missing) <= status["unrecorded"] == status["loops"][0]["unrecorded"]


def test_a_neighbour_ticks_while_another_loops_snapshot_is_copied(tmp_path, monkeypatch):
    recorder, slow = Recorder(tmp_path), controller()
    neighbour = Rig(recorder, controller())
    copying, ticked, copy, in_time = threading.Event(), threading.Event(), Controller.snapshot, []

    def snapshot(self):
        copying.set()
        in_time.append(ticked.wait(20))
        return copy(self)

    monkeypatch.setattr(Controller, "snapshot", snapshot)
    hello = threading.Thread(target=recorder.open, args=("large", slow))
    hello.start()
    assert copying.wait(20)
    neighbour.run(5)
    ticked.set()
    hello.join()
    assert in_time == [True] and len(ticks_of(*finish(recorder, tmp_path))) == 5


def test_a_large_snapshot_is_left_to_another_thread_for_one_tick(tmp_path):
    recorder = Recorder(tmp_path, max_file_bytes=40_000)
    rig = Rig(recorder, controller(window=100_000))
    wait_until(lambda: rig.run(1).track.wants_snapshot)
    assert not rig.run(1).track.wants_snapshot
    rig.run(5)
    confirmed = [replay(Recording(path)).confirmed for path in finish(recorder, tmp_path)]
    assert confirmed == [rig.tick - 5, 5]


def test_the_parts_of_a_large_loop_in_the_service_replay(start_service, tmp_path):
    (tmp_path / "c.toml").write_text("version = 1\n[service]\nrecord = '.'\nrecord_max_mb = 0.04")
    service = start_service(tmp_path / "c.toml")
    with RawRig(service.endpoint) as rig:
        rig.hello("rig", method="sw-ofu", window=100_000, candidates=0)
        for tick, x in enumerate(np.random.default_rng(0).normal(size=(150, 2))):
            rig.state(tick, x.tolist())
    assert service.stop() == 0
    confirmed = [replay(Recording(path)).confirmed for path in files(tmp_path)]
    assert len(confirmed) > 1 and sum(confirmed) == 150
