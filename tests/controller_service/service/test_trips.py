"""A trip says why, shows everywhere, and ends only by a reset."""

import json
import shutil
import time
from pathlib import Path

import pytest

from controller_service import Controller
from controller_service.service.checkpoint_file import write_checkpoint
from controller_service.service.checkpoints import checkpoint_name
from protocol import Link
from tests.support.processes import frozen, logged
from tests.support.service_thread import ServiceThread
from tests.support.waiting import wait_until

OVEN = {"n": 1, "m": 1, "u_min": 0, "u_max": 100, "x_max": 80, "x_scale": 2}
SAMPLE = Path(__file__).with_name("version-1.trip")


def reset(rig, plant="oven"):
    return rig.ask({"type": "reset", "plant": plant})


def test_trip_says_why_in_the_reply_the_status_and_the_log(rig, service, plant_name):
    rig.hello(plant_name, trip_ticks=2, **OVEN)
    readings, began = [70, 95, 70, 95, None, 96.5], time.time()
    replies = [rig.state(tick, [x], x_ref=[70]) for tick, x in enumerate(readings)]
    assert [r["mode"] for r in replies] == ["normal", "hold", "normal", "hold", "hold", "tripped"]
    trip = replies[-1]["trip"]
    assert [trip[key] for key in ("cause", "signal", "value", "limit")] == ["x_max", "x1", 96.5, 80]
    assert began <= trip["time"] <= time.time()
    assert "x1 = 96.5 is above x_max = 80" in replies[-1]["warning"]
    assert rig.health(plant_name)["trip"] == trip
    wait_until(lambda: any("x1 = 96.5" in str(line["why"]) for line in logged(service, "mode")))


@pytest.mark.parametrize("trip_on", [[], ["no_response"]])
def test_alarm_shows_everywhere_and_trips_only_if_asked(rig, service, plant_name, trip_on, caplog):
    settings = OVEN | {"alarm_time": 20, "trip_on": trip_on, "timeout": 30}
    with Link(service.endpoint, plant_name, **settings) as link:
        assert link.wait(30)
        while "no_response" not in link.alarms:
            link.step([20 + 0.01 * (link.tick % 3)], [60])
            assert link.tick < 5000
        assert link.mode == ("tripped" if trip_on else "normal")
        assert (link.trip and link.trip.cause) == (trip_on[0] if trip_on else None)
        assert "no_response" in rig.health(plant_name)["alarms"]
        wait_until(lambda: any(line["plant"] == plant_name for line in logged(service, "alarm")))
        if trip_on:
            assert link.step([60], [60]) == 0 and link.alarms == ("no_response",)
            reset(rig, plant_name)
            link.step([60], [60])
            assert (link.mode, link.alarms, link.trip) == ("normal", (), None)
    assert "alarm no_response" in caplog.text


def test_state_passed_over_in_a_backlog_still_trips(start_service, connect):
    service = start_service()
    rig = connect(service)
    rig.hello("oven", **OVEN), rig.state(0, [78])
    with frozen(service):
        for tick, x in enumerate([95, *[79] * 20], 1):
            rig.send(rig.message(tick, [x]))
    assert rig.receive()["trip"]["value"] == 95


def test_stored_trip_outlives_other_settings_is_shown_and_its_reset_is_saved(
    start_service, connect, tmp_path
):
    def restarted(service):
        assert service.stop() == 0
        service = start_service("--state", tmp_path)
        return service, connect(service)

    service = start_service("--state", tmp_path)
    rig = connect(service)
    rig.hello("oven", method="sw-ofu", **OVEN), rig.state(0, [95])
    service, rig = restarted(service)
    status = rig.ask({"type": "status"})
    assert status["tripped_away"] == ["oven"] and status["trips_away"]["oven"]["value"] == 95
    assert not rig.hello("oven", **OVEN | {"x_max": 200})["resumed"]
    assert rig.state(0, [20])["trip"]["limit"] == 80
    service, rig = restarted(service)
    assert reset(rig)["was_tripped"]
    service, rig = restarted(service)
    assert rig.hello("oven", **OVEN)["resumed"]
    assert rig.state(0, [20])["mode"] == "normal"


def test_inherited_trip_outlives_a_restart_without_a_state_folder(start_service, connect, tmp_path):
    endpoint = f"ipc://{tmp_path}/socket"
    service = start_service("--bind", endpoint)
    rig = connect(service)
    rig.hello("oven", **OVEN), rig.state(0, [95])
    with Link(endpoint, "oven", timeout=30, **OVEN) as link:
        assert link.wait(30)
        link.step([20], [60])
        assert service.stop() == 0
        start_service("--bind", endpoint)
        link.step([20], [60])
        assert link.answered and link.mode == "tripped" and link.trip.value == 95


def stored_by_release_0_1(folder):
    controller = Controller(**OVEN)
    controller.step([95])
    snapshot = {key: part for key, part in controller.snapshot().items() if key != "trip"}
    write_checkpoint(folder / checkpoint_name("oven"), "oven", snapshot)


def trip_file(folder):
    return (folder / checkpoint_name("oven")).with_suffix(".trip")


@pytest.mark.parametrize(
    ("store", "cause"),
    [
        (stored_by_release_0_1, "unknown"),
        (lambda folder: shutil.copy(SAMPLE, trip_file(folder)), "x_max"),
        (lambda folder: trip_file(folder).write_bytes(SAMPLE.read_bytes()[:-9]), "unknown"),
    ],
    ids=["inside a checkpoint", "version 1", "damaged"],
)
def test_trip_found_in_the_state_folder_holds_until_a_reset(connect, tmp_path, store, cause):
    (tmp_path / "state").mkdir()
    store(tmp_path / "state")
    with ServiceThread(tmp_path, keeps_state=True) as service:
        rig = connect(service)
        rig.hello("oven", method="r-ofu", **OVEN)
        assert rig.state(0, [20])["trip"]["cause"] == cause
        assert reset(rig)["was_tripped"] and rig.state(1, [20])["mode"] == "normal"
    assert json.loads(trip_file(tmp_path / "state").read_text())["trip"] is None


@pytest.mark.parametrize("session", [None, "token"])
@pytest.mark.parametrize(("last", "first"), [(2**31 - 1, -(2**31)), (255, 0), (90, 0)])
def test_rig_whose_ticks_wrap_is_told_to_say_hello(rig, plant_name, last, first, session):
    rig.hello(plant_name, session=session), rig.state(last, [0, 0])
    codes = [rig.state(first + k, [0, 0])["code"] for k in range(20)]
    assert (codes[0], codes[-1]) == ("stale_tick", "unknown_loop")
    assert rig.health(plant_name)["mode"] == "silent"
    rig.hello(plant_name, session=session)
    assert rig.state(first + 20, [0, 0])["mode"] == "normal"
