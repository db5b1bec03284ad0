"""One suite of faults, over every kind of device."""

import pytest

from ofuctl.bridge.bridge import run_bridge
from ofuctl.bridge.check import check_sensors
from protocol.runner.plant import PlantFault
from tests.ofuctl.bridge.benches import KINDS, U_SAFE, fault, reading, write
from tests.support.waiting import wait_until

QUICK = {"timeout": 0.2}


@pytest.fixture(params=KINDS)
def bench(request, bench):
    return bench.wire(request.param)


def driven(bench, **keys):
    rig = bench.opened(**keys)
    wait_until(lambda: (reading(rig), write(rig, 40))[1] and bench.heater.u == 40)
    return rig


def soon_stale(bench):
    return {"max_age": 0.2} if bench.kind == "mqtt" else {}


def commands(bench):
    """The tclab library switches the heaters off as it connects."""
    return [u for u in bench.heater.commands if u or bench.kind != "tclab"]


def test_check_shows_the_state_and_the_load_by_name_and_writes_nothing(bench):
    named = {"x_names": ["block"], "x_units": ["°C"], "x_max": 15}
    found = check_sensors(bench.config(named), 2)
    fields = [
        (f["taken_for"], f["name"], f["unit"], f["latest"]) for f in found.as_dict()["fields"]
    ]
    assert fields[:2] == [("state 1", "block", "°C", 20), ("load 1", "load 1", "", 7)]
    assert "block is outside x_min and x_max, at 20 °C" in found.problems[0]
    assert found.doubts == commands(bench) == []


def test_a_bad_value_is_a_missed_sample_and_writes_go_on(bench):
    rig = bench.opened(**QUICK, reconnect_after=600)
    bench.heater.broken = True
    fault(rig)
    wait_until(lambda: (reading(rig), write(rig, 30)) and bench.heater.u == 30)
    assert reading(rig) is None
    bench.heater.x, bench.heater.broken = 25, False
    assert wait_until(lambda: reading(rig)) == pytest.approx([25, 7])


def test_a_late_answer_is_never_a_reading(bench):
    rig = bench.opened(**QUICK, **soon_stale(bench), reconnect_after=600)
    bench.cable.stalled = True
    wait_until(lambda: not reading(rig) and any(bench.cable.held.values()))
    bench.heater.x, bench.heater.load = 30, 9
    reading(rig)
    bench.cable.stalled = False
    assert wait_until(lambda: (write(rig, 10), reading(rig))[1])[0] == pytest.approx(30)
    wait_until(lambda: reading(rig) == pytest.approx([30, 9]))


def test_a_silent_device_is_opened_again(bench):
    rig = bench.opened(**QUICK, reconnect_after=0.1, boot_time=0)
    (device,) = [d for w, d in rig._devices if w.name in ("", list(bench.devices)[-1])]
    bench.cable.stalled = True
    wait_until(lambda: (reading(rig), write(rig, 10)) and device._opening)
    bench.cable.stalled = False
    wait_until(lambda: (write(rig, 10), reading(rig))[1] and rig.reconnects)


def test_u_safe_reaches_a_device_that_was_unplugged(bench):
    rig = driven(bench, timeout=1)
    bench.cable.cut()
    fault(rig)
    if bench.kind != "separate_sensor":
        assert not write(rig, 99)
    bench.cable.mend()
    wait_until(lambda: reading(rig))
    assert rig.reconnects
    rig.stop(U_SAFE)
    assert bench.heater.u == 0 and 99 not in bench.heater.commands


def test_only_an_actuator_that_is_there_is_called_safe(bench, impatient):
    rig = driven(bench, timeout=1)
    bench.cable.cut()
    fault(rig)
    if bench.kind == "separate_sensor":
        rig.stop(U_SAFE)
        assert bench.heater.u == 0
    else:
        with pytest.raises(PlantFault):
            rig.stop(U_SAFE)


def test_a_device_that_ignores_u_safe_is_not_called_safe(bench, impatient):
    rig = driven(bench, timeout=1, **soon_stale(bench))
    bench.heater.deaf = True
    with pytest.raises(PlantFault, match=r"still 40|reports \[40"):
        rig.stop(U_SAFE)


def test_an_absent_device_is_named_with_the_cause(bench):
    bench.cable.cut()
    assert fault(bench.closed(), "no such port" if getattr(bench.cable, "path", 0) else "efused")


@pytest.fixture
def run(bench, service, plant_name, tap):
    def run(driver, enough, controller=(), **top):
        config = bench.config(controller, top | {"name": plant_name})
        tap.enough = enough
        return run_bridge(config, service.endpoint, driver=driver, wait=60, wrap=tap)

    return run


def test_shadow_learns_from_the_input_in_force_and_writes_nothing(bench, run, tap):
    def enough():
        bench.heater.u = 35.0
        return 35 in tap.applied

    assert not run("shadow", enough).run.left_safe
    assert commands(bench) == []


def test_a_run_sends_the_load_keeps_to_u_step_and_ends_at_u_safe(bench, run, tap):
    steps, limits = {"low": 47, "high": 47, "hold": 100}, {"u_step": 12.5, "du_max": 30}
    result = run("steps", lambda: 50 in tap.applied, limits, steps=steps)
    assert {25, 50} <= set(bench.heater.commands) <= {0, 25, 50}
    assert [7] in [state.get("d") for state in tap.states]
    assert result.run.left_safe and bench.heater.u == 0


def test_the_input_is_read_back_at_the_start_without_a_write(bench):
    rig = bench.closed()
    rig.await_reading()
    # The tclab library switches the heaters off as it connects.
    bench.heater.u = 35.0
    wait_until(lambda: (rig.await_reading(), rig.read_back_at_start())[1] == [35])
    assert commands(bench) == []
