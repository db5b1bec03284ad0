"""The live page's server side. test_pages.py looks at the page in a browser."""

import base64
import http.client
import json
import threading

import numpy as np
import pytest

from ofuctl.watch.board import GONE_SECONDS, Board
from ofuctl.watch.server import PageServer
from protocol.errors import RunError
from tests.ofuctl.watch.telemetry import health, ticks


def readings(board):
    state = json.loads(json.dumps(board.state("rig"), allow_nan=False))
    return np.frombuffer(base64.b64decode(state["traces"]["signals"]["x"]["high"])).tolist()


def test_the_history_scrolls_and_stays_bounded():
    board = Board()
    board.take(health())
    for start in range(0, 5000, 70):
        board.take(ticks(range(start, start + 70)))
    assert readings(board) == list(range(4040, 5040))


def test_a_plant_that_returns_keeps_its_history_unless_its_shape_changed():
    board = Board()
    for message in (health("a"), ticks([1]), health("b"), ticks([2], "b")):
        board.take(message)
    assert readings(board) == [1, 2]
    for message in (ticks([3], "c", n=2), health("c", n=2), ticks([4], "c", n=2)):
        board.take(message)
    assert readings(board) == [4, 4]


@pytest.mark.parametrize("first", [1510, 0], ids=["the rig counts on", "it starts again"])
def test_time_without_a_controller_is_a_gap(first):
    board = Board()
    later = ticks(range(first, first + 10), "b", start=15.1 - first / 100)
    for message in (health("a"), ticks(range(10)), health("b"), later):
        board.take(message)
    assert board.state("rig")["traces"]["gaps"] == [(9, 1510)]


def test_a_loop_that_left_is_shown_as_gone_and_then_forgotten():
    now = 0.0
    board = Board(clock=lambda: now)
    board.connected = True
    board.take(health())
    empty = {"type": "service", "loops": [], "load": 0.0, "overloaded": False}
    board.take(empty)
    assert [loop["state"] for loop in board.state(None)["loops"]] == ["gone"]
    now += GONE_SECONDS + 1
    board.take(empty)
    assert board.state("rig")["loops"] == []


def test_the_page_is_served_on_loopback_and_under_local_names_only():
    def status(path, host):
        connection = http.client.HTTPConnection(*server.server_address)
        connection.request("GET", path, headers={"Host": host})
        with connection.getresponse() as response:
            return response.status

    with PageServer(Board(), "tcp://127.0.0.1:1", port=0) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            address, port = server.server_address
            assert address == "127.0.0.1"
            assert status("/state", f"localhost:{port}") == 200
            assert status("/state", f"localhost.example:{port}") == 403
            assert status("/absent", "127.0.0.1") == 404
            with pytest.raises(RunError, match=f"port {port}"):
                PageServer(Board(), "tcp://127.0.0.1:1", port)
        finally:
            server.shutdown()
