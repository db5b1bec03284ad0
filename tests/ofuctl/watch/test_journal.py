"""Which events the panel lists, and which it announces."""

import time

import pytest

from ofuctl.watch.board import Board
from ofuctl.watch.journal import KEPT_EVENTS
from protocol.trips import Trip
from tests.ofuctl.watch.telemetry import health, service, ticks

TRIP = Trip("x_max", 0, 91.0, 90.0, 1_700_000_000.0)
RUNNING = health() | {"ticks": 5}
TRIPPED = RUNNING | {"mode": "tripped", "trip": TRIP.as_dict()}


def follow(*messages):
    announced = []
    board = Board(announce=announced.append)
    for message in messages:
        board.take(message)
    return board, [(e.kind, e.cause) for e in announced if e.kind in ("trip", "alarm")]


def test_each_alarm_is_announced_once_for_as_long_as_it_stands():
    weak = RUNNING | {"alarms": ["unreachable"]}
    both = RUNNING | {"alarms": ["oscillating", "unreachable"]}
    board, announced = follow(RUNNING, weak, weak, both, RUNNING, weak)
    assert [cause for _, cause in announced] == ["unreachable", "oscillating", "unreachable"]
    assert "cannot get to the set-point" in board.events("rig")[0]["text"]
    assert board.events("another") == []


def test_a_trip_is_announced_once_through_restarts_of_either_side():
    away, tick = service(trips_away={"rig": TRIP.as_dict()}), ticks([1]) | {"mode": ["tripped"]}
    restarts = (away, TRIPPED | {"loop": "b"}, service(), RUNNING, TRIPPED)
    assert follow(RUNNING, tick, TRIPPED, tick, TRIPPED, *restarts)[1] == [("trip", "x_max")]


@pytest.mark.parametrize(
    "messages",
    [
        [service(trips_away={"rig": TRIP.as_dict()})],
        [ticks([1]) | {"mode": ["tripped"]}, RUNNING, RUNNING],
        [RUNNING | {"mode": "tripped", "warning": "x is outside its box"}] * 2,
    ],
    ids=["the rig left at once", "it was reset at once", "release 0.1"],
)
def test_no_trip_goes_unannounced(messages):
    assert [kind for kind, _ in follow(RUNNING, *messages)[1]] == ["trip"]


def test_a_tripped_tick_that_is_told_after_the_reset_is_no_new_trip():
    tick = ticks([1]) | {"mode": ["tripped"]}
    assert len(follow(RUNNING, tick, TRIPPED, RUNNING, tick, RUNNING)[1]) == 1


def test_a_trip_that_returns_straight_after_its_reset_is_a_new_one():
    again = TRIPPED | {"trip": TRIP.as_dict() | {"time": TRIP.time + 1}}
    assert len(follow(TRIPPED, again, again)[1]) == 2


def test_a_loose_wire_does_not_push_a_trip_off_the_list():
    board, _ = follow(
        TRIPPED, *[RUNNING | {"mode": "hold", "silent": True}, RUNNING] * 2 * KEPT_EVENTS
    )
    events = board.events("rig")
    assert len(events) < 3 * KEPT_EVENTS + 5 and str(TRIP) in events[-1]["text"]


def test_an_action_is_listed_once_with_its_source():
    action = {"type": "action", "plant": "rig", "time": time.time(), "source": "a", "text": "stop"}
    board, _ = follow(action, {"type": "status", "loops": [], "actions": [action]})
    assert [event["text"] for event in board.events("rig")] == ["stop, by a"]
