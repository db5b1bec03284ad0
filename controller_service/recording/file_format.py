"""Internal: version 2 of the recording format. See docs/recording.md.

Ticks and the truth are ROS 2 messages (CDR) made of fixed arrays of 8-byte numbers, so a run of
them is also a NumPy structured array. The rare messages are JSON.
"""

import base64
import json
import math
import re
import struct
from enum import IntEnum
from typing import Any

import numpy as np
from mcap import records
from numpy.typing import NDArray

VERSION = 2
METADATA_NAME = "ofuctl"
CDR_LITTLE_ENDIAN = b"\x00\x01\x00\x00"

Table = NDArray[np.void]


class Topic(IntEnum):
    """The channels; each value is the id of the channel and of its schema."""

    LOOP = 1
    SNAPSHOT = 2
    GAP = 3
    WARNING = 4
    TRUTH = 5
    TICK = 6
    # Since version 2:
    ALARMS = 7
    ACTION = 8
    EXTRAS = 9

    @property
    def path(self) -> str:
        return f"/{self.name.lower()}"


_JSON_FIELDS: dict[Topic, dict[str, Any]] = {
    Topic.LOOP: {
        "version": "integer",
        "plant": "string",
        "part": "integer",
        "resumed": "boolean",
        "settings": "object",
        "made_with": "object",
    },
    Topic.SNAPSHOT: {"arrays": "object", "settings": "object"},
    Topic.GAP: {"dropped": "integer"},
    Topic.WARNING: {"tick": "integer", "text": "string"},
    Topic.ALARMS: {"tick": "integer", "alarms": "array", "trip": ["object", "null"]},
    Topic.ACTION: {"time": "number", "source": "string", "do": "object", "effect": "object"},
}
LABELS = ("x_names", "x_units", "u_names", "u_units")


def file_name(plant: str) -> str:
    """How a plant's files begin. Only harmless characters of its name reach theirs."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", plant)[:40].strip("_-") or "plant"


def tick_dtype(n: int, m: int) -> np.dtype[np.void]:
    whole = ("tick", "episode", "events", "mode", "work", "tried", "changes")
    real = ("compute_us", "latency_us", "round_trip_us", "prediction_error")
    shapes = {"x": (n,), "x_ref": (n,), "u_applied": (m,), "u": (m,)}
    arrays = shapes | {"A": (n, n), "B": (n, m), "c": (n,), "A_std": (n, n), "B_std": (n, m)}
    return np.dtype(
        [(name, "<i8") for name in whole]
        + [(name, "<f8") for name in real]
        + [(name, "<f8", shape) for name, shape in arrays.items()]
    )


def truth_dtype(n: int, m: int) -> np.dtype[np.void]:
    return np.dtype([("tick", "<i8"), ("A", "<f8", (n, n)), ("B", "<f8", (n, m))])


def encode_extras(tick: int, extras: bytes, loads: int) -> bytes:
    """From the floats of `Controller.extras` to the message: tick, d and a sequence of the rest."""
    d, rest = extras[: 8 * loads], extras[8 * loads :]
    # CDR pads a sequence's length only if a number follows.
    length = struct.pack("<I4x" if rest else "<I", len(rest) // 8)
    return CDR_LITTLE_ENDIAN + struct.pack("<q", tick) + d + length + rest


def decode_extras(message: memoryview, loads: int) -> NDArray[np.float64]:
    start = len(CDR_LITTLE_ENDIAN) + 8
    end = start + 8 * loads
    return np.frombuffer(b"".join((message[start:end], message[end + 8 :])), "<f8")


def count_loads(settings: dict[str, Any]) -> int:
    return len(settings.get("d_scale") or ())


def declarations(settings: dict[str, Any]) -> tuple[list[records.Schema], list[records.Channel]]:
    """The schema and the channel of each topic. Users' names stay out of the schemas' text."""
    n, m, loads = settings["n"], settings["m"], count_loads(settings)
    tables = {
        Topic.TICK: _ros_definition(tick_dtype(n, m)),
        Topic.TRUTH: _ros_definition(truth_dtype(n, m)),
        Topic.EXTRAS: "int64 tick\n" + f"float64[{loads}] d\n" * (loads > 0) + "float64[] rest\n",
    }
    labels = {k: json.dumps(settings[k], ensure_ascii=False) for k in LABELS if settings.get(k)}
    schemas, channels = [], []
    for topic in Topic:
        if topic in tables:
            language, encoding, text = "ros2msg", "cdr", tables[topic]
        else:
            fields = {name: {"type": kind} for name, kind in _JSON_FIELDS[topic].items()}
            language, encoding = "jsonschema", "json"
            text = json.dumps({"type": "object", "properties": fields})
        name = f"ofuctl/msg/{topic.name.capitalize()}"
        schemas.append(records.Schema(id=topic, name=name, encoding=language, data=text.encode()))
        about = labels if topic is Topic.TICK else {}
        channels.append(records.Channel(topic, topic.path, encoding, about, schema_id=topic))
    return schemas, channels


def metadata(plant: str, dropped: int) -> records.Metadata:
    """The count has a fixed width, so that it can be brought up to date in place."""
    values = {"version": str(VERSION), "plant": plant, "dropped": f"{dropped:020d}"}
    return records.Metadata(METADATA_NAME, values)


def encode_snapshot(snapshot: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """From name: (dtype, shape, bytes) to the message."""
    arrays = {
        name: {"dtype": dtype, "shape": shape, "base64": base64.b64encode(data).decode()}
        for name, (dtype, shape, data) in snapshot.items()
    }
    return {"arrays": arrays, "settings": settings}


def decode_snapshot(message: dict[str, Any]) -> dict[str, NDArray[Any]]:
    return {
        name: np.frombuffer(base64.b64decode(a["base64"]), a["dtype"]).reshape(a["shape"]).copy()
        for name, a in message["arrays"].items()
    }


def _ros_definition(dtype: np.dtype[np.void]) -> str:
    lines = []
    for name in dtype.names or ():
        field = dtype[name]
        kind = "int64" if field.base.kind == "i" else "float64"
        size = f"[{math.prod(field.shape)}]" if field.shape else ""
        note = f"  # {field.shape[0]} x {field.shape[1]}, row by row" if field.ndim == 2 else ""
        # ROS allows no capitals in a field's name.
        lines.append(f"{kind}{size} {name.lower()}{note}\n")
    return "".join(lines)
