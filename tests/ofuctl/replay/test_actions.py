"""Replay across an operator's actions, and with loads and look-ahead."""

import json
import os
import signal

import numpy as np
import pytest
from mcap.reader import make_reader
from mcap_ros2.decoder import DecoderFactory

from controller_service import Controller
from controller_service.recording import Recorder, pipe
from ofuctl.recordings.reader import Recording
from ofuctl.replay.confirm import replay
from protocol.operator import Operator
from protocol.settings import METHODS
from tests.ofuctl.recordings.runs import (
    ACTED,
    NAMES,
    OPERATED,
    Rig,
    files,
    finish,
    operated,
    rewrite,
)
from tests.support.waiting import wait_until
from tests.support.wire import RawRig

ACTIONS = (
    {"manual": [0.5]},
    {"manual": [-0.25], "freeze": True},
    {"auto": True},
    {"freeze": True},
    {"learn": True},
    {"forget": True},
    {"settings": {"R": 3, "u_max": 0.6}},
    {"settings": {"x_scale": 0.5, "du_max": 0.3}, "forget": True},
    {"x_ref": [0.5, 0.0]},
)


def controller(**settings):
    return Controller(**{"n": 2, "m": 1, "u_min": -2, "u_max": 2} | settings)


def actions_in(path):
    recording = Recording(path)
    found = [action for stretch in recording.stretches(True) for action in stretch.actions]
    return found + recording.last_actions


def confirmed(paths):
    results = [replay(Recording(path)) for path in paths]
    assert [result.failure for result in results] == [None] * len(paths)
    return sum(result.confirmed for result in results)


@pytest.mark.parametrize("method", METHODS)
def test_every_part_replays_alone_across_any_actions(tmp_path, method):
    random, done = np.random.default_rng(0), []
    recorder = Recorder(tmp_path, max_file_bytes=40_000)
    rig = Rig(recorder, controller(method=method))
    for k in random.permutation(5 * len(ACTIONS)):
        done.append(ACTIONS[k % len(ACTIONS)])
        rig.act(**done[-1]).run(random.choice([0, 1, 12]), x_ref=[0.5, 0])
    rig.run(1)
    paths = finish(recorder, tmp_path)
    assert len(paths) > 3 and confirmed(paths) == rig.tick
    assert [action.do for path in paths for action in actions_in(path)] == done
    assert Recording(paths[-1]).settings.u_max == [0.6]


def test_replay_really_needs_the_actions_and_the_extras(tmp_path):
    path = operated(tmp_path)

    def without_effect(data):
        return json.dumps(json.loads(data) | {"effect": None}).encode()

    assert confirmed([rewrite(path, tmp_path / "copy.mcap", "", None)]) == 120
    changed = rewrite(path, tmp_path / "a.mcap", "/action", without_effect)
    assert replay(Recording(changed)).difference.tick == 60
    other_load = np.float64(5).tobytes()
    edit = lambda data: data.replace(np.float64(-1).tobytes(), other_load, 1)  # noqa: E731
    assert replay(Recording(rewrite(path, tmp_path / "b.mcap", "/extras", edit))).difference


def test_the_libraries_read_names_loads_and_actions():
    with open(OPERATED, "rb") as file:
        reader = make_reader(file, validate_crcs=True, decoder_factories=[DecoderFactory()])
        channels = {channel.topic: channel for channel in reader.get_summary().channels.values()}
        extras = {m.tick: m for *_, m in reader.iter_decoded_messages(topics=["/extras"])}
        actions = [json.loads(m.data) for *_, m in reader.iter_messages(topics=["/action"])]
    assert {name: json.loads(text) for name, text in channels["/tick"].metadata.items()} == NAMES
    assert [extras[tick].d for tick in (0, 19, 20, 119)] == [[0.25], [0.25], [-1], [0]]
    assert extras[20].rest[-2] == 1
    assert [action["time"] - ACTED for action in actions] == [40, 60, 60, 80, 120]
    assert (actions[1]["source"], actions[1]["do"]) == ("tester", {"manual": [0.5]})


def test_actions_among_dropped_ticks_are_kept_and_replay_picks_up(tmp_path, monkeypatch):
    monkeypatch.setattr(pipe, "MAX_BACKLOG_BYTES", 20_000)
    recorder = Recorder(tmp_path)
    rig = Rig(recorder, controller(method="sw-ofu", candidates=0))
    os.kill(recorder.pipe.process.pid, signal.SIGSTOP)
    try:
        wait_until(lambda: rig.run(200).track.dropped)
        rig.act(forget=True, settings={"R": 9}).run(300)
    finally:
        os.kill(recorder.pipe.process.pid, signal.SIGCONT)
    wait_until(lambda: recorder.flush() or recorder.pipe.has_room_for_snapshot)
    rig.run(30)
    (path,) = finish(recorder, tmp_path)
    assert [action.do["forget"] for action in actions_in(path)] == [True]
    assert replay(Recording(path)).unchecked <= 200 and confirmed([path]) >= 29


def test_an_action_that_a_dead_writer_held_is_stored_by_the_next(tmp_path):
    recorder = Recorder(tmp_path)
    os.kill(recorder.pipe.process.pid, signal.SIGSTOP)
    rig = Rig(recorder, controller(method="sw-ofu")).run(10).act(forget=True).run(10)
    held = recorder.pipe._ledger._unconfirmed
    wait_until(lambda: recorder.flush() or sum(sent.ticks for sent in list(held)) == 20)
    recorder.pipe.process.kill()
    wait_until(lambda: recorder.flush() or recorder.dropped)
    rig.run(20)
    (path,) = finish(recorder, tmp_path)
    assert len(actions_in(path)) == 1 and confirmed([path]) == 19


def test_a_service_records_every_command_also_across_a_restart(start_service, ofuctl, tmp_path):
    profile = tmp_path / "profile.csv"
    profile.write_text("time,x1,x2\n0,0,0\n30,1,0\n")
    commands = [*ACTIONS[:6], {"R": 3, "u_max": 0.6}, {"profile": profile}, "stop", "reset"]
    commands += [{"x_ref": [0.5, 0]}, {"manual": [0.1], "freeze": True}]
    x, tick, runs = np.zeros(2), 0, tmp_path / "runs"
    for batch in (commands, [{"learn": True}, {"auto": True}, {"release": True}]):
        service = start_service("--record", runs, "--state", tmp_path / "state")
        operator = Operator(service.endpoint, source="the bench", timeout=60)
        with RawRig(service.endpoint) as rig:
            rig.hello("rig", u_min=-2, u_max=2, d_scale=[1])
            for command in [None, *batch]:
                if isinstance(command, dict):
                    operator.set("rig", **command)
                elif command:
                    getattr(operator, command)("rig")
                for _ in range(15):
                    reply = rig.state(tick, x.tolist(), d=[np.sin(tick)])
                    x, tick = 0.8 * x[::-1] + [reply["u"][0], 0.1 * np.sin(tick)], tick + 1
        assert service.stop() == 0
    assert confirmed(files(runs)) == tick
    report = json.loads(ofuctl("report", runs, "--json")[1])
    assert report["ticks"] == tick and len(report["actions"]) == len(commands) + 3
    assert all("the bench" in action["source"] for action in report["actions"])
    assert (report["modes"]["tripped"], report["modes"]["manual"]) == (15, 75)
