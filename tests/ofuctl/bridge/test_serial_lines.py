import threading
from contextlib import suppress

import numpy as np
import pytest

from protocol.runner.plant import PlantFault
from tests.ofuctl.bridge.devices import LIMITS
from tests.support.waiting import wait_until


@pytest.fixture
def opened(device, board):
    def opened(controller=LIMITS, **serial):
        rig = device(
            serial={"port": str(board.path), "timeout": 0.3} | serial, controller=controller
        )
        rig.await_reading()
        return rig

    return opened


def reading(rig):
    with suppress(PlantFault):
        return rig.read().tolist()


@pytest.mark.parametrize("line", [b"1.2.3\n", b"\xff\xfe7\n", b"1,2,3\n", b"1_0\n", b"", b"7.5"])
def test_a_garbled_or_absent_line_is_one_missed_sample(opened, board, line):
    rig = opened()
    board.script.append(line)
    with pytest.raises(PlantFault):
        rig.read()
    assert wait_until(lambda: reading(rig))[0] < 1
    assert rig.reconnects == 0


def test_chatter_and_spellings(opened, board):
    rig = opened(timeout=30)
    board.script += [b"# debug 3\nOK\r 2.5e0 ; 0 ;\r", b"ovf\n"]
    assert rig.read() == 2.5
    assert np.isnan(rig.read())


def test_the_tail_of_a_late_line_is_no_reading(opened, board):
    rig = opened()
    board.script += [b"12", b"34.5\n6.5\n"]
    assert reading(rig) is None
    assert reading(rig) in ([6.5], None)


def test_an_answer_to_an_earlier_request_is_passed_over(opened, board):
    board.script += [b"1,5\n", b"1,6\n2,7\n1,8\n"]
    assert opened(request="? {count}", timeout=30).read() == 7


def test_a_changed_digit_fails_the_checksum(opened, board):
    board.script += [b"2.5*29\n", b"9.5*29\n2.5*29\n9.5*29\n"]
    assert opened(checksum=True, timeout=30).read() == 2.5


def test_a_stream_gives_its_newest_whole_line(opened, board):
    done = threading.Event()

    def stream():
        while not done.wait(0.01):
            board.send(b"34\n1\n2\n12")

    thread = threading.Thread(target=stream)
    thread.start()
    try:
        rig = opened(request="", timeout=30)
        assert [rig.read().item() for _ in range(10)] == [2] * 10
        rig.stop(np.array([0.5]))
        wait_until(lambda: board.lines == ["U 0.500000"] * 2)
    finally:
        done.set()
        thread.join()


def test_rounding_stays_within_the_limits_and_is_reported(opened, board):
    limits = {"n": 1, "m": 2, "u_min": -1, "u_max": 2.7}
    board.script.append(b"0\n")
    rig = opened(limits, command="A={u1}\nB={u2};", decimals=0)
    assert rig.write(np.array([2.7, -0.2])).tolist() == [2, 0]
    wait_until(lambda: board.lines[-2:] == ["A=2", "B=0;"])


def test_u_safe_reaches_a_board_that_is_still_starting(opened, board):
    rig = opened()
    board.unplug()
    board.mute = True
    board.plug_in()
    stopping = threading.Thread(target=rig.stop, args=[np.array([0.5])])
    stopping.start()
    wait_until(lambda: "U 0.500000" in board.lines)
    board.mute = False
    stopping.join()
    assert board.u == 0.5
