"""Time and memory of a report: python -m tests.ofuctl.report.measure_report [N M [TICKS]]."""

import json
import os
import sys
import tempfile
import time

from controller_service import Controller
from controller_service.recording import Recorder
from tests.ofuctl.recordings.runs import Rig, finish, start


def measure(folder, n=2, m=1, ticks=1_000_000):
    """The truth is sent with every tick, as for a drifting plant, which is the worst case."""
    recorder = Recorder(folder, max_file_bytes=2**40)
    rig = Rig(recorder, Controller(n=n, m=m, method="sw-ofu", window=200, candidates=0, depth=2))
    for _ in range(ticks):
        rig.A[0, 0] += 1e-8
        rig.tell_truth()
        rig.run(1)
        rig.xs.clear()
        rig.us.clear()
        while not recorder.pipe.has_room_for_snapshot:
            time.sleep(0.001)
            recorder.pipe.pump()
    (path,) = finish(recorder, folder)
    began = time.monotonic()
    with start("report", path, "--json") as report:
        result = json.load(report.stdout)
        usage = os.wait4(report.pid, 0)[2]
    return {
        "ticks": result["ticks"],
        "seconds": round(time.monotonic() - began, 1),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 1),
        "peak_mb": round(usage.ru_maxrss / 1000),
        "recording_mb": round(path.stat().st_size / 1e6),
        "page_mb": round(os.path.getsize(result["report"]) / 1e6, 1),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(measure(scratch, *map(int, sys.argv[1:])))
