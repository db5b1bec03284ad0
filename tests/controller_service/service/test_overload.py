"""More loops than the core can serve: whose turn it is."""

import threading
from types import SimpleNamespace

import msgpack
import zmq

from controller_service.service import courtesy
from tests.support.service_thread import ServiceThread


def test_a_burst_is_served_by_deadline_and_a_flood_gets_one_turn(tmp_path, connect):
    with ServiceThread(tmp_path) as service:
        rig = connect(service)
        periods = {"first": 1000, "flood": 3000, "late": 3000, "urgent": 100}
        loops = {name: rig.hello(name, dt=dt)["loop"] for name, dt in periods.items()}
        order, entered, go_on = [], threading.Event(), threading.Event()
        for name, loop in service.table.by_plant.items():

            def step(*signals, name=name, real=loop.controller.step, **more):
                order.append(name)
                entered.set()
                go_on.wait()
                return real(*signals, **more)

            loop.controller.step = step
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
