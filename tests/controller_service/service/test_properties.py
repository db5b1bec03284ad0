"""Arbitrary bytes, values and orders of messages, sent to a real service."""

import json

import msgpack
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.settings import Settings
from tests.support.wire import RawRig

seeded = settings(derandomize=True, deadline=None, max_examples=100, database=None)
CODES = {
    *("bad_message", "bad_settings", "bad_version", "over_limit"),
    *("unknown_loop", "superseded", "stale_tick"),
}
numbers = st.floats() | st.integers(-3, 8) | st.integers(-(2**63), 2**64 - 1)
values = st.recursive(
    st.none() | st.booleans() | numbers | st.text(max_size=4) | st.binary(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ABc"), inner, max_size=2)
    ),
    max_leaves=6,
)
STATE_KEYS = ["type", "loop", "tick", "x", "x_ref", "u_applied", "episode", "law"]
EXTRA_KEYS = ["truth", "missed", "round_trip_us", "tripped_at", "trip", "episode_tick", "plant"]


@seeded
@given(frame=st.binary(max_size=80) | st.text('{}[]":,type1 ', max_size=20).map(str.encode))
def test_any_bytes_get_one_error_reply(service, frame):
    with RawRig(service.endpoint) as rig:
        rig.send(frame)
        reply = rig.socket.recv()
        reply = json.loads(reply) if reply.startswith(b"{") else msgpack.unpackb(reply)
        assert reply["code"] == "bad_message"
        assert rig.ask({"type": "status"})["type"] == "status"


@seeded
@given(
    changes=st.dictionaries(
        st.sampled_from([*Settings.model_fields, "session"]), values, max_size=2
    )
)
def test_any_hello_is_welcomed_or_refused_by_a_known_code(service, changes):
    with RawRig(service.endpoint) as rig:
        reply = rig.hello("any-hello", **changes)
        assert reply["type"] == "welcome" or reply["code"] in CODES
        if reply["type"] == "welcome":
            assert rig.state(0, [0.5] * reply["settings"]["n"])["type"] == "control"
            rig.bye()


@seeded
@given(
    changes=st.lists(
        st.dictionaries(st.sampled_from(STATE_KEYS + EXTRA_KEYS), values, max_size=2), max_size=6
    )
)
def test_any_state_gets_a_limited_input_or_a_known_code(service, changes):
    with RawRig(service.endpoint) as rig:
        rig.hello("any-state", u_min=-1, u_max=2)
        for tick, change in enumerate(changes):
            reply = rig.ask(rig.message(tick, [0.1, tick]) | change)
            assert reply.get("code") in CODES or -1 <= reply["u"][0] <= 2
        rig.bye()


moves = st.tuples(
    st.sampled_from(["hello", "state", "state", "state", "bye"]),
    st.integers(0, 1),
    st.integers(0, 5),
)


@seeded
@given(order=st.lists(moves, max_size=25))
def test_any_order_of_two_rigs_with_one_name_follows_the_rules(service, order):
    with RawRig(service.endpoint) as first, RawRig(service.endpoint) as second:
        first.loop = second.loop = "none yet"
        owner, superseded, last = None, set(), None
        for kind, which, tick in order:
            rig = (first, second)[which]
            if kind == "hello":
                superseded |= {owner}
                owner, last = rig.hello("any-order")["loop"], None
                continue
            reply = rig.bye() if kind == "bye" else rig.state(tick, [tick, 1])
            if rig.loop != owner:
                assert reply["code"] == ("superseded" if rig.loop in superseded else "unknown_loop")
            elif kind == "bye":
                assert reply == {"type": "bye"}
                owner = None
            elif last and tick <= last["tick"]:
                assert reply == last if tick == last["tick"] else reply["code"] == "stale_tick"
            else:
                assert (reply["type"], reply["tick"]) == ("control", tick)
                last = reply


@seeded
@given(ticks=st.lists(st.integers(0, 30), min_size=1, max_size=40))
def test_any_burst_is_answered_in_order_and_up_to_its_newest(service, ticks):
    with RawRig(service.endpoint) as rig:
        rig.hello("any-burst")
        for tick in [*ticks, 31]:
            rig.send(rig.message(tick, [tick / 30, 0]))
        answered = []
        while 31 not in answered:
            reply = rig.receive()
            if reply["type"] == "control":
                answered.append(reply["tick"])
            else:
                assert reply["code"] == "stale_tick"
        assert answered == sorted(answered)
        rig.bye()
