"""Telemetry written by hand, with no more keys than release 0.1 sends."""

import base64

import numpy as np

from protocol.settings import Settings


def health(loop="a", n=1):
    counts = dict.fromkeys(("ticks", "misses", "drops", "changes", "idle", "latency_p99_us"), 0)
    settings = Settings.parse({"n": n, "m": 1, "dt": 0.01}).as_dict()
    named = {"type": "loop", "plant": "rig", "loop": loop, "method": "auto", "mode": "normal"}
    return (
        counts
        | named
        | {"dt": 0.01, "warning": None, "prediction_error": np.inf, "settings": settings}
    )


def ticks(numbers, loop="a", n=1, start=0.0):
    k, square, column = len(numbers), np.eye(n).tolist(), [[1.0]] * n
    flat = dict.fromkeys(
        ("cost", "changes", "prediction_error", "compute_us", "latency_us"), [1] * k
    )
    return flat | {
        "type": "ticks",
        "plant": "rig",
        "loop": loop,
        "tick": list(numbers),
        "time": [start + number / 100 for number in numbers],
        "x": [[float(number)] * n for number in numbers],
        "x_ref": [[0.0] * n] * k,
        "u": [[0.0]] * k,
        "mode": ["normal"] * k,
        "model": {"A": square, "A_std": square, "B": column, "B_std": column},
    }


def service(*loops, **more):
    return {"type": "service", "loops": list(loops), "load": 0.0, "overloaded": False} | more


def series(data, name, side, columns=1):
    """(columns, buckets) of what a page is sent."""
    return np.frombuffer(base64.b64decode(data["signals"][name][side])).reshape(columns, -1)
