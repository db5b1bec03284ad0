"""A real Link, while its controller is late, absent, frozen or killed."""

import subprocess
import sys
import time

import numpy as np

from protocol import Link
from protocol.client import request
from tests.support.processes import frozen, ofuctl
from tests.support.unstable import SETTINGS, UnstablePlant
from tests.support.waiting import wait_until

# Long enough that no load on the machine makes a step late or a law stale by accident.
PATIENT = SETTINGS | {"timeout": 30, "ride_through": 300}


def hurried(link, seconds=0.001):
    return lambda x: link.step(x, deadline=time.monotonic() + seconds)


def test_unstable_plant_stays_under_control_across_a_kill(start_service, tmp_path):
    options = {"bind": f"ipc://{tmp_path}/socket"}
    service, plant = start_service("--state", tmp_path / "state", **options), UnstablePlant()
    with Link(service.endpoint, "rig", **PATIENT) as link:
        plant.run(link.step, 300)
        wait_until(lambda: list((tmp_path / "state").glob("*.checkpoint")))
        service.kill()
        plant.peak = 0
        plant.run(hurried(link), 300)
        assert (link.counters.fallback, link.connected) == (300, False)
        start_service("--state", tmp_path / "state", **options)
        plant.run(link.step, 100)
        assert (link.mode, link.resumed, link.counters.reconnects) == ("normal", True, 1)
    # Without control, 300 ticks multiply the state by two million.
    assert plant.peak < 2


def test_no_backlog_is_answered_after_200_ticks_away(start_service):
    service, plant = start_service(), UnstablePlant()
    with Link(service.endpoint, "rig", **PATIENT) as link:
        plant.run(link.step, 100)
        with frozen(service):
            plant.run(hurried(link), 200)
        plant.run(link.step, 10)
        (loop,) = service.status()["loops"]
    assert (link.counters.answered, link.counters.fallback) == (110, 200)
    # The backlog reaches the service in a few pieces, and it cannot know that more will follow.
    assert link.counters.late <= 4
    assert (loop["drops"], loop["misses"]) == (200 - link.counters.late, 200)


def test_plant_may_start_first(start_service, tmp_path):
    endpoint = f"ipc://{tmp_path}/socket"
    with Link(endpoint, "rig", u_safe=1, **PATIENT) as link:
        assert (hurried(link)([0, 0]), link.mode) == ([1], "safe")
        start_service(bind=endpoint)
        link.step([0, 0])
        assert link.mode == "normal"


def test_exit_does_not_wait_for_an_absent_controller(start_service):
    service = start_service()
    rig = f"""
import sys, time
from protocol import Link
link = Link({service.endpoint!r}, "rig", n=1, m=1, dt=0.01)
print(link.wait(60), flush=True)
sys.stdin.readline()
link.step([0])
began = time.monotonic()
link.close()
print(time.monotonic() - began)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", rig], **pipes) as process:
        assert process.stdout.readline() == "True\n"
        with frozen(service):
            assert float(process.communicate("\n", timeout=30)[0]) < 1
    assert process.returncode == 0


def test_two_links_of_one_name_do_not_fight(service, plant_name):
    with (
        Link(service.endpoint, plant_name, **PATIENT) as first,
        Link(service.endpoint, plant_name, **PATIENT) as second,
    ):
        for _ in range(20):
            first.step([0.1, 0]), second.step([0.1, 0])
    assert (first.counters.answered, second.counters.answered) == (0, 20)
    assert "taken over" in first.error


def test_trip_latches_until_the_operator_resets_it(service, plant_name):
    options = PATIENT | {"x_max": 2, "u_safe": -1}
    with Link(service.endpoint, plant_name, **options) as link:
        modes = [(link.step([x, 0]), link.mode)[1] for x in (0, 3, 0)]
        assert modes == ["normal", "tripped", "tripped"]
    assert plant_name in service.status()["tripped_away"]
    with Link(service.endpoint, plant_name, **options) as link:
        assert (link.step([0, 0]), link.mode) == ([-1], "tripped")
        assert "is reset" in ofuctl("reset", plant_name, "--connect", service.endpoint).stdout
        link.step([0, 0])
        assert link.mode == "normal"


def test_plant_can_be_reset_while_it_is_away(service, plant_name):
    with Link(service.endpoint, plant_name, x_max=2, **PATIENT) as link:
        link.step([3, 0])
    assert request(service.endpoint, {"type": "reset", "plant": plant_name}, 30)["was_tripped"]
    with Link(service.endpoint, plant_name, x_max=2, **PATIENT) as link:
        link.step([0, 0])
        assert link.mode == "normal"


def test_trip_that_the_controller_never_saw_latches_too(start_service, tmp_path):
    endpoint = f"ipc://{tmp_path}/socket"
    with Link(endpoint, "rig", x_min=-2, **PATIENT) as link:
        hurried(link)([0, -3])
        service = start_service(bind=endpoint)
        inputs = [link.step([0.5, 0.5]) for _ in range(3)]
        assert link.answered and not np.any(inputs)
        assert service.status()["loops"][0]["mode"] == "tripped"
