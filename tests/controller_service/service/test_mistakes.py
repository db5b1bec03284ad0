"""Slips and absences that used to pass without a word."""

import pytest

from controller_service.service.config import Config
from protocol import Link
from protocol.errors import SettingsError
from tests.support.processes import logged
from tests.support.waiting import wait_until

FILE = "[plants.Oven]\nx_max = 80\n"


def test_near_miss_of_a_listed_plant_is_named_to_both_sides(
    start_service, config_file, connect, caplog
):
    service = start_service(config_file(FILE))
    with Link(service.endpoint, "oven", n=1, m=1, timeout=30) as link:
        assert link.wait(30)
        assert "one for 'Oven'" in connect(service).ask({"type": "status"})["warnings"][0]
    assert "one for 'Oven'" in caplog.text
    wait_until(lambda: logged(service, "plant_not_listed"))
    assert "warnings" not in connect(service).hello("tank")


def test_only_listed_plants_are_admitted_if_the_file_says_so(config_file):
    config = Config.load(config_file("[service]\nlisted_only = true\n" + FILE), {})
    assert config.doubt_name("Oven") is None
    with pytest.raises(SettingsError, match=r"one for 'Oven'.*only listed"):
        config.doubt_name("oven")
    with pytest.raises(SettingsError, match="no section for 'tank'"):
        config.doubt_name("tank")


def test_rig_cannot_weaken_the_trips_of_the_file(config_file):
    config = Config.load(config_file("[defaults]\ntrip_on = ['diverging']\ntrip_ticks = 2"), {})
    settings = config.settings_for("a", {"n": 1, "m": 1, "trip_on": "no_response", "trip_ticks": 9})
    assert (settings.trip_on, settings.trip_ticks) == (("no_response", "diverging"), 2)


@pytest.mark.parametrize(
    ("key", "meant"), [("xref", "x_ref"), ("X_REF", "x_ref"), ("u_aplied", "u_applied")]
)
def test_slip_in_a_key_of_a_state_is_named(rig, plant_name, key, meant):
    rig.hello(plant_name, n=1)
    assert "warning" not in rig.state(0, [0], note="mine", u=[1])
    assert f"did you mean {meant!r}" in rig.state(1, [0], **{key: [1]})["warning"]
    assert meant in rig.health(plant_name)["warning"]


def test_status_is_normal_only_while_the_loop_is_controlled(rig, plant_name):
    rig.hello(plant_name, dt=0.01)
    assert rig.health(plant_name)["mode"] != "normal"
    rig.state(0, [0, 0])
    wait_until(lambda: rig.health(plant_name)["mode"] == "silent")
    rig.hello(plant_name, dt=100)
    for tick in range(10):
        rig.state(tick, [0, 0], missed=tick)
    assert rig.health(plant_name)["mode"] == "fallback"
    rig.state(10, [0, 0])
    assert rig.health(plant_name)["mode"] == "normal"


def test_link_without_a_service_says_so_once(tmp_path, caplog):
    with Link(f"ipc://{tmp_path}/nobody", "oven", n=1, m=1, timeout=0.001) as link:
        for _ in range(5):
            link.step([0])
    assert caplog.messages == ["plant 'oven': mode safe: no reply from the controller in time"]
