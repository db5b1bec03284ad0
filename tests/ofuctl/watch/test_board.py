"""What the panel keeps of the telemetry. test_panel.py looks at the page in a browser."""

import pytest

from ofuctl.watch.board import GONE_SECONDS, KEPT_EARLIER, Board
from tests.ofuctl.watch.telemetry import health, series, service, ticks


def readings(board):
    state = board.state("rig")
    return series(state["traces"], "x", "high")[0].tolist()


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
    empty = service()
    board.take(empty)
    assert [loop["state"] for loop in board.state(None)["loops"]] == ["gone"]
    now += GONE_SECONDS + 1
    board.take(empty)
    assert board.state("rig")["loops"] == []


def test_a_loop_that_left_long_ago_keeps_its_trend_for_a_day():
    now = 0.0
    board = Board(clock=lambda: now)
    plants = [f"rig {k:02}" for k in range(KEPT_EARLIER + 2)]
    for plant in plants:
        now += 1
        for message in (health(), ticks([1])):
            board.take(message | {"plant": plant})
    now += 3600
    board.take(service())
    assert [loop["plant"] for loop in board.state()["earlier"]] == plants[2:]
    assert board.trend(plants[-1], 86400) and board.trend(plants[0], 86400) is None
    now += 86400
    board.take(service())
    assert board.state()["earlier"] == []


def test_a_live_change_of_limits_keeps_the_plots_and_what_a_later_service_adds_is_ignored():
    board = Board()
    later = health() | {"hints": {"x_soft_max": [9], "trip_on": ["new_alarm"], "new_setting": 1}}
    for message in (health(), ticks([1]), later, ticks([2]) | {"mode": ["new"]}, {"type": "new"}):
        board.take(message)
    trend = board.trend("rig", 10)
    assert readings(board) == [1, 2] and series(trend, "x", "high")[0].max() == 2
    assert trend["settings"]["x_soft_max"] == [9]


def test_the_trend_follows_the_clock_of_a_controller_that_has_another_time():
    board = Board()
    for message in (health(), ticks(range(100), start=1e9)):
        board.take(message)
    assert 0 <= board.trend("rig", 60)["clock"]["end"] - (1e9 + 0.98) < 60
