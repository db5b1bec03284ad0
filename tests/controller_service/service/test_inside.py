"""What only shows from inside the process: a loop that raises, and garbage."""

import gc
import weakref

import pytest

from tests.support.service_thread import ServiceThread
from tests.support.waiting import wait_until


@pytest.fixture
def inside(tmp_path):
    """The socket loop on a thread, with the collector off as in the service."""
    with ServiceThread(tmp_path) as service:
        service.table.endpoint = service.endpoint
        gc.collect()
        gc.disable()
        yield service.table
        gc.enable()


def test_loop_that_raises_disturbs_no_other(inside, connect):
    broken, sound = connect(inside), connect(inside)
    broken.hello("broken"), sound.hello("sound")
    inside.by_plant["broken"].controller.step_checked = lambda *_: 1 / 0
    reply = broken.state(0, [0, 0])
    assert (reply["code"], reply["tick"]) == ("internal", 0)
    assert sound.state(0, [0, 0])["mode"] == "normal"


def test_ticks_and_refusals_leave_no_garbage_for_a_collector(inside, connect):
    rig = connect(inside)
    rig.hello("rig")
    gc.collect()
    for tick in range(300):
        rig.state(tick, [None if tick % 50 == 0 else 0.1, 0], law=True)
        rig.state(-1, [0, 0]), rig.ask(b"junk"), rig.ask({"type": "status"})
    assert gc.collect() < 100


@pytest.mark.parametrize("candidates", [50, 5000])
def test_retired_loop_is_freed_without_a_collector(inside, connect, candidates):
    rig = connect(inside)
    rig.hello("rig", n=8, dt=1, method="sw-ofu", candidates=candidates)
    rig.state(0, [0.1] * 8)
    controller = weakref.ref(inside.by_plant["rig"].controller)
    rig.hello("rig")
    rig.bye()
    wait_until(lambda: controller() is None, timeout=20)


def test_takeover_that_fails_leaves_the_old_loop_serving(inside, connect, monkeypatch):
    rig = connect(inside)
    rig.hello("rig"), rig.state(0, [0.1, 0])
    monkeypatch.setattr("controller_service.Controller.resume", lambda *_: bytes(2**60))
    assert connect(inside).hello("rig")["code"] == "over_limit"
    assert rig.state(1, [0.1, 0])["mode"] == "normal"
