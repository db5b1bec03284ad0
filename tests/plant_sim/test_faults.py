from collections import Counter, deque

import numpy as np
import pytest

from plant_sim import load_scenario, simulate
from plant_sim.faults.channel import FaultyChannel
from plant_sim.faults.spec import Faults
from protocol.codec import decode, encode
from protocol.errors import InputError

RAMP = {"plant": {"A": np.eye(2), "B": [0, 0], "load": 1}, "controller": {"x_scale": [1, 3]}}


class Echo:
    """A channel that answers each state at once, on a clock that moves only by waiting."""

    def __init__(self):
        self.now, self.states, self.replies = 0.0, [], deque()

    def send(self, frame):
        self.states.append(decode(frame)[0]["tick"])
        self.replies.append(encode({"type": "control", "tick": self.states[-1]}))
        return True

    def receive(self, deadline):
        if self.replies:
            return self.replies.popleft()
        self.now = max(self.now, deadline)
        return None


def exchange(ticks, seed=0, lockstep=False, **faults):
    """The ticks that reached the controller, and (tick, age) of each reply, at 1 s a tick."""
    echo = Echo()
    channel = FaultyChannel(echo, Faults(**faults), seed, Counter(), lockstep, lambda: echo.now)
    replies = []
    for tick in ticks:
        echo.now = float(tick)
        channel.send(encode({"type": "state", "tick": tick}))
        while frame := channel.receive(tick + 1):
            answered = decode(frame)[0]["tick"]
            replies.append((answered, echo.now - answered))
    return echo.states, replies


def reading_errors(ticks, seed=0, **faults):
    seen = []
    plant = load_scenario(RAMP, faults=faults).build(seed)
    run = simulate(plant, lambda x, *_: seen.append(x) or 0, ticks)
    return np.array(seen) - run.x, plant.injected


def test_loss_strikes_states_and_replies_at_the_stated_rate():
    states, replies = exchange(range(4000), loss=0.2)
    assert len(states) == pytest.approx(3600, abs=70)
    assert len(replies) == pytest.approx(3200, abs=90)


def test_duplicates_lose_nothing():
    states, replies = exchange(range(200), duplicates=1)
    assert Counter(tick for tick, _ in replies) == dict.fromkeys(range(200), 2)
    assert 270 < len(states) < 330


def test_reordered_frames_are_overtaken_not_lost():
    states, replies = exchange(range(500), reordering=0.2)
    ticks = [tick for tick, _ in replies]
    assert states != sorted(states)
    assert sum(age >= 1 for _, age in replies) == pytest.approx(100, abs=30)
    assert sorted(ticks)[:490] == list(range(490))


def test_replies_take_the_delay_plus_the_jitter_also_beyond_the_deadline():
    ages = [age for _, age in exchange(range(500), delay=0.7, jitter=0.6)[1]]
    assert len(ages) >= 499
    assert (min(ages), max(ages)) == pytest.approx((0.7, 1.3), abs=0.02)


def test_an_outage_silences_exactly_its_ticks():
    assert exchange(range(8), outages=[{"tick": 2, "ticks": 3}])[0] == [0, 1, 5, 6, 7]
    gaps = np.diff(exchange(range(3000), outage_rate=0.003, outage_ticks=20)[0]) - 1
    assert gaps[gaps > 0].min() == 20


def test_a_ticks_fate_follows_from_the_seed_whatever_was_skipped():
    everything = exchange(range(600), loss=0.5)[0]
    assert exchange(range(0, 600, 3), loss=0.5)[0] == [t for t in everything if t % 3 == 0]
    assert exchange(range(600), seed=1, loss=0.5)[0] != everything


def test_lockstep_does_not_wait_for_a_reply_that_cannot_come():
    echo = Echo()
    channel = FaultyChannel(echo, Faults(loss=1), 0, Counter(), True, lambda: echo.now)
    for tick in range(20):
        channel.send(encode({"type": "state", "tick": tick}))
        assert channel.receive(deadline=5) is None
    assert echo.now == 0


def test_nan_strikes_one_sensor_at_a_time_and_repeats_with_the_seed():
    errors, injected = reading_errors(2000, nan=0.1)
    assert np.isnan(errors).sum() == injected["nan"] == pytest.approx(200, abs=45)
    assert not np.isnan(errors).all(axis=1).any()
    np.testing.assert_array_equal(errors, reading_errors(2000, nan=0.1)[0])


def test_spikes_are_sized_by_the_states_scale():
    errors, _ = reading_errors(300, spikes=0.2, spike_size=10)
    assert [set(column) for column in errors.T] == [{-10, 0, 10}, {-30, 0, 30}]


def test_a_stuck_sensor_repeats_its_reading_and_then_recovers():
    errors, injected = reading_errors(1000, stuck=0.005, stuck_ticks=4)
    assert injected["stuck"] > 0
    assert errors[errors != 0].tolist() == [-1, -2, -3, -4] * injected["stuck"]


def test_a_saturated_actuator_reports_what_it_applied():
    plant = load_scenario({"plant": {"A": 0, "B": 1}, "faults": {"saturation": 0.5}}).build()
    assert plant.write(np.array([0.2])) is None
    assert plant.write(np.array([-3.0])) == [-0.5]
    plant.advance()
    assert plant.read() == [-0.5]


def test_link_faults_are_not_silently_dropped_where_there_is_no_link():
    with pytest.raises(InputError, match="faults of the link"):
        reading_errors(1, loss=0.1)
