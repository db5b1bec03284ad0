"""Recording in the real service."""

import numpy as np
import psutil

from ofuctl.recordings.reader import Recording
from ofuctl.replay.confirm import replay
from protocol import Link
from protocol.errors import InputError
from tests.ofuctl.recordings.runs import ended, files, ticks_of
from tests.support.waiting import wait_until


def drive(link, ticks):
    assert link.wait(60)
    x, inputs = np.ones(2), []
    for _ in range(ticks):
        inputs.append(link.step(x))
        assert link.answered
        x = 0.9 * x[::-1] + [0, inputs[-1][0]]
    return inputs


def stored(path):
    try:
        return len(ticks_of(path))
    except InputError:
        return 0


def test_a_loop_resumed_from_a_checkpoint_replays_after_kill_9(start_service, tmp_path):
    options = {"plant": "rig", "n": 2, "m": 1, "u_min": -3, "u_max": 3, "timeout": 60}
    first = start_service("--state", tmp_path / "state")
    with Link(first.endpoint, **options) as link:
        drive(link, 50)
    assert first.stop() == 0

    service = start_service("--state", tmp_path / "state", "--record", tmp_path)
    children = psutil.Process(service.pid).children()
    with Link(service.endpoint, **options) as link:
        inputs = drive(link, 120)
        # Nothing but the passing of time brings an idle loop's last ticks to the disk.
        wait_until(lambda: [stored(path) for path in files(tmp_path)] == [120])
        service.kill()
    wait_until(lambda: all(map(ended, children)))
    recording = Recording(*files(tmp_path))
    result = replay(recording)
    assert (result.failure, result.confirmed) == (None, 120)
    assert recording.resumed and recording.complete
    np.testing.assert_array_equal(ticks_of(recording.path)["u"], inputs)
