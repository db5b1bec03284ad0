"""More loops than the core can serve: less search, equal turns, and an exact replay."""

import os
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
import zmq

from controller_service import Controller
from controller_service.budget import Pacer
from controller_service.service import courtesy
from controller_service.service.cork import Cork
from controller_service.service.shedding import Shedding
from tests.support.service_thread import ServiceThread
from tests.support.unstable import SETTINGS, UnstablePlant
from tests.support.waiting import wait_until


def test_search_is_shed_while_pressed_and_tried_again_ever_less_often():
    shedding, tried = Shedding(), []
    for tenth in range(600):
        if shedding.stride < 4:
            tried.append(tenth)
        shedding.review(tenth / 10, load=1.0 if shedding.stride < 4 else 0.6)
    assert shedding.stride == 4 and 4 < len(tried) < 10
    assert (np.diff(tried, 2) > 0).all()
    for second in range(60, 260):
        shedding.review(second, load=0.1)
    assert shedding.stride == 1


@pytest.mark.parametrize(("served", "waiting", "stride"), [(4, 4, 1), (640, 30, 1), (640, 99, 2)])
def test_only_many_waiting_ticks_cost_any_search(served, waiting, stride):
    shedding = Shedding()
    shedding.served, shedding.kept_waiting = served, waiting
    shedding.review(0.0, load=0.3)
    assert shedding.stride == stride


@pytest.mark.parametrize("method", ["auto", "sw-ofu"])
def test_shed_ticks_still_control_give_a_law_and_replay_exactly(method):
    settings = SETTINGS | {"method": method, "budget": 100.0}
    live, again, plant = Controller(**settings), Controller(**settings), UnstablePlant()
    for tick in range(400):
        if tick % 8:
            live.pacer.skip_search()
        plant.advance(u := live.step(plant.x, [0.1 * (tick > 300), 0]))
        assert (live.work > 0) == (tick % 8 == 0)
        assert again.repeat(live.frame.copy()).tolist() == u.tolist()
        assert live.law_for_wire() == (live.law and live.law.as_dict())
    assert live.law is not None and abs(plant.x).max() < 2


def test_a_search_that_does_not_fit_is_retried_on_under_one_tick_in_a_hundred():
    """As in a settled loop, the units have work on only some ticks."""
    now, overruns = [0.0], 0

    def advance(method, begin, units, finish):
        now[0] += 0.3 * begin + 0.3 * finish + units * (0.8 if tick % 4 == 1 else 0.001)
        return 0

    pacer = Pacer(SimpleNamespace(units=5), advance, 1.0, lambda: now[0])
    for tick in range(20_000):  # noqa: B007
        began = now[0]
        pacer.tick()
        overruns += now[0] - began > 1.1
    assert 0 < overruns < 200


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux is told how to schedule")
def test_zeromqs_thread_waits_its_turn_only_inside_the_cork():
    def threads():
        names = Path("/proc/self/task").glob("*/comm")
        return {int(name.parent.name) for name in names if "ZMQbg/IO" in name.read_text()}

    def policies():
        return {os.sched_getscheduler(thread) for thread in threads()}

    # An earlier test may have left a thread, and the new one takes a moment to name itself.
    earlier = threads()
    with zmq.Context() as context, context.socket(zmq.DEALER):
        wait_until(lambda: threads() - earlier)
        with Cork():
            assert policies() == {os.SCHED_BATCH}
        assert policies() == {os.SCHED_OTHER}


def test_status_and_the_log_tell_of_shed_search_and_a_slow_loop_keeps_its_own(
    start_service, connect
):
    service = start_service()
    fast, slow, lockstep = (connect(service) for _ in range(3))
    fast.hello("fast", dt=1e-5, budget=1), slow.hello("slow", dt=3600)
    lockstep.hello("lockstep", budget=1)
    ticks = iter(range(10**6))

    def is_told():
        tick = next(ticks)
        for rig in (fast, slow, lockstep):
            rig.state(tick, [0.1, 0])
        status = fast.ask({"type": "status"})
        told = any("search" in warning for warning in status["warnings"])
        return told and status["loops"][0]["unsearched"] and status

    status = wait_until(is_told)
    assert status["search_share"] < 1
    assert [loop["unsearched"] for loop in status["loops"][1:]] == [0, 0]
    wait_until(lambda: "search on only some ticks" in service.log.read_text())


def test_a_burst_is_served_by_deadline_and_a_flood_gets_one_turn(tmp_path, connect):
    with ServiceThread(tmp_path) as service:
        rig = connect(service)
        periods = {"first": 1000, "flood": 3000, "late": 3000, "urgent": 100}
        loops = {name: rig.hello(name, dt=dt)["loop"] for name, dt in periods.items()}
        order, entered, go_on = [], threading.Event(), threading.Event()
        for name, loop in service.table.by_plant.items():

            def step(*signals, name=name, real=loop.controller.step_checked):
                order.append(name)
                entered.set()
                go_on.wait()
                return real(*signals)

            loop.controller.step_checked = step
        rig.send(rig.message(0, [0, 0], loop=loops["first"]))
        entered.wait()
        # In-process, so that all of it is there when the service goes on.
        with service._context.socket(zmq.DEALER) as burst:
            burst.connect("inproc://bell")
            for name, tick in [*(("flood", k) for k in range(9)), ("late", 0), ("urgent", 0)]:
                burst.send(msgpack.packb(rig.message(tick, [0, 0], loop=loops[name])))
            go_on.set()
            assert [msgpack.unpackb(burst.recv())["tick"] for _ in range(3)] == [0, 8, 0]
        assert order == ["first", "urgent", "flood", "late"]


def test_a_slow_loop_is_changed_with_pauses_only_beside_a_fast_one(tmp_path, connect, monkeypatch):
    pauses = []
    monkeypatch.setattr(courtesy, "time", SimpleNamespace(sleep=pauses.append))
    with ServiceThread(tmp_path) as service:
        rig, order = connect(service), {"type": "set", "plant": "slow", "settings": {"R": 7}}
        rig.hello("slow", dt=1)
        assert rig.ask(order)["type"] == "set" and not pauses
        rig.hello("fast", dt=0.001)
        assert rig.ask(order | {"settings": {"R": 9}})["type"] == "set" and pauses
        assert service.table.by_plant["slow"].controller.settings.R.item() == 9
