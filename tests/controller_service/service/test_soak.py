"""Long runs. `pytest -m soak -s` runs the full forms and prints their figures."""

import json
import logging
import math
import random
import time
from collections import Counter
from urllib.request import ProxyHandler, build_opener

import msgpack
import psutil
import pytest

from controller_service import Controller
from controller_service.recording import Recorder
from controller_service.service.checkpoint_file import read_checkpoint
from protocol import Link
from tests.support.unstable import SETTINGS, UnstablePlant
from tests.support.waiting import wait_until

LONG = [pytest.mark.soak, pytest.mark.timeout(10_800)]
MARK = 4.321
GUARDS = {
    **{"du_max": 1, "x_min": -20, "x_max": 20, "trip_ticks": 3},
    "trip_on": ["no_response", "frozen_sensor", "diverging"],
}
# Now and then the readings leave the box, and the trip is left for a while before its reset.
FAULT_EVERY, FAULT_AT, TRIPPED_TICKS = 5000, 4000, 50


class FaultyChannel:
    """Loses, repeats, reorders and damages frames, with outages. It notes each tick's real u.

    A tick whose frame it withholds is late at once, so the run does not wait out deadlines.
    """

    def __init__(self, channel):
        self.wait_connected, self.close = channel.wait_connected, channel.close
        self.tick = self.u = None
        self._channel, self._random = channel, random.Random(1)
        self._late_state = self._late_reply = None
        self._outage, self._withheld = 0, False

    def send(self, frame):
        self.tick, self.u = msgpack.unpackb(frame).get("tick"), None
        draw = 1 if self.tick is None else self._random.random()
        self._outage = 200 if draw < 1e-4 else max(0, self._outage - 1)
        self._withheld = self.tick is not None and (self._outage > 0 or draw < 0.015)
        if self._withheld:
            if 0.005 < draw < 0.01:
                self._late_state = frame
            elif 0.01 < draw < 0.015:
                self._channel.send(frame[:-2])
            return True
        frames = [frame] * (2 if draw < 0.025 else 1) + [self._late_state] * bool(self._late_state)
        self._late_state = None
        return all(map(self._channel.send, frames))

    def receive(self, deadline):
        if self._late_reply:
            frame, self._late_reply = self._late_reply, None
            return frame
        frame = None if self._withheld else self._channel.receive(deadline)
        reply = msgpack.unpackb(frame) if frame else {}
        if reply.get("type") == "control" and reply["tick"] == self.tick:
            if self._random.random() < 0.01:
                # Marked, so that it would show if it were ever applied.
                self._late_reply = msgpack.packb(reply | {"u": [MARK]})
                return None
            self.u = reply["u"]
        return frame


@pytest.mark.parametrize("ticks", [15_000, pytest.param(10_000_000, marks=LONG)])
def test_mixed_faults_never_give_a_bad_input_and_memory_stays_flat(
    start_service, connect, config_file, ticks, caplog, tmp_path
):
    caplog.set_level(logging.ERROR, "ofuctl.link")
    options = "state = 'state'\nrecord = 'runs'\nrecord_max_mb = 50\nrecord_total_mb = 200"
    service = start_service(config_file(f"[service]\n{options}"), "--metrics", 0)
    server, operator = psutil.Process(service.pid), connect(service)
    processes = {"service": [server], "helpers": server.children(), "rig": [psutil.Process()]}
    plant, sensor, channels = UnstablePlant(), random.Random(2), []
    trips, alarmed, last, peak = Counter(), Counter(), 0.0, 0.0

    def wrap(channel):
        channels.append(FaultyChannel(channel))
        return channels[0]

    def megabytes():
        return {k: sum(p.memory_info().rss for p in v) / 1e6 for k, v in processes.items()}

    with Link(service.endpoint, "soak", timeout=30, wrap=wrap, **SETTINGS, **GUARDS) as link:
        assert link.wait(60)
        for tick in range(ticks):
            if tick == 10_000:
                # The helpers yield to all other work, so they may still be starting.
                build_opener(ProxyHandler({})).open(service.metrics, timeout=60).close()
                wait_until(lambda: sum(p.stat().st_size for p in tmp_path.rglob("*.mcap")) > 1e5)
                before, peak = megabytes(), 0.0
            x, into_fault, tripped = plant.x.tolist(), tick % FAULT_EVERY - FAULT_AT, link.trip
            if 0 <= into_fault < GUARDS["trip_ticks"]:
                x = [30.0, 30.0]
            elif sensor.random() < 0.004:
                x[tick % 2] = sensor.choice([math.nan, math.inf, None, 1e8])
            may_resume = not 0 <= into_fault < TRIPPED_TICKS
            if tripped and may_resume:
                operator.ask({"type": "reset", "plant": "soak"})
            u = link.step(x).item()
            assert -5 <= u <= 5 and u != MARK
            assert link.answered == (channels[0].u is not None)
            if link.mode == "tripped":
                assert u == 0
                trips[link.trip.cause] += not tripped
                # The operator holds the plant while it is off.
                plant.x[:] = 0
            else:
                assert not tripped or may_resume
                assert into_fault != GUARDS["trip_ticks"] - 1
                assert abs(u - last) <= GUARDS["du_max"] + 1e-9
                assert not link.answered or [u] == pytest.approx(channels[0].u, abs=1e-9)
            alarmed.update(link.alarms)
            plant.advance([last := u])
            peak = max(peak, abs(plant.x).max())
        growth = {name: round(now - before[name], 2) for name, now in megabytes().items()}
    figures = {"growth_mb": growth, "peak": peak, "trips": trips, "alarmed_ticks": alarmed}
    print(json.dumps(figures), link.counters)
    assert link.counters.late > ticks / 200 and link.counters.fallback > ticks / 100
    assert trips["x_max"] >= ticks // FAULT_EVERY
    assert max(growth.values()) < 5
    assert peak < 10


@pytest.mark.soak
@pytest.mark.timeout(900)
def test_the_recordings_writer_stays_flat_over_ten_million_ticks(tmp_path):
    """In batches of many sizes, as a service sends them, but without the wait for a rig."""
    controller, draws, sizes = Controller(**SETTINGS), random.Random(0), []
    controller.step([0.1, 0])
    recorder, ticks = Recorder(tmp_path, 50 << 20, 200 << 20), 0
    track = recorder.open("soak", controller)
    while ticks < 10_000_000:
        for _ in range(draws.randrange(1, 600)):
            controller.warning = "lost" if draws.random() < 0.004 else None
            track.tick(ticks := ticks + 1, 0, 1.0, 2.0, 3.0)
        with recorder.pipe.lock:
            track.hand_over()
            recorder.pipe.pump()
        # The writer keeps up, as it would beside a rig.
        while recorder.pipe._waiting:
            time.sleep(0.0005)
        if ticks > 1_000_000 * (len(sizes) + 0.5):
            sizes.append(psutil.Process(recorder.pipe.process.pid).memory_info().rss / 1e6)
    recorder.close()
    print(json.dumps({"writer_mb": sizes}))
    assert recorder.dropped == 0 and max(sizes) - sizes[0] < 5


@pytest.mark.parametrize("kills", [3, pytest.param(100, marks=LONG)])
def test_kills_at_random_moments_leave_no_unreadable_checkpoint(
    start_service, connect, config_file, tmp_path, kills
):
    """Large checkpoints, written without pause, so that kills land inside a write."""
    config = config_file("[service]\nstate = 'state'\ncheckpoint_s = 0.001")
    settings = SETTINGS | {"method": "sw-ofu", "window": 100_000}
    moments, names, read = random.Random(3), "abcdefgh", 0
    for _ in range(kills):
        saved = {read_checkpoint(path)[0] for path in tmp_path.glob("state/*.checkpoint")}
        service = start_service(config)
        rigs = {name: connect(service) for name in names}
        for name, rig in rigs.items():
            assert rig.hello(name, **settings)["resumed"] == (name in saved)
        tick, end = 0, time.monotonic() + moments.uniform(0.1, 0.6)
        while time.monotonic() < end or not any(tmp_path.glob("state/*.checkpoint")):
            for rig in rigs.values():
                rig.state(tick, [moments.random(), moments.random()])
            tick += 1
        service.kill()
        for rig in rigs.values():
            rig.socket.close()
        for path in tmp_path.glob("state/*.checkpoint"):
            Controller(**settings).resume(read_checkpoint(path)[1])
            read += 1
    print(json.dumps({"kills": kills, "read_back": read}))
    assert read >= kills and not list(tmp_path.glob("state/*set-aside*"))
