import os
import signal
import time

import numpy as np
import pytest

from plant_sim import Plant, PlantFault, load_scenario, runner, simulate
from plant_sim.scoring import Scored
from protocol import Link
from protocol.codec import decode
from protocol.runner.pacing import run_plant
from protocol.runner.result import RoundTrips

SETTINGS = {"n": 1, "m": 1, "u_min": -1, "u_max": 1, "u_safe": 0.25, "method": "sw-ofu"}


class Rig(Plant):
    """Calls `on_read(k)` and `on_write(k)` at its k-th read and write."""

    def __init__(self, on_read=lambda k: None, on_write=lambda k: None):
        self.on_read, self.on_write = on_read, on_write
        self.reads, self.attempts, self.advances, self.written = 0, 0, 0, []

    def read(self):
        self.reads += 1
        self.on_read(self.reads)
        return np.array([np.sin(self.reads)])

    def write(self, u):
        self.attempts += 1
        self.on_write(self.attempts)
        self.written.append(u[0])

    def advance(self):
        self.advances += 1


class Tap:
    """Given as `wrap`, it keeps every state that the link sends."""

    def __call__(self, channel):
        self.channel, self.states = channel, []
        return self

    def send(self, frame):
        if (message := decode(frame)[0])["type"] == "state":
            self.states.append(message)
        return self.channel.send(frame)

    def __getattr__(self, name):
        return getattr(self.channel, name)


def at(counts, action):
    return lambda k: action() if k in counts else None


def fail(error):
    def action():
        raise error

    return action


def terminate():
    os.kill(os.getpid(), signal.SIGTERM)


@pytest.fixture
def tap():
    return Tap()


@pytest.fixture
def link(service, plant_name, tap):
    with Link(service.endpoint, plant_name, wrap=tap, timeout=60, **SETTINGS) as link:
        assert link.wait(60)
        yield link


@pytest.fixture
def lonely_link(tmp_path_factory):
    with Link(f"ipc://{tmp_path_factory.mktemp('s')}/none", timeout=0.01, **SETTINGS) as link:
        yield link


def test_the_end_of_a_run_leaves_u_safe(link):
    rig = Rig()
    result = run_plant(rig, link, None, 10)
    assert (len(rig.written), rig.written[-1]) == (11, 0.25)
    assert (result.ticks, result.missed, result.left_safe, result.error) == (10, 0, True, None)


def test_a_bug_in_the_plant_leaves_u_safe_and_is_not_hidden(link):
    rig = Rig(on_read=at({4}, fail(ZeroDivisionError())))
    with pytest.raises(ZeroDivisionError):
        run_plant(rig, link, None, 10)
    assert rig.written[3:] == [0.25]


def test_a_signal_never_breaks_into_a_write_nor_a_second_one_into_u_safe(link):
    before = signal.getsignal(signal.SIGTERM)
    rig = Rig(on_write=at({3, 4}, terminate))
    result = run_plant(rig, link, None)
    assert (result.ticks, result.interrupted, rig.written[3:]) == (3, True, [0.25])
    assert signal.getsignal(signal.SIGTERM) == before


def test_ctrl_z_suspends_a_real_plant_at_u_safe_in_lockstep_too(link, monkeypatch):
    rig, left = Rig(on_write=at({3}, lambda: signal.raise_signal(signal.SIGTSTP))), []
    monkeypatch.setattr("protocol.runner.pacing.suspend", lambda: left.append(rig.written[3:]))
    assert run_plant(rig, link, None, 5, real=True).ticks == 5
    assert left == [[0.25]]


@pytest.mark.parametrize("compiling", [True, False])
def test_only_a_controller_that_compiles_is_waited_for_beyond_wait(link, monkeypatch, compiling):
    welcomes = iter([False, False, True])
    monkeypatch.setattr(Link, "wait", lambda *_: next(welcomes))
    monkeypatch.setattr(Link, "compiling", compiling)
    assert run_plant(Rig(), link, None, 3, wait=1e-9).ticks == (3 if compiling else 0)


def test_a_second_signal_frees_a_plant_that_hangs(link):
    rig = Rig(on_read=at({2}, lambda: (terminate(), terminate(), time.sleep(600))))
    assert run_plant(rig, link, None).left_safe
    assert rig.written[1:] == [0.25]


def test_failed_reads_are_missed_samples_and_are_reported_once(link, tap):
    reasons = []
    rig = Rig(on_read=at({3, 4, 5, 8}, fail(PlantFault("unplugged"))))
    result = run_plant(rig, link, None, 10, on_fault=reasons.append)
    assert (result.missed_samples, result.ticks, reasons) == (4, 10, ["unplugged"] * 2)
    assert np.isnan(tap.states[2]["x"]).all()
    assert np.isfinite(rig.written).all()


def test_after_a_failed_write_the_controller_hears_of_the_input_that_stayed(link, tap):
    rig = Rig(on_write=at({6}, fail(PlantFault("time-out"))))
    wanted = []
    result = run_plant(rig, link, None, 8, on_tick=lambda x, u: wanted.append(u[0]))
    assert result.failed_writes == 1
    assert tap.states[6]["u_applied"] == [wanted[4]] != [wanted[5]]


def test_u_safe_that_cannot_be_written_is_an_error(link):
    result = run_plant(Rig(on_write=at({3}, fail(PlantFault("unplugged")))), link, None, 2)
    assert not result.left_safe
    assert result.error == "u_safe could not be written: unplugged"


def test_a_plant_that_is_taken_over_stops(link, service, plant_name):
    with Link(service.endpoint, plant_name, **SETTINGS) as rival:
        assert rival.wait(60)
        result = run_plant(Rig(), link, None)
    assert "refuses this plant" in result.error
    assert result.left_safe


def test_truth_and_episodes_travel_when_they_change(service, plant_name, tap):
    plant = load_scenario("switching").build()
    with Link(service.endpoint, plant_name, wrap=tap, timeout=60, **plant.settings) as link:
        run_plant(plant, link, None, 120, wait=60)
    truths = {state["tick"]: state["truth"]["B"] for state in tap.states if "truth" in state}
    assert truths == {0: [[0], [1.2]], 50: [[0], [0.9]], 100: [[0], [1.2]]}
    assert [state.get("episode", 0) for state in tap.states] == [0] * 100 + [1] * 20


def test_a_paced_plant_moves_on_without_replies_and_through_its_own_overrun(lonely_link):
    rig = Rig(on_read=at({1}, lambda: time.sleep(0.05)))
    result = run_plant(rig, lonely_link, 0.005, 40)
    assert rig.advances == result.ticks == result.missed == 40
    assert rig.reads == 40 - result.skipped <= 31
    assert result.seconds >= 0.2
    assert set(rig.written) == {0.25}


def test_lockstep_gives_up_on_a_controller_that_has_gone(lonely_link, monkeypatch):
    monkeypatch.setattr(runner, "_LOCKSTEP_PATIENCE_S", 0.05)
    assert "has not answered" in run_plant(Rig(), lonely_link, None).error


def test_skipped_ticks_are_paid_for():
    scenario = load_scenario("laplacian", set_points=[{"tick": 70, "x_ref": 2}])
    plant = scenario.build(4)
    scored = Scored(plant, plant.checked)
    scored.read()
    scored.write(np.ones(3))
    for _ in range(150):
        scored.advance()
    assert scored.cost == pytest.approx(simulate(scenario.build(4), lambda *_: 1, 150).cost.sum())


def test_percentiles_match_numpy():
    times = np.random.default_rng(0).lognormal(5, 1, 20_000)
    histogram = RoundTrips()
    for microseconds in times:
        histogram.add(microseconds)
    expected = np.quantile(times, [0.5, 0.9, 0.99, 0.999, 1], method="inverted_cdf")
    np.testing.assert_allclose(list(histogram.percentiles().values()), expected, rtol=0.006)


def test_after_a_first_write_that_failed_the_plant_still_holds_u_start(service, plant_name, tap):
    with Link(service.endpoint, plant_name, wrap=tap, timeout=60, u_start=-0.5, **SETTINGS) as link:
        run_plant(Rig(on_write=at({1}, fail(PlantFault("busy")))), link, None, 2, wait=60)
    assert tap.states[-1]["u_applied"] == [-0.5]


def test_a_scenario_with_dead_time_has_u_start_on_its_way():
    controller = {"u_start": 0.5, "u_probe": 0.1, "max_sensitivity": 1.4}
    with load_scenario("uav-damaged", input_delay=2, controller=controller).build(0) as plant:
        assert np.unique(plant.in_transit).tolist() == [0.5]
