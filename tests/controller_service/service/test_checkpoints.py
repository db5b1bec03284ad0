import os
import threading
from pathlib import Path

import numpy as np
import pytest

from controller_service import Controller
from controller_service.service.checkpoint_file import read_checkpoint, write_checkpoint
from controller_service.service.checkpoints import Checkpoints, checkpoint_name
from controller_service.service.log import Log
from protocol import Link
from protocol.errors import InputError
from tests.support.processes import logged
from tests.support.unstable import SETTINGS, A, B, UnstablePlant
from tests.support.waiting import wait_until

SAMPLE = Path(__file__).with_name("version-1.checkpoint")


def test_checkpoint_of_version_1_still_resumes():
    plant, snapshot = read_checkpoint(SAMPLE)
    controller = Controller(**SETTINGS, method="sw-ofu")
    controller.resume(snapshot)
    assert plant == "sample"
    assert np.hstack([controller.model.A, controller.model.B]) == pytest.approx(
        np.hstack([A, B]), abs=0.05
    )


def test_every_cut_and_every_flipped_byte_is_noticed(tmp_path):
    path = tmp_path / "a.checkpoint"
    write_checkpoint(path, "a", {"x": np.eye(2), "none": np.zeros((0, 3)), "k": np.array(3)})
    assert read_checkpoint(path)[1]["k"] == 3
    good = path.read_bytes()
    for at in range(len(good)):
        for data in (good[:at], good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]):
            path.write_bytes(data)
            with pytest.raises(InputError):
                read_checkpoint(path)


def test_names_choose_no_path_and_never_collide():
    names = ["../../etc/x", "/", "..", "a/b", "a-b", "A-b", "\0", "CON", "é" * 200, "-rf"]
    files = [checkpoint_name(name) for name in names]
    assert len({file.lower() for file in files}) == len(names)
    assert all(Path(file).name == file and file[0].isalnum() and len(file) < 99 for file in files)


def test_stuck_disk_blocks_nobody_and_keeps_only_the_newest(tmp_path, monkeypatch):
    disk = threading.Event()
    monkeypatch.setattr(os, "fsync", lambda _: disk.wait())
    checkpoints, seen = Checkpoints(tmp_path, Log()), []
    for number in range(100):
        checkpoints.save("a", {"number": np.array(number)})
    assert checkpoints.recall("a", seen.append) and seen[0]["number"] == 99
    disk.set()
    checkpoints.close(patience=60)
    assert read_checkpoint(tmp_path / checkpoint_name("a"))[1]["number"] == 99


def test_failed_write_is_tried_again_without_another_tick(tmp_path):
    obstacle = (tmp_path / checkpoint_name("a")).with_suffix(".tmp")
    obstacle.mkdir()
    checkpoints = Checkpoints(tmp_path, Log())
    checkpoints.save("a", {"number": np.array(7)})
    wait_until(lambda: checkpoints.problem)
    obstacle.rmdir()
    wait_until(lambda: not checkpoints.problem)
    assert read_checkpoint(tmp_path / checkpoint_name("a"))[1]["number"] == 7


@pytest.mark.parametrize("restart", [False, True])
def test_another_period_starts_afresh_and_says_why(start_service, connect, tmp_path, restart):
    service = start_service("--state", tmp_path)
    rig = connect(service)
    rig.hello("rig", dt=1), rig.state(0, [0.1, 0])
    assert rig.hello("rig", dt=1.01)["resumed"]
    rig.state(0, [0.1, 0])
    if restart:
        assert service.stop() == 0
        rig = connect(start_service("--state", tmp_path))
    welcome = rig.hello("rig", dt=5)
    assert not welcome["resumed"]
    assert "learned at dt = 1.01, and dt is now 5" in welcome["warnings"][0]
    assert len(list(tmp_path.glob("*.set-aside-*"))) == 1


def test_restart_resumes_without_relearning_and_without_a_glitch(start_service, tmp_path):
    """Each method's last reading before the exit is 1e8."""
    service, plants = start_service("--state", tmp_path), {}
    for method in ("auto", "r-ofu", "sw-ofu"):
        plants[method] = UnstablePlant()
        with Link(service.endpoint, method, method=method, timeout=30, **SETTINGS) as link:
            plants[method].run(link.step, 215)
            link.step([1e8, 0])
    assert service.stop() == 0
    service = start_service("--state", tmp_path)
    for method, plant in plants.items():
        snapshot = read_checkpoint(tmp_path / checkpoint_name(method))[1]
        saved = Controller(**SETTINGS, method=method)
        saved.resume(snapshot)
        unglitched = Controller(**SETTINGS, method=method)
        UnstablePlant().run(unglitched.step, 215)
        assert np.array_equal(saved.model.A, unglitched.model.A)
        with Link(service.endpoint, method, method=method, timeout=30, **SETTINGS) as link:
            assert np.array_equal(link.step(plant.x), saved.step(plant.x))
            assert link.resumed and link.mode == "normal"
            plant.run(link.step, 100)
        assert np.abs(plant.x).max() < 5


def test_damaged_or_mismatched_checkpoint_is_set_aside(start_service, connect, tmp_path):
    damaged = tmp_path / checkpoint_name("damaged")
    damaged.write_bytes(SAMPLE.read_bytes()[:-9])
    for plant in ("sample", "impostor"):
        (tmp_path / checkpoint_name(plant)).write_bytes(SAMPLE.read_bytes())
    service = start_service("--state", tmp_path)
    rig = connect(service)
    for plant, n in (("damaged", 2), ("sample", 3), ("impostor", 2)):
        assert rig.hello(plant, n=n, method="sw-ofu")["resumed"] is False
    wait_until(lambda: len(logged(service, "checkpoint_set_aside")) == 3)
    assert damaged.with_suffix(".set-aside-1").read_bytes() == SAMPLE.read_bytes()[:-9]


def test_trip_outlives_a_kill(start_service, connect, config_file, tmp_path):
    config = config_file("[service]\nstate = 'state'\ncheckpoint_s = 3600")
    service = start_service(config)
    rig = connect(service)
    rig.hello("rig", x_max=1)
    rig.state(0, [2, 0])
    wait_until(lambda: list(tmp_path.glob("state/*.trip")))
    service.kill()
    rig = connect(start_service(config))
    for _ in range(2):
        rig.hello("rig", x_max=1)
        assert rig.state(0, [0, 0])["mode"] == "tripped"
