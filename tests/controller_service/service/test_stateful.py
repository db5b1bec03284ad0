"""A rig, its Link and a service, through any mix of faults, restarts, takeovers and orders."""

import logging
import math
import shutil
import tempfile
import time
from pathlib import Path

import msgpack
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from protocol import Link
from protocol.channel import SocketChannel
from protocol.errors import InputError
from protocol.operator import Operator
from tests.support.service_thread import ServiceThread

RIDE_THROUGH_S, TICK_S, X_MAX, LATE_U = 500, 100, 80, 43.21
FIXED = {"n": 1, "m": 1, "u_min": 0, "u_max": 100, "x_scale": 2, "x_max": X_MAX}
SETTINGS = st.fixed_dictionaries(
    {
        "method": st.sampled_from(["auto", "auto", "r-ofu", "sw-ofu"]),
        "window": st.sampled_from([20, 30]),
        "du_max": st.sampled_from([0.4, 10, 100]),
        "u_safe": st.sampled_from([0, 20]),
        "hold_ticks": st.sampled_from([0, 3]),
        "trip_ticks": st.sampled_from([1, 3]),
        "trip_on_safe": st.sampled_from([False, False, False, True]),
        "trip_on": st.sampled_from([[], ["no_response", "frozen_sensor", "diverging"]]),
        "alarm_time": st.sampled_from([None, 5]),
    }
)
READINGS = st.sampled_from([*["true"] * 6, None, math.nan, math.inf, -1e8, -127.0, 20.0, 95.0])
LOSSES = st.sampled_from([*[None] * 4, "state", "reply", "late"])
ORDERS = st.sampled_from(
    [
        *({"manual": 0.0}, {"manual": 35.0}, {"manual": 90.0}, {"auto": True}, {"auto": True}),
        *({"x_ref": 25.0}, {"x_ref": 60.0}, {"release": True}),
        {"profile": {"time": [0, 30], "x_ref": [30, 45]}},
        *({"freeze": True}, {"learn": True}, {"forget": True}),
        *({"u_max": 50.0}, {"u_max": None}, {"R": 0.01}, {"x_scale": 4, "manual": 10.0}),
    ]
)
WRONG_ORDERS = st.sampled_from(
    [{"manual": 101}, {"x_ref": 81}, {"x_ref": math.nan}, {"u_max": 120}, {"x_max": math.inf}]
)
AFTERWARDS = ["go_on", "outage", "restart_rig", "restart_service"]
NO_ORDERS = {"manual": None, "x_ref": None, "u_max": None}


class Wire:
    """Follows the service from port to port, and loses what it is told to, at once."""

    def __init__(self, machine, channel):
        self._machine, self._channel, self._late = machine, channel, None
        self._endpoint, self.reply = machine.service.endpoint, None

    def _current(self):
        if self._endpoint != self._machine.service.endpoint:
            self._channel.close()
            self._endpoint = self._machine.service.endpoint
            self._channel = SocketChannel(self._endpoint, None, None, self._machine.clock)
        return self._channel

    def wait_connected(self, deadline):
        return self._machine.loss != "state" and self._current().wait_connected(deadline)

    def send(self, frame):
        return self._machine.loss != "state" and self._current().send(frame)

    def receive(self, deadline):
        if self._machine.loss == "state":
            return None
        if self._late:
            frame, self._late = self._late, None
            return frame
        frame = self._current().receive(deadline)
        message = msgpack.unpackb(frame) if frame else {}
        if message.get("type") == "control":
            self.reply = message
            if self._machine.loss == "late":
                self._late = msgpack.packb(message | {"u": [LATE_U], "mode": "normal"})
            if self._machine.loss:
                return None
        return frame

    def close(self):
        self._channel.close()


class Heater(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.service, self.links = None, []
        self.x, self.x_ref, self.applied, self.skew, self.loss = 20.0, 50.0, 0.0, 0.0, None
        # What has been seen to be tripped, and whether a reset since then may free the link.
        self.service_tripped = self.link_tripped = self.reset_since = False
        # What the operator has set, and what the link has heard of it. x_ref is a range.
        self.orders = self.heard = NO_ORDERS
        self.knows_plant = self.has_orders = False

    def clock(self):
        return time.monotonic() + self.skew

    @initialize(values=SETTINGS, keeps_state=st.booleans(), rounds=st.booleans())
    def start(self, values, keeps_state, rounds):
        self.keeps_state, self.rounds = keeps_state, rounds
        self.service = ServiceThread(self.folder, keeps_state)
        self._connect(values)

    def _connect(self, values):
        def wrap(channel):
            self.wire = Wire(self, channel)
            return self.wire

        self.values, self.loss, self.last_u, self.outside = values, None, None, 0
        self.link_tripped = False
        options = {"timeout": 30, "ride_through": RIDE_THROUGH_S, "clock": self.clock, "wrap": wrap}
        self.link = Link(self.service.endpoint, "oven", **options, **FIXED, **values)
        self.links.append(self.link)
        assert self.link.wait(30)
        self.knows_plant, self.heard = True, NO_ORDERS

    @rule(values=SETTINGS, says_bye=st.booleans(), x_ref=st.sampled_from([30.0, 50.0, 90.0]))
    def restart_rig(self, values, says_bye, x_ref):
        """Without a bye, the new link takes the loop over."""
        self.loss, self.x_ref = None, x_ref
        if says_bye:
            self.link.close()
        self._connect(values)

    @rule(ticks=st.sampled_from([0, 2]))
    def restart_service(self, ticks):
        self.service.close()
        self.service = ServiceThread(self.folder, self.keeps_state)
        self.service_tripped &= self.keeps_state
        self.knows_plant = False
        if not self.keeps_state:
            self.orders, self.has_orders = NO_ORDERS, False
        self.run("true", None, ticks)

    @rule(orders=st.lists(ORDERS, min_size=1, max_size=4), then=st.sampled_from(AFTERWARDS))
    def operate(self, orders, then):
        """After a reset, since a tripped loop would show nothing of them."""
        self.run("true", None, 1)
        self.reset()
        for order in orders:
            self._give(order)
            self.run("true", None, 3)
        if then == "restart_rig":
            self.restart_rig(self.values, True, self.x_ref)
        elif then == "restart_service":
            self.restart_service(2)
        self.run("true", "state" if then == "outage" else None, 6)

    @precondition(lambda self: self.knows_plant)
    @rule(order=ORDERS)
    def give_order(self, order):
        """Whatever comes next, comes before the rig has heard of it."""
        self._give(order)

    def _give(self, order):
        if (order.get("manual") or 0) > (self.orders["u_max"] or 100):
            return self.give_wrong_order(order)
        Operator(self.service.endpoint, timeout=30).set("oven", **order)
        orders = self.orders | {k: order[k] for k in ("manual", "u_max") if k in order}
        if "auto" in order:
            orders["manual"] = None
        if order.keys() & {"x_ref", "release", "profile"}:
            ends = (30, 45) if "profile" in order else (order.get("x_ref"),) * 2
            orders["x_ref"] = None if "release" in order else ends
        self.orders, self.has_orders = _within_u_max(orders), True

    @precondition(lambda self: self.knows_plant)
    @rule(wrong=WRONG_ORDERS)
    def give_wrong_order(self, wrong):
        """The part that is right would show in the next ticks, if it were carried out."""
        with pytest.raises(InputError):
            Operator(self.service.endpoint, timeout=30).set("oven", **{"manual": 7} | wrong)

    @precondition(lambda self: self.knows_plant)
    @rule(is_away=st.booleans())
    def stop(self, is_away):
        if is_away:
            self.loss = None
            self.link.close()
        Operator(self.service.endpoint, timeout=30).stop("oven")
        self.service_tripped = True
        if is_away:
            self._connect(self.values)

    @rule()
    def reset(self):
        try:
            reply = Operator(self.service.endpoint, timeout=30).reset("oven")
        except InputError:
            reply = {}
        assert reply.get("was_tripped") or not self.service_tripped
        self.reset_since |= bool(reply.get("was_tripped"))
        self.service_tripped = False

    @rule(reading=READINGS, loss=LOSSES, ticks=st.sampled_from([1, 2, 5, 40]))
    def run(self, reading, loss, ticks):
        for _ in range(ticks):
            self._tick(self.x if reading == "true" else reading, loss)

    @rule(loss=LOSSES)
    def overheat(self, loss):
        self.run(95.0, loss, self.values["trip_ticks"] + 1)

    @rule(reading=READINGS)
    def lose_the_controller(self, reading):
        for _ in range(RIDE_THROUGH_S // TICK_S + math.ceil(100 / self.values["du_max"]) + 2):
            self._tick(self.x if reading == "true" else reading, "state")
        assert self.last_u == self.values["u_safe"]
        assert self.link.mode in ("safe", "tripped")

    def _tick(self, x, loss):
        self.loss, self.wire.reply, self.skew = loss, None, self.skew + TICK_S
        link, before = self.link, self.applied
        u = link.step([x], [self.x_ref], [before]).item()
        reply, usable = self.wire.reply, x is not None and math.isfinite(x)

        self._check_orders(u, reply, before)
        assert 0 <= u <= 100 and u != LATE_U
        assert link.answered == (loss is None)
        if link.mode == "tripped":
            assert u == self.values["u_safe"] and link.trip is not None
        else:
            # The ramp to u_safe may go on from its last step, if the actuator rounded that away.
            starts = [before, self.last_u] if link.mode == "safe" and self.last_u else [before]
            # A limit that has just been lowered does not wait for du_max.
            starts += [min(start, link.settings.u_max.item()) for start in starts]
            assert min(abs(u - start) for start in starts) <= self.values["du_max"] + 1e-9
        if link.mode == "normal":
            assert link.answered and usable and x <= X_MAX and [u] == reply["u"]
            assert not set(link.alarms) & set(self.values["trip_on"])

        self.outside = (self.outside + 1) * (x > X_MAX) if usable else self.outside
        if usable and self.outside >= self.values["trip_ticks"]:
            assert link.mode == "tripped"
        if self.service_tripped and reply:
            assert reply["mode"] == "tripped"
        if self.link_tripped and not (self.reset_since and link.answered):
            assert link.mode == "tripped"
        self.service_tripped |= bool(reply) and reply["mode"] == "tripped"
        self.link_tripped = link.mode == "tripped"
        self.reset_since &= self.link_tripped and not link.answered

        self.last_u, self.applied = u, float(round(u)) if self.rounds else u
        self.x += 0.05 * (20 - self.x) + 0.04 * self.applied

    def _check_orders(self, u, reply, before):
        link = self.link
        if reply and not self.knows_plant:
            self.knows_plant = True
            if not self.has_orders:
                self.orders, self.has_orders = self.heard, self.heard != NO_ORDERS
        if link.answered:
            self.heard = self.orders
            low, high = self.orders["x_ref"] or (self.x_ref, self.x_ref)
            assert low <= link.x_ref.item() <= high
            assert link.mode != ("manual" if self.orders["manual"] is None else "normal")
            assert u <= (self.orders["u_max"] or 100)
        if link.mode == "manual":
            step, start = self.values["du_max"], min(before, self.orders["u_max"] or 100)
            assert u == pytest.approx(min(max(self.orders["manual"], start - step), start + step))
        if not link.answered and self.heard["manual"] is not None:
            assert link.mode != "fallback" or u == self.heard["manual"]
        assert u <= max(self.heard["u_max"] or 100, self.orders["u_max"] or 100)

    def teardown(self):
        self.loss = "state"
        for link in self.links:
            link.close()
        if self.service:
            self.service.close()
        shutil.rmtree(self.folder)


def _within_u_max(orders):
    if orders["manual"] is None:
        return orders
    return orders | {"manual": min(orders["manual"], orders["u_max"] or 100)}


LONG = [pytest.mark.soak, pytest.mark.timeout(3600)]


@pytest.mark.parametrize("examples", [40, pytest.param(1500, marks=LONG)])
def test_no_mix_of_events_breaks_a_promise(examples, caplog):
    caplog.set_level(logging.ERROR, "ofuctl.link")
    seeded = settings(
        derandomize=True,
        deadline=None,
        database=None,
        max_examples=examples,
        stateful_step_count=30,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(Heater, settings=seeded)
