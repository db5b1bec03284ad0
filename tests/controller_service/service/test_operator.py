"""An operator steers a heater that runs through a real Link and service."""

import json
import math
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from controller_service import Controller
from controller_service.service.checkpoints import checkpoint_name
from ofuctl.cli.main import build_app
from ofuctl.recordings.reader import Recording
from ofuctl.replay.confirm import replay
from protocol import Link
from protocol.errors import InputError
from protocol.keys import write_keys
from protocol.operator import Operator
from protocol.subscriber import Subscriber
from tests.ofuctl.recordings.runs import files
from tests.support.processes import logged
from tests.support.service_thread import ServiceThread
from tests.support.waiting import wait_until

HEATER = {"n": 1, "m": 1, "u_min": 0, "u_max": 100, "x_max": 90, "x_scale": 2}
LABELS = {"x_names": ["oven"], "x_units": ["°C"], "u_names": ["heater"], "u_units": ["%"]}


class Heater:
    """It settles at 20 + 0.8 u."""

    def __init__(self, endpoint, plant, **settings):
        self.link, self.x = Link(endpoint, plant, timeout=30, **HEATER | settings), 20.0
        assert self.link.wait(30)

    def run(self, ticks=1):
        inputs = []
        for _ in range(ticks):
            inputs.append(self.link.step([self.x], [40.0]).item())
            self.x += 0.05 * (20 - self.x) + 0.04 * inputs[-1]
        return inputs

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.link.close()


@pytest.fixture
def operator(service):
    return Operator(service.endpoint, timeout=30, source="the test")


@pytest.fixture
def heater(service, plant_name):
    with Heater(service.endpoint, plant_name, dt=1000, **LABELS) as heater:
        yield heater


@pytest.fixture
def cli(service):
    app = build_app()
    return lambda *words: CliRunner().invoke(app, [*map(str, words), "--connect", service.endpoint])


def status_of(operator, plant):
    return next(loop for loop in operator.status()["loops"] if loop["plant"] == plant)


def test_the_commands_steer_it_and_status_shows_it(heater, plant_name, cli, service):
    heater.run(300)
    assert "set-point 55 °C" in cli("set", plant_name, "--x-ref", 55).stdout
    heater.run(200)
    assert heater.x == pytest.approx(55, abs=0.3) and heater.link.x_ref == [55]
    [last] = heater.run()
    cli("set", plant_name, "--manual", "hold")
    assert heater.run(3) == [last] * 3 and heater.link.mode == "manual"
    cli("set", plant_name, "--manual", 25, "--release")
    assert heater.run(300) == [25] * 300
    row = cli("status", plant_name).stdout.splitlines()[1].split()
    assert " ".join(row[1:]) == "oven 40 °C 40 °C heater 25 % manual -"
    cli("set", plant_name, "--auto")
    assert heater.run(5) == pytest.approx([25] * 5, abs=3) and heater.link.mode == "normal"

    assert cli("status", plant_name, "--check").exit_code == 0
    assert json.loads(cli("stop", plant_name, "--json").stdout)["was_tripped"] is False
    assert heater.run(2) == [0, 0] and heater.link.trip.cause == "stop"
    assert cli("status", plant_name, "--check").exit_code == 1
    cli("reset", plant_name)
    heater.run()
    assert heater.link.mode == "normal"
    entry = wait_until(lambda: [k for k in logged(service, "stop") if k["plant"] == plant_name])[0]
    assert entry["source"].endswith("through ofuctl stop (127.0.0.1)")


def test_manual_trips_on_the_box_and_the_trip_has_its_name_and_unit(heater, plant_name, operator):
    operator.set(plant_name, manual=100)
    assert heater.run(100)[-1] == 0
    assert "oven = 90.2" in heater.link.warning and "x_max = 90 °C" in heater.link.warning
    assert status_of(operator, plant_name)["trip"]["signal"] == "oven"


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"manual": 101}, "heater = 101 % is above u_max = 100 %"),
        ({"manual": 60, "u_max": 50}, "above u_max = 50 %"),
        ({"x_ref": 95}, "oven = 95 °C is above x_max = 90 °C"),
        ({"x_ref": [40, 5]}, "must hold 1 number, not 2"),
        ({"x_ref": math.nan}, "finite"),
        ({"x_ref": 30, "release": True}, "contradict"),
        ({"profile": {"time": [0, 9], "x_ref": [30, 91]}}, "above x_max"),
        ({"u_max": 120}, "u_max = 120 would widen a limit: the rig has u_max = 100$"),
        ({"u_min": 20}, "u_safe"),
        ({"u_safe": 20}, "cannot change"),
        ({"u_start": 20}, "cannot change"),
        ({"max_sensitivity": 1}, "max_sensitivity.*1.1"),
        ({"max_sensitivty": 2}, "did you mean 'max_sensitivity'"),
        ({"umax": 50}, "did you mean 'u_max'"),
        ({"R": -1}, "positive definite"),
    ],
)
def test_a_wrong_value_is_refused_whole(heater, plant_name, operator, wrong, cause):
    before = status_of(operator, plant_name)["operator"]
    with pytest.raises(InputError, match=cause):
        operator.set(plant_name, freeze=True, **wrong)
    assert status_of(operator, plant_name)["operator"] == before and not before["frozen"]


def test_no_nonsense_in_an_order_or_a_rigs_copy_fails_inside(rig, plant_name):
    draws, codes = random.Random(0), set()
    odd = [True, 0, -1.5, 30, math.inf, "x", b"true", [], [None], [[1]], [1, 2], {"a": 1}, None]
    names = ["R", "u_max", "x_min", "trip_on", "trip_on_safe", "x_names", "hold_ticks", "model"]

    def nonsense():
        parts = {key: draws.choice(odd) for key in ("x_ref", "manual", "freeze", "source")}
        parts["profile"] = {key: draws.choice(odd) for key in ("time", "x_ref", "names")}
        return parts | {"settings": draws.choice([*odd, *({k: draws.choice(odd)} for k in names)])}

    rig.hello(plant_name, **HEATER)
    copy = nonsense() | {"settings": {}, "manual": "x"}
    assert rig.state(0, 20, orders=copy)["mode"] == "normal"
    for tick in range(1, 300):
        order = dict(draws.sample(sorted(nonsense().items()), draws.choice([1, 1, 2])))
        codes.add(rig.ask({"type": "set", "plant": plant_name} | order).get("code"))
        assert 0 <= rig.state(tick, 20)["u"][0] <= 100
    assert codes == {None, "bad_message", "bad_settings"}
    assert json.dumps(rig.health(plant_name)["operator"])


def test_a_mistyped_plant_is_not_taken_for_stopped(heater, plant_name, operator):
    with pytest.raises(InputError, match="did you mean"):
        operator.stop(plant_name + "x")


def test_live_limits_keep_the_model_and_reach_the_link(heater, plant_name, operator, cli):
    heater.run(300)
    cli("set", plant_name, "u_max=15", "x_max=50", "R=1e-4")
    assert max(heater.run(100)) == 15 and heater.link.settings.u_max == [15]
    assert status_of(operator, plant_name)["response"]["gain"] == [[pytest.approx(0.8, rel=0.05)]]
    cli("set", plant_name, "u_max=")
    assert max(heater.run(5)) > 15
    counters = heater.link.counters
    assert (counters.missed, counters.errors, counters.reconnects) == (0, 0, 0)


def test_u_start_and_u_probe_do_not_keep_a_range_from_narrowing(start_service, config_file):
    endpoint = start_service(str(config_file("[defaults]\nu_max = 50"))).endpoint
    with Heater(endpoint, "oven", u_start=60, u_probe=70, u_step=5) as heater:
        assert heater.link.applied == heater.link.settings.u_probe == [50]
        heater.run()
        Operator(endpoint, timeout=30).set("oven", u_max=15)
        assert max(heater.run(5)) <= 15 and heater.link.settings.u_max == [15]


def test_manual_hold_before_the_first_tick_keeps_u_start(service, plant_name, operator):
    with Heater(service.endpoint, plant_name, u_start=60) as heater:
        operator.set(plant_name, manual=True)
        assert heater.run(2) == [60, 60]


def test_a_restart_keeps_max_sensitivity_and_goes_on_from_the_last_input(start_service, tmp_path):
    keeping = ["--state", tmp_path / "state", "--record", tmp_path / "runs"]
    first = start_service(*keeping)
    operator = Operator(first.endpoint, timeout=30)
    with Heater(first.endpoint, "oven", u_start=70, du_max=5) as heater:
        assert heater.run() == [pytest.approx(70, abs=5)]
        heater.run(50)
        words = ["set", "oven", "max_sensitivity=1.3", "--connect", first.endpoint]
        assert CliRunner().invoke(build_app(), words).exit_code == 0
        last = heater.run(250)[-1]
        assert last < 50 and first.stop() == 0
        second = start_service(*keeping, "--bind", first.endpoint)
        wait_until(lambda: heater.run() and heater.link.answered)
        assert status_of(operator, "oven")["u"] == [pytest.approx(last, abs=5)]
        assert heater.link.resumed and heater.link.settings.max_sensitivity == 1.3
    assert second.stop() == 0
    recordings = list(map(Recording, files(tmp_path / "runs")))
    assert [replay(each).failure for each in recordings] == [None, None]
    assert [each.last_settings.max_sensitivity for each in recordings] == [1.3, 1.3]


def test_a_box_that_was_widened_again_does_not_trip_the_link_anew(heater, plant_name, operator):
    heater.run()
    assert "will trip" in operator.set(plant_name, x_max=10)["warnings"][0]
    heater.run(2)
    assert heater.link.mode == "tripped"
    operator.set(plant_name, x_max=None)
    operator.reset(plant_name)
    heater.run(2)
    assert heater.link.mode == "normal"


def test_a_box_that_shuts_out_the_operators_set_point_says_so(heater, plant_name, operator):
    def warnings(**wishes):
        return " ".join(operator.set(plant_name, **wishes)["warnings"])

    operator.set(plant_name, x_ref=45)
    assert "set-point: oven = 45 °C is above x_max = 42 °C" in warnings(x_max=42)
    assert "x_max" not in warnings(x_max=46) + warnings(x_max=41, release=True)
    operator.set(plant_name, x_max=None, profile={"time": [0, 1000, 9000], "x_ref": [80, 30, 50]})
    heater.run(2)
    assert "x_max" not in warnings(x_max=60), "the row of 80 has passed"
    assert "profile: oven = 50 °C is above x_max = 45 °C" in warnings(x_max=45)


def test_a_rig_that_returns_with_a_narrower_box_hears_of_the_set_point(rig, plant_name, operator):
    rig.hello(plant_name, **HEATER)
    operator.set(plant_name, x_ref=80)
    rig.bye()
    welcome = rig.hello(plant_name, **HEATER | {"x_max": 70})
    assert "set-point: x1 = 80 is above x_max = 70" in " ".join(welcome["warnings"])


@pytest.mark.parametrize("method", ["auto", "r-ofu", "sw-ofu"])
def test_freezing_and_forgetting(service, plant_name, operator, method):
    def gain():
        return (status_of(operator, plant_name)["response"] or {}).get("gain")

    with Heater(service.endpoint, plant_name, method=method, offset=True, x_max=None) as heater:
        heater.run(150)
        operator.set(plant_name, freeze=True)
        frozen = gain()
        for x in np.random.default_rng(0).normal(40, 0.5, 60):
            heater.link.step([x], [40])
        operator.set(plant_name, learn=True)
        assert frozen is not None and gain() == frozen
        operator.set(plant_name, forget=True)
        assert gain() is None


def test_a_profile_counts_the_loops_ticks_and_waits_in_manual(heater, plant_name, operator):
    def set_points(ticks):
        return [heater.run() and heater.link.x_ref.item() for _ in range(ticks)]

    operator.set(plant_name, profile={"time": [0, 4000, 6000, 6000], "x_ref": [20, 40, 40, 25]})
    assert set_points(2) == [20, 25]
    operator.set(plant_name, manual=True)
    assert set_points(2) == [30, 30]
    operator.set(plant_name, auto=True)
    assert set_points(1) == [30]
    heater.link.skip(1)
    assert set_points(5) == [40, 40, 25, 25, 25]


@pytest.mark.parametrize("through", ["profile", "link"])
def test_what_lies_ahead_and_the_loads_reach_the_controller(tmp_path, through, monkeypatch):
    seen, step = [], Controller.step

    def spy(controller, *arguments, **keywords):
        seen.append(keywords)
        return step(controller, *arguments, **keywords)

    monkeypatch.setattr(Controller, "step", spy)
    with ServiceThread(tmp_path) as service, Heater(service.endpoint, "oven", d_scale=[5]) as rig:
        if through == "profile":
            Operator(service.endpoint).set("oven", profile={"time": [0, 2], "x_ref": [30, 32]})
        rig.link.step(20, 30, d=[7], x_ref_ahead=[31, 32] if through == "link" else [80])
        assert seen[0]["d"] == [7] and seen[0]["x_ref_ahead"][:2].tolist() == [[31], [32]]
        for wrong in ({"d": [1, 2]}, {"x_ref_ahead": [[1, 2]]}, {"x_ref_ahead": np.zeros(4097)}):
            with pytest.raises(InputError):
                rig.link.step(20, 30, **wrong)
        assert rig.link.tick == 0


def test_a_rig_that_knows_of_no_operator_obeys_in_modes_that_it_knows(rig, plant_name, operator):
    rig.hello(plant_name, n=1, u_min=0, u_max=100, model={"A": 0.9, "B": 0.1})
    assert rig.state(0, 20, law=True)["law"]
    operator.set(plant_name, manual=33, u_max=50)
    reply = rig.state(1, 20)
    assert (reply["u"], reply["mode"], reply["manual"]) == ([33], "normal", True)
    assert reply["law"] is None and "orders" not in reply
    assert status_of(operator, plant_name)["mode"] == "manual"


def test_actions_and_manual_reach_the_telemetry(service, heater, plant_name, operator):
    def next_of(kind):
        message = feed.receive(0.1) or {}
        return (
            message if (message.get("type"), message.get("plant")) == (kind, plant_name) else None
        )

    with Subscriber(service.endpoint) as feed:
        wait_until(lambda: next_of("loop"))
        operator.set(plant_name, manual=5)
        action = wait_until(lambda: next_of("action"))
        heater.run(2)
        assert wait_until(lambda: next_of("ticks"))["mode"][0] == "manual"
    assert (action["text"], action["source"]) == ("manual at 5 %", "the test (127.0.0.1)")


def test_orders_and_a_stop_outlive_a_kill_and_cannot_widen_the_file(start_service, config_file):
    config = config_file('[service]\nstate = "state"\n[plants.oven]\nu_max = 70\ntrip_ticks = 2\n')
    first = start_service(config)
    operator = Operator(first.endpoint, timeout=30)
    with Heater(first.endpoint, "oven") as heater:
        heater.run(3)
        for wider in ({"u_max": 80}, {"u_max": math.inf}, {"trip_ticks": 3}):
            with pytest.raises(InputError, match="the service's file has"):
                operator.set("oven", **wider)
        operator.set("oven", x_ref=33, manual=50, freeze=True, u_max=60)
    assert "not connected" in operator.stop("oven")["warnings"][0]
    first.kill()

    second = start_service(config)
    operator = Operator(second.endpoint, timeout=30)
    with Heater(second.endpoint, "oven", u_max=45) as heater:
        assert heater.run(2) == [0, 0] and heater.link.trip.cause == "stop"
        assert operator.reset("oven")["operator"]["frozen"]
        assert heater.run() == [45] and heater.link.mode == "manual" and heater.link.x_ref == [33]


@pytest.mark.parametrize("damaged", [False, True])
def test_an_orders_file_of_version_1_is_obeyed_and_a_damaged_one_trips(tmp_path, damaged):
    path = (tmp_path / "state" / checkpoint_name("oven")).with_suffix(".orders")
    path.parent.mkdir()
    shutil.copy(Path(__file__).with_name("version-1.orders"), path)
    if damaged:
        path.write_bytes(path.read_bytes()[:-20])
    with ServiceThread(tmp_path, True) as service, Heater(service.endpoint, "oven") as heater:
        assert heater.run() == [0 if damaged else 12.5]
        assert heater.link.mode == ("tripped" if damaged else "manual")
        assert heater.link.x_ref == [40 if damaged else 35]


def test_operators_and_rigs_keep_to_their_own_keys(start_service, tmp_path):
    server, secret, _ = write_keys(tmp_path / "server")
    rig, ann = (
        {"server_key": server, "client_key": write_keys(tmp_path / name)[1]}
        for name in ("rigs/bench", "operators/ann")
    )
    folders = "--allow", tmp_path / "rigs", "--operators", tmp_path / "operators"
    endpoint = start_service("--key", secret, *folders).endpoint
    with Heater(endpoint, "oven", **rig) as heater:
        as_rig = Operator(endpoint, timeout=30, **rig)
        for act in (as_rig.stop, as_rig.reset, lambda plant: as_rig.set(plant, manual=9)):
            with pytest.raises(InputError, match="needs an operator's key"):
                act("oven")
        with pytest.raises(InputError, match="not a rig's"):
            Heater(endpoint, "oven", **ann)
        Operator(endpoint, timeout=30, **ann).set("oven", manual=4)
        assert heater.run() == [4]
        assert as_rig.status()["actions"][0]["source"].endswith("(key ann, 127.0.0.1)")
