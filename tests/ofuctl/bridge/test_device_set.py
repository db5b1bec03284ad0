"""Several devices in one rig."""

import numpy as np
import pytest

from ofuctl.bridge.device_set import WriteFailed, opened
from protocol.errors import RunError
from protocol.runner.plant import PlantFault
from tests.ofuctl.bridge.benches import Bench, reading
from tests.support.waiting import wait_until

TWO = {"n": 2, "m": 2, "u_safe": [1, 2], "d_scale": [1, 1]}


@pytest.fixture
def pair(request, bench):
    """Two whole instruments, the second in the file named first in the alphabet."""
    other = Bench(request).wire("scpi")
    other.heater.x, other.heater.load = 30, 9
    bench.devices = {"west": bench.wire("scpi").devices[""], "east": other.devices[""]}
    return bench, other


def test_states_loads_and_inputs_are_counted_in_the_order_of_the_file(pair):
    west, east = pair
    rig = west.opened(TWO)
    rig.write(np.array([40.0, 60.0]))
    assert reading(rig) == [20, 30, 7, 9] and rig.u_read.tolist() == [40, 60]
    assert (west.heater.u, east.heater.u) == (40, 60)


def test_a_device_that_is_away_keeps_no_other_from_its_input_or_u_safe(pair, impatient):
    west, east = pair
    rig = west.opened(TWO, timeout=1)
    west.cable.cut()
    with pytest.raises(WriteFailed, match=r"^west: ") as failure:
        rig.write(np.array([40.0, 60.0]))
    assert np.isnan(failure.value.held[0]) and failure.value.held[1] == east.heater.u == 60
    with pytest.raises(PlantFault, match=r"^west: "):
        rig.stop(np.array([1.0, 2.0]))
    assert east.heater.u == 2


@pytest.mark.parametrize(("will_drive", "left_at"), [(True, 0), (False, 70)])
def test_an_absent_meter_does_not_leave_an_old_input_on(bench, impatient, will_drive, left_at):
    bench.wire("separate_sensor").cable.cut()
    bench.heater.u = 70
    with pytest.raises(RunError, match="meter: "), opened(bench.config(), will_drive=will_drive):
        pass
    assert bench.heater.u == left_at


@pytest.mark.parametrize("kind", ["scpi", "python"])
def test_nor_does_a_broken_sensor_on_the_same_device(bench, impatient, kind):
    bench.heater.u, bench.heater.broken = 70, True
    with pytest.raises(RunError), opened(bench.wire(kind).config(boot_time=1), will_drive=True):
        pass
    assert bench.heater.u == 0


def test_a_device_with_only_loads_may_be_away(pair):
    west, east = pair
    west.devices["east"][1].update(states=[], inputs=[])
    rig = west.opened({"d_scale": [1, 1]}, timeout=1)
    wait_until(lambda: reading(rig) == [20, 7, 9])
    east.cable.cut()
    wait_until(lambda: reading(rig) and np.isnan(rig.d[1]))
    assert rig.d[0] == 7 and rig.load_fault.startswith("east: ")


def test_an_actuator_that_reports_nothing_is_missed_once_its_writes_fail(bench):
    rig = bench.wire("separate_actuator").opened(read_back=False, timeout=0.2)
    bench.cable.stalled = True
    with pytest.raises(WriteFailed):
        rig.write(np.ones(1))
    assert reading(rig) is None
