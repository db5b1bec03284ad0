"""Wire version 1, spoken by hand to a real service. A local Controller gives the right inputs."""

import math

import msgpack
import numpy as np
import pytest
import zmq

from controller_service import Controller
from protocol import Link
from tests.support.unstable import SETTINGS, UnstablePlant

X = np.random.default_rng(1).normal(size=(12, 2)).tolist()
METHOD = {"method": "sw-ofu"}


def twin(**settings):
    return Controller(**{"n": 2, "m": 1} | METHOD | settings)


@pytest.mark.parametrize("as_json", [False, True])
@pytest.mark.parametrize("kind", [zmq.DEALER, zmq.REQ])
def test_whole_conversation(connect, service, plant_name, kind, as_json):
    rig, local = connect(service, kind=kind, as_json=as_json), twin(u_max=3)
    welcome = rig.hello(plant_name, u_max=3, **METHOD)
    assert (welcome["type"], welcome["version"], welcome["resumed"]) == ("welcome", 1, False)
    assert welcome["settings"] == local.settings.as_dict()
    for tick, x in enumerate(X):
        reply = rig.state(tick, x, x_ref=[0.5, 0], colour="unknown keys are ignored")
        assert reply["u"] == local.step(x, [0.5, 0]).tolist() and type(reply["u"][0]) is float
        assert (reply["type"], reply["tick"], reply["mode"]) == ("control", tick, "normal")
        assert reply["compute_us"] > 0 and "law" not in reply
    assert rig.health(plant_name)["ticks"] == len(X)
    assert rig.bye() == {"type": "bye"}
    assert rig.health(plant_name) is None
    assert rig.state(99, X[0])["code"] == "unknown_loop"


def test_req_socket_that_correlates_its_replies(service):
    with zmq.Context.instance().socket(zmq.REQ) as socket:
        socket.req_correlate = socket.req_relaxed = 1
        socket.connect(service.endpoint)
        socket.send_json({"type": "status"})
        assert socket.recv_json()["type"] == "status"


@pytest.mark.parametrize("method", ["auto", "r-ofu", "sw-ofu"])
def test_link_changes_no_bit_of_the_controllers_input(service, plant_name, method):
    settings = SETTINGS | {"method": method, "du_max": 0.4}
    with Link(service.endpoint, plant_name, timeout=30, **settings) as link:
        remote = UnstablePlant().run(link.step, 200)
    assert np.array_equal(remote, UnstablePlant().run(Controller(**settings).step, 200))


def test_integers_and_single_floats_give_the_same_input(rig, plant_name):
    rig.hello(plant_name, n=2.0, m=[1], **METHOD)
    local = twin()
    for tick, x in enumerate([[1, 0.5], [2, -3], [0.25, 1.0], [-1, 0.125]]):
        frame = msgpack.packb(rig.message(tick, x), use_single_float=tick > 0)
        assert rig.ask(frame)["u"] == local.step(np.array(x, float)).tolist()


def test_bare_numbers_and_one_element_lists_are_understood(rig, plant_name):
    rig.hello(plant_name, n=1, version=[1.0], **METHOD)
    local = twin(n=1)
    for tick, number in (([5], 5), (6.0, 6), ([7.0], 7)):
        reply = rig.state(tick, 3, x_ref=1, u_applied=0.5, episode=[0])
        assert (reply["tick"], reply["u"]) == (number, local.step([3.0], [1.0], [0.5]).tolist())


def test_repeated_skipped_and_older_ticks(rig, plant_name):
    rig.hello(plant_name, **METHOD)
    local = twin()
    for tick in range(8):
        answer = rig.state(tick, X[tick])
        local.step(X[tick])
    assert rig.state(7, X[8]) == answer
    local.skip()
    assert rig.state(9, X[9])["u"] == local.step(X[9]).tolist()
    stale = rig.state(4, X[4])
    assert (stale["code"], stale["tick"]) == ("stale_tick", 4)
    assert rig.state(10, X[10])["u"] == local.step(X[10]).tolist()


def test_new_episode_restarts_the_ticks_and_a_straggler_does_not(rig, plant_name):
    rig.hello(plant_name, **METHOD)
    local = twin()
    for episode in (3, 4):
        for tick in range(6):
            assert rig.state(tick, X[tick], episode=episode)["u"] == local.step(X[tick]).tolist()
        local.start_episode()
    assert rig.state(5, X[5], episode=3)["code"] == "stale_tick"


@pytest.mark.parametrize("x", [[math.nan, 0], [0, -math.inf], [None, 1], None])
def test_unusable_reading_gets_a_finite_input_and_teaches_nothing(rig, plant_name, x):
    rig.hello(plant_name, u_min=-1, u_max=1, **METHOD)
    local = twin(u_min=-1, u_max=1)
    for tick in range(6):
        rig.state(tick, X[tick])
        local.step(X[tick])
    reply, model = rig.state(6, x), local.model
    assert abs(reply["u"][0]) <= 1 and reply["warning"] and reply["mode"] != "normal"
    local.step(x)
    assert np.array_equal(local.model.A, model.A)
    reply = rig.state(7, X[7])
    assert (reply["mode"], reply["u"]) == ("normal", local.step(X[7]).tolist())


def test_broken_frames_get_an_error_and_other_loops_notice_nothing(
    connect, service, rig, plant_name
):
    rig.hello(plant_name, **METHOD)
    local, other = twin(), connect(service)
    good = msgpack.packb(rig.message(100, X[0]))
    frames = [good[:-3], good + b"\0", b"", msgpack.packb([1]), b"\x05", b"\xc1", b"\x80"]
    for tick, frame in enumerate(frames):
        assert other.ask(frame)["code"] == "bad_message"
        assert rig.state(tick, X[tick])["u"] == local.step(X[tick]).tolist()
    other.socket.send_multipart([good, good])
    assert other.receive()["code"] == "bad_message"
    assert other.ask(b"\x81" + bytes(2 << 20))["code"] == "over_limit"
    assert connect(service, as_json=True).ask(b'{"type": "sta')["code"] == "bad_message"


@pytest.mark.parametrize(
    "wrong",
    [{"x": [1]}, {"x": ["a", 1]}, {"x_ref": [1, 2, 3]}, {"u_applied": "1"}, {"episode": 0.5}],
)
def test_malformed_state_names_its_field_and_uses_up_no_tick(rig, plant_name, wrong):
    rig.hello(plant_name)
    reply = rig.ask(rig.message(1000, X[0]) | wrong)
    assert (reply["code"], reply["tick"]) == ("bad_message", 1000)
    assert reply["message"].startswith(next(iter(wrong)))
    assert rig.state(0, X[0])["type"] == "control"


@pytest.mark.parametrize(
    ("settings", "code", "named"),
    [
        ({"version": 2}, "bad_version", "version"),
        ({"version": None}, "bad_version", "version"),
        ({"windwo": 3}, "bad_settings", "'window'"),
        ({"Q": [[1, 0], [0, -1]]}, "bad_settings", "Q"),
        ({"R": 0}, "bad_settings", "R"),
        ({"x_scale": [1, 2, 3]}, "bad_settings", "x_scale"),
        ({"u_min": 1, "u_max": -1}, "bad_settings", "u_min"),
        ({"n": 10**6}, "over_limit", "n"),
        ({"window": 10**9}, "over_limit", "window"),
    ],
)
def test_refused_hello_names_the_cause_and_leaves_the_running_loop(
    rig, plant_name, settings, code, named
):
    rig.hello(plant_name)
    reply = rig.hello(plant_name, **settings)
    assert reply["code"] == code and named in reply["message"]
    assert rig.state(0, X[0])["type"] == "control"


def test_largest_stated_shape_and_window_are_served(rig, plant_name):
    rig.hello(plant_name, n=64, m=32, window=100_000, candidates=1, depth=2, **METHOD)
    assert len(rig.state(0, [0.1] * 64)["u"]) == 32
    rig.bye()


def test_second_hello_takes_over_with_what_was_learned(connect, service, rig, plant_name):
    rig.hello(plant_name, **METHOD)
    local, second = twin(), connect(service)
    for tick in range(10):
        rig.state(tick, X[tick])
        local.step(X[tick])
    assert second.hello(plant_name, **METHOD)["resumed"]
    assert rig.state(10, X[10])["code"] == rig.bye()["code"] == "superseded"
    local.resume(local.snapshot())
    assert second.state(0, X[10])["u"] == local.step(X[10]).tolist()
    assert not rig.hello(plant_name, n=3)["resumed"]


def test_repeated_hello_of_one_session_is_no_takeover(rig, plant_name):
    first = rig.hello(plant_name, session="a")
    assert rig.hello(plant_name, session="a") == first
    assert rig.hello(plant_name, session="b")["loop"] != first["loop"]
    assert rig.hello(plant_name, session="a")["code"] == "superseded"


def test_law_is_sent_on_request(rig, plant_name):
    rig.hello(plant_name, **METHOD)
    local, plant = twin(), UnstablePlant()
    for tick in range(60):
        reply = rig.state(tick, plant.x.tolist(), law=True)
        plant.advance(local.step(plant.x))
    assert reply["law"]["gain"] == local.law.gain.tolist()
    assert reply["law"]["bias"] == local.law.bias.tolist()
