"""Backlogs, heavy neighbours and limits."""

import time

import psutil
import pytest

from protocol import Link
from tests.support.processes import frozen
from tests.support.waiting import wait_until

HEAVY = {"n": 24, "m": 8, "method": "sw-ofu", "candidates": 2000}
MEDIUM = {"n": 12, "m": 4, "method": "sw-ofu", "candidates": 200}


def answered_up_to(rig, last):
    ticks = []
    while last not in ticks:
        ticks.append(rig.receive()["tick"])
    return ticks


def test_bursts_of_two_plants_each_get_their_own_newest_answer(start_service, connect):
    service = start_service()
    rigs = {name: connect(service) for name in ("a", "b")}
    rigs["a"].hello("a", u_min=1, u_max=2)
    rigs["b"].hello("b", u_min=-2, u_max=-1)
    with frozen(service):
        for tick in range(40):
            for rig in rigs.values():
                rig.send(rig.message(tick, [1, 1]))
        wait_until(lambda: unread_bytes(service) >= 2 * 40 * 40)
    for name, sign in (("a", 1), ("b", -1)):
        replies = [rigs[name].receive()]
        while replies[-1]["tick"] != 39:
            replies.append(rigs[name].receive())
        assert len(replies) <= 2 and sign * replies[-1]["u"][0] >= 1
        assert rigs[name].health(name)["drops"] == 40 - len(replies)


def unread_bytes(service):
    """What waits in the kernel for the service's control port."""
    port = f":{int(service.endpoint.rpartition(':')[2]):04X}"
    with open("/proc/net/tcp") as table:
        rows = [line.split() for line in table]
    return sum(int(row[4].split(":")[1], 16) for row in rows if row[1].endswith(port))


def test_states_twice_as_fast_as_they_are_served_do_not_queue(rig, plant_name):
    rig.hello(plant_name, **MEDIUM)
    sent, ages = 0, []
    for _ in range(40):
        for _ in range(2):
            rig.send(rig.message(sent, [0.1] * 12))
            sent += 1
        ages.append(sent - 1 - rig.receive()["tick"])
        while rig.socket.poll(0):
            ages[-1] = sent - 1 - rig.receive()["tick"]
    if ages[-1]:
        answered_up_to(rig, sent - 1)
    health = rig.health(plant_name)
    # A queue would be 40 ticks old by the end.
    assert max(ages) <= 8
    assert health["drops"] > 10 and health["drops"] + health["ticks"] == sent


def test_heavy_loop_does_not_hold_up_a_fast_one(connect, service, rig, plant_name):
    heavy = connect(service)
    rig.hello(plant_name, dt=0.001, method="sw-ofu")
    heavy.hello(plant_name + "-heavy", **HEAVY)
    heavy.send(heavy.message(0, [0.1] * 24))
    served_meanwhile = 0
    while not heavy.socket.poll(0):
        rig.state(served_meanwhile, [0.1, 0])
        served_meanwhile += 1
    assert heavy.receive()["type"] == "control"
    assert served_meanwhile > 20
    rig.bye(), heavy.bye()


def test_takeover_during_a_heavy_tick_lets_it_finish(connect, service, rig, plant_name):
    rig.hello(plant_name, **HEAVY)
    rig.send(rig.message(0, [0.1] * 24))
    assert rig.health(plant_name)["ticks"] == 0
    assert connect(service).hello(plant_name)["type"] == "welcome"
    assert rig.receive()["type"] == "control"
    assert rig.state(1, [0.1] * 24)["code"] == "superseded"


def test_heavy_loop_that_misses_a_sample_stays_on_its_own_thread(rig, plant_name):
    """The light state is sent second, and answered first."""
    light, heavy = rig.hello(plant_name, dt=0.01)["loop"], rig.hello("heavy", **HEAVY)["loop"]
    rig.state(0, None), rig.state(1, None)
    for tick in (2, 3):
        rig.send(rig.message(tick, [0.1] * 24, loop=heavy))
        assert rig.health("heavy")["ticks"] == tick
        rig.send(rig.message(tick, [0.1, 0], loop=light))
        assert [len(rig.receive()["u"]) for _ in range(2)] == [1, HEAVY["m"]]
    rig.bye()


@pytest.mark.parametrize("leaving", ["bye", "takeover"])
def test_long_tick_is_bounded_and_holds_up_no_hello(start_service, connect, tmp_path, leaving):
    service = start_service("--state", tmp_path)
    heavy, successor, other = (connect(service) for _ in range(3))
    largest = {"n": 64, "m": 32, "method": "r-ofu", "candidates": 10_000, "depth": 100}
    assert heavy.hello("heavy", **largest)["settings"]["budget"] == 2
    heavy.send(heavy.message(0, [0.1] * 64))
    assert heavy.health("heavy")["ticks"] == 0
    if leaving == "bye":
        assert heavy.bye()["type"] == "bye"
    successor.send({"type": "hello", "version": 1, "plant": "heavy"} | largest)
    successor.ask({"type": "status"})
    assert other.hello("other")["type"] == "welcome"
    assert not successor.socket.poll(0)
    assert successor.receive()["resumed"]


def test_status_says_when_one_core_cannot_serve_all(rig, plant_name):
    rig.hello(plant_name, dt=1e-4, budget=1, **MEDIUM)
    ticks = iter(range(10**6))

    def overloaded():
        rig.state(next(ticks), [0.1] * 12)
        status = rig.ask({"type": "status"})
        return status["overloaded"] and status

    assert "one core cannot serve" in wait_until(overloaded)["warnings"][0]
    assert rig.health(plant_name)["misses"] > 0
    rig.bye()
    wait_until(lambda: not rig.ask({"type": "status"})["overloaded"])


def test_256_loops_are_served_and_the_next_is_refused(start_service, connect):
    rig = connect(start_service())
    loops = [rig.hello(f"plant {number}")["loop"] for number in range(256)]
    refusal = rig.hello("one more")
    assert refusal["code"] == "over_limit" and "256 loops" in refusal["message"]
    for rig.loop in loops:
        assert rig.state(0, [1, 0])["type"] == "control"
    assert rig.hello("plant 7")["resumed"]


def test_memory_is_capped_and_abandoned_loops_expire(start_service, connect, config_file):
    rig = connect(start_service(config_file("[service]\nmax_memory_mb = 20\nexpire_s = 0.5")))
    refusal = rig.hello("large", method="sw-ofu", window=10**6)
    assert refusal["code"] == "over_limit" and "20 MB" in refusal["message"]
    assert rig.hello("abandoned")["type"] == "welcome"
    wait_until(lambda: rig.health("abandoned") is None)
    assert rig.state(0, [0, 0])["code"] == "unknown_loop"


def test_one_core_at_most_and_almost_none_when_idle(start_service, monkeypatch):
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(variable, raising=False)
    service = start_service()
    process = psutil.Process(service.pid)

    def cores_used(work):
        before, began = sum(process.cpu_times()[:2]), time.monotonic()
        while time.monotonic() - began < 1:
            work()
        return (sum(process.cpu_times()[:2]) - before) / (time.monotonic() - began)

    with Link(service.endpoint, "busy", n=32, m=8, method="sw-ofu") as link:
        assert cores_used(lambda: link.step([0.1] * 32)) < 1.1
        assert cores_used(lambda: time.sleep(1)) < 0.05
