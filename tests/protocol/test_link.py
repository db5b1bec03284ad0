"""Link against a scripted controller, where every time is exact."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.errors import InputError, LimitError, SettingsError
from tests.support.scripted import ScriptedController


@pytest.fixture
def peer():
    return ScriptedController()


def test_late_reply_is_never_applied_and_the_next_tick_works(peer):
    link = peer.link()
    assert link.step([0, 0]) == [0.25]
    peer.delay, peer.control["u"] = 0.0085, [99.0]
    assert link.step([1, 2]) == pytest.approx([0.1 - 1 - 1])
    assert (link.mode, link.answered, link.round_trip) == ("fallback", False, None)
    peer.delay, peer.control["u"] = 0.001, [0.5]
    assert link.step([0, 0]) == [0.5]
    assert (link.mode, link.round_trip) == ("normal", pytest.approx(0.001))
    assert (link.counters.late, link.counters.missed, link.counters.answered) == (1, 1, 2)
    assert peer.sent("state")[-1]["u_applied"] == pytest.approx([-1.9])


@pytest.mark.parametrize(
    ("options", "waited"), [({}, 0.008), ({"timeout": 0.002}, 0.002), ({"dt": None}, 5.0)]
)
def test_step_returns_at_its_deadline(peer, options, waited):
    link = peer.link(**options)
    peer.delay, before = None, peer.now
    link.step([0, 0])
    assert peer.now - before == pytest.approx(waited)
    deadline = peer.now + 0.0003
    link.step([0, 0], deadline=deadline)
    assert peer.now == deadline


def test_first_steps_before_any_welcome_are_safe_and_the_loop_then_starts(peer):
    peer.delay = None
    link = peer.link(u_min=1, u_max=3, u_safe=2)
    assert (link.step([5, 5]), link.mode, link.connected) == ([2], "safe", False)
    peer.delay, peer.control["u"] = 0.001, [2.5]
    inputs = [link.step([0, 0])[0] for _ in range(40)]
    assert inputs[-1] == 2.5 and set(inputs) <= {2, 2.5}
    assert link.connected


RUNNING = {"u_min": 0, "u_max": 100, "du_max": 20, "hold_ticks": 2}


@pytest.mark.parametrize("told_by", ["u_start", "u_applied", "the service's file"])
def test_the_rate_limit_counts_from_the_input_of_a_running_rig(peer, told_by):
    peer.in_force = {"u_start": [60]} if told_by == "the service's file" else {}
    link = peer.link(**RUNNING, u_start={"u_start": 60, "u_applied": 10}.get(told_by))
    assert link.applied == [10 if told_by == "u_applied" else 60]
    assert link.step([0, 0], u_applied=60 if told_by == "u_applied" else None) == [40]


@pytest.mark.parametrize(("u_start", "u_applied"), [(60, None), (None, 60), (60, math.nan)])
def test_a_running_rig_is_held_for_a_first_reply_and_then_goes_to_u_safe(peer, u_start, u_applied):
    peer.delay = None
    link = peer.link(**RUNNING, u_start=u_start, trip_on_safe=True)
    steps = [(link.step([0, 0], u_applied=u)[0], link.mode) for u in [u_applied] + [None] * 4]
    assert steps == [(60, "hold"), (60, "hold"), (40, "safe"), (20, "safe"), (0, "safe")]


def test_a_trip_goes_to_u_safe_and_not_to_u_start(peer):
    assert peer.link(**RUNNING, u_start=60, x_max=1).step([5, 0]) == [0]


def test_a_relay_that_starts_on_has_no_dwell_to_wait_for(peer):
    link = peer.link(u_min=0, u_max=1, u_step=1, u_dwell=100, u_start=1)
    assert link.step([0, 0]) == [0]


def test_law_rides_through_then_goes_stale_and_u_ramps_to_safe(peer):
    link = peer.link(du_max=0.5, u_safe=0, ride_through=5)
    link.step([0, 0])
    peer.delay, lost = None, peer.now
    while peer.now < lost + 5:
        u = link.step([-2, 0])
        assert link.mode == "fallback"
    assert u == pytest.approx([2.1])
    assert [link.step([-2, 0])[0] for _ in range(6)] == pytest.approx([1.6, 1.1, 0.6, 0.1, 0, 0])
    assert link.mode == "safe"


@pytest.mark.parametrize(("dt", "away"), [(0.01, 9), (60, 240)])
def test_default_ride_through_suits_fast_and_slow_rigs(peer, dt, away):
    link = peer.link(dt=dt)
    link.step([0, 0])
    peer.delay, peer.now = None, peer.now + away
    link.step([0, 0])
    assert link.mode == "fallback"


def test_law_from_before_a_long_pause_is_not_used(peer):
    link = peer.link()
    link.step([0, 0])
    peer.delay, peer.now = None, peer.now + 3600
    assert (link.step([1, 1]), link.mode) == ([0], "safe")


@pytest.mark.parametrize(
    "law", [None, "text", {"gain": [[1.0]], "bias": [0]}, {"gain": [[math.nan, 0]], "bias": [0]}]
)
def test_without_a_usable_law_the_input_is_held_briefly_then_safe(peer, law):
    peer.law = law
    link = peer.link(hold_ticks=2)
    link.step([0, 0])
    peer.delay = None
    steps = [(link.step([1, 1])[0], link.mode) for _ in range(3)]
    assert steps == [(0.25, "hold"), (0.25, "hold"), (0, "safe")]


def test_law_with_past_samples_sees_the_right_past(peer):
    peer.law = {"gain": [[1, 0, 10, 0, 100, 1000]], "bias": [0], "past_states": 1, "past_inputs": 2}
    link = peer.link()
    link.step([1, 0])
    link.step([2, 0], u_applied=[0.5])
    peer.delay = None
    assert link.step([3, 0]) == pytest.approx([3 + 10 * 2 + 100 * 0.25 + 1000 * 0.5])


def test_new_set_point_fetches_a_new_law(peer):
    link = peer.link()
    for _ in range(100):
        link.step([0, 0])
    assert sum("law" in state for state in peer.sent("state")[-40:]) == 5
    for goal in (1, 2):
        link.step([0, 0], x_ref=[goal, 0])
        assert peer.sent("state")[-1]["law"]


@pytest.mark.parametrize("reading", [None, [math.nan, 0], [None, 0], [math.inf, 0], [1e8, 0]])
def test_bad_reading_during_ride_through_holds_the_input(peer, reading):
    link = peer.link()
    link.step([0, 0])
    peer.delay = None
    assert (link.step(reading), link.mode) == ([0.25], "hold")
    assert (link.step([1, 0]), link.mode) == (pytest.approx([-0.9]), "fallback")


def test_leaving_the_box_alone_trips_at_once_latches_and_tells_the_controller(peer):
    link = peer.link(x_max=[2, None], du_max=0.1, u_safe=-1)
    for _ in range(20):
        link.step([0, 0])
    peer.delay = None
    assert (link.step([3, 0]), link.mode) == ([-1], "tripped")
    assert (link.step([0, 0]), link.mode) == ([-1], "tripped")
    peer.delay, peer.control = 0.001, {"u": [-1], "mode": "tripped"}
    link.step([0, 0])
    assert peer.sent("state")[-1]["tripped_at"] == [3, 0]
    link.step([0, 0])
    assert "tripped_at" not in peer.sent("state")[-1]


@pytest.mark.parametrize("u", [[math.nan], [1, 2], "1", None, [math.inf]])
def test_unusable_reply_counts_as_a_miss(peer, u):
    link = peer.link()
    link.step([0, 0])
    peer.control["u"] = u
    peer.push(b"\xc1")
    assert (link.step([0, 0]), link.mode) == ([0.1], "fallback")


def test_limits_in_force_narrow_the_links_own_but_never_widen_them(peer):
    peer.in_force = {"u_min": -100, "u_max": 0.5, "from_the_future": 1}
    link = peer.link(u_min=-1, u_max=1)
    for sent, applied in ((50, 0.5), (-50, -1)):
        peer.control["u"] = [sent]
        assert link.step([0, 0]) == [applied]


def test_wild_report_of_the_applied_input_does_not_drag_u_to_its_limit(peer):
    link = peer.link(u_min=-5, u_max=5, du_max=0.5)
    assert link.step([0, 0], u_applied=[1e8]) == [0.25]
    assert link.step([0, 0], u_applied=[3]) == [2.5]


def test_forgotten_loop_says_hello_again_within_the_tick(peer):
    link = peer.link()
    link.step([0, 0], truth={"A": np.eye(2), "B": [[1], [0]]})
    peer.loop = None
    link.step([0, 0])
    assert link.answered and link.counters.reconnects == 1
    assert peer.sent("state")[-1]["truth"] == {"A": [[1, 0], [0, 1]], "B": [[1], [0]]}


def test_superseded_link_never_takes_the_loop_back(peer):
    link = peer.link(ride_through=1)
    peer.refusal = "superseded"
    link.step([0, 0])
    peer.refusal, peer.now = None, peer.now + 60
    assert (link.step([1, 1]), link.mode) == ([0], "safe")
    link.close()
    assert [request["type"] for request in peer.requests] == ["hello", "state"]
    assert "taken over" in link.error


@pytest.mark.parametrize(
    ("code", "kind"), [("bad_settings", SettingsError), ("over_limit", LimitError)]
)
def test_refusal_raises_at_the_start_but_never_from_step(peer, code, kind):
    link = peer.link()
    peer.loop, peer.refusal = None, code
    with pytest.raises(kind, match="refused"):
        peer.link()
    peer.push({"type": "error", "code": "unknown_loop"})
    assert link.step([0, 0]) == [0]
    assert "refused" in link.error
    peer.refusal, peer.now = None, peer.now + 3
    link.step([0, 0])
    assert link.answered and link.error is None


def test_hello_holds_only_what_the_user_gave(peer):
    peer.link(Q=np.array([1, 2]))
    assert set(peer.requests[0]) == {"type", "version", "plant", "session", "n", "m", "dt", "Q"}


def test_skips_and_episodes_reach_the_wire(peer):
    link = peer.link()
    link.step([0, 0])
    link.skip(3)
    link.start_episode()
    link.step(np.zeros((2, 1), np.float32))
    assert [(s["tick"], s.get("episode")) for s in peer.sent("state")] == [(0, None), (4, 1)]


def test_wrong_arguments_are_named(peer):
    with pytest.raises(SettingsError, match="did you mean 'u_max'"):
        peer.link(umax=1)
    link = peer.link()
    with pytest.raises(InputError, match="x must hold 2 numbers"):
        link.step([1, 2, 3])
    assert link.tick == -1
    link.close()
    with pytest.raises(InputError, match="closed"):
        link.step([0, 0])


anything = st.floats() | st.floats(-3, 3)
delays = st.sampled_from([None, 0.001, 0.001, 0.009, 0.03])


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.lists(st.tuples(delays, anything, anything, st.booleans()), max_size=40))
def test_input_keeps_its_limits_and_its_time_whatever_happens(ticks):
    peer = ScriptedController()
    link = peer.link(u_min=-1, u_max=2, du_max=0.3)
    last = 0.0
    for peer.delay, reading, reply, restart in ticks:
        peer.control["u"], before = [reply], peer.now
        peer.loop = None if restart else peer.loop
        (u,) = link.step([reading, 0])
        assert -1 <= u <= 2 and abs(u - last) <= 0.3 + 1e-12
        assert peer.now - before <= 0.008 + 1e-12
        assert peer.delay == 0.001 or not link.answered
        last = u
    counters = link.counters
    assert counters.ticks == counters.answered + counters.fallback + counters.held + counters.safe
