"""A user's own class may raise, hang, print or return anything."""

import sys
import threading

import pytest

from ofuctl.bridge.kinds import user_class
from protocol.errors import InputError
from tests.ofuctl.bridge.benches import fault, reading, write
from tests.ofuctl.bridge.servers import Card
from tests.support.waiting import wait_until


@pytest.fixture
def bench(bench):
    return bench.wire("python")


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda _: None, "gives no number"),
        (lambda _: [float("inf"), 1], "gives no number"),
        (lambda _: [1, 2, 3], "gives 3 numbers, not 2"),
        (lambda _: 1 / 0, "ZeroDivisionError at test_user_class.py:"),
        (lambda _: sys.exit(3), "SystemExit"),
    ],
)
def test_whatever_goes_wrong_in_read_is_a_missed_sample(bench, monkeypatch, read, message):
    rig = bench.opened()
    monkeypatch.setattr(Card, "read", read)
    assert message in fault(rig) and write(rig, 5)


def test_only_the_newest_command_waits_for_a_slow_read(bench):
    rig = bench.opened(timeout=0.1, reconnect_after=600)
    bench.cable.stalled = True
    wait_until(lambda: not reading(rig) and any(bench.cable.held.values()))
    assert not any([write(rig, 80), write(rig, 90), write(rig, 0), reading(rig)])
    bench.cable.stalled = False
    assert wait_until(lambda: bench.heater.commands) == [0]


def test_a_write_that_hung_does_not_have_the_last_word(bench, monkeypatch):
    rig, usual, free = bench.opened(timeout=0.1), Card.write, threading.Event()
    entered = threading.Event()

    def hang(card, u):
        entered.set()
        free.wait()
        usual(card, u)

    monkeypatch.setattr(Card, "write", hang)
    monkeypatch.setattr(user_class, "_CLOSE_S", 0.01)
    wait_until(lambda: not write(rig, 80) and entered.is_set())
    rig.close()
    free.set()
    wait_until(lambda: bench.heater.commands == [80, 0])


def test_one_thread_makes_uses_and_closes_the_object(bench, monkeypatch):
    threads = []
    for name in ("__init__", "read", "write", "read_inputs", "close"):
        answer = {"read": [1, 2], "read_inputs": 0}.get(name)
        note = lambda *_, answer=answer: threads.append(threading.get_ident()) or answer  # noqa: E731
        monkeypatch.setattr(Card, name, note, raising=False)
    rig = bench.opened()
    assert write(rig, 1)
    rig.close()
    assert threads == threads[:1] * 5


def test_a_file_named_like_another_module_is_named(bench, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])
    (bench.folder / "protocol.py").write_text("class Card: ...")
    with pytest.raises(InputError, match="another module is called protocol"):
        bench.config(**{"class": "protocol.py:Card"})


def test_a_missing_method_or_option_is_named(bench, monkeypatch):
    assert "unexpected keyword argument 'gain'" in fault(bench.closed(options={"gain": 2}))
    monkeypatch.delattr(Card, "write")
    with pytest.raises(InputError, match="needs a method write"):
        bench.config()
