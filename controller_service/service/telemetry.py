"""The telemetry socket. It costs nothing while nobody listens, and never waits for a listener."""

import math
import time
from collections.abc import Iterator

import numpy as np
import zmq

from controller_service.service.loop import Loop, Traced
from controller_service.service.security import Security
from protocol.angles import short_way
from protocol.arrays import as_matrix
from protocol.channel import EVENTS, READABLE
from protocol.codec import encode
from protocol.endpoints import bind
from protocol.messages import MODES, Message
from protocol.platform import monotonic

_QUEUED_MESSAGES = 1000
_SUBSCRIPTION_BYTES = 4096
_TOPICS = (b"service", b"loop", b"ticks", b"action")
# A batch holds about this many numbers, which bounds the time that it takes from the ticks.
_BATCH_NUMBERS = 1000


class Telemetry:
    """Publishes two frames a message: its type as the topic, and a msgpack map."""

    def __init__(self, context: zmq.Context, endpoint: str, security: Security) -> None:
        self._socket = context.socket(zmq.XPUB)
        self._socket.sndhwm = _QUEUED_MESSAGES
        self._socket.maxmsgsize = _SUBSCRIPTION_BYTES
        security.protect(self._socket)
        self.endpoint = bind(self._socket, endpoint)
        self._prefixes: set[bytes] = set()
        self.wanted: set[str] = set()

    def count_listeners(self) -> None:
        """Update `wanted`, the types that somebody has subscribed to."""
        for _ in range(_QUEUED_MESSAGES):
            if not self._socket.get(EVENTS) & READABLE:
                return
            change = self._socket.recv()
            subscribed, prefix = change[:1] == b"\x01", change[1:]
            if subscribed and any(topic.startswith(prefix) for topic in _TOPICS):
                self._prefixes.add(prefix)
            else:
                self._prefixes.discard(prefix)
            self.wanted = {t.decode() for t in _TOPICS if t.startswith(tuple(self._prefixes))}

    def publish(self, message: Message) -> None:
        self._socket.send(message["type"].encode(), zmq.SNDMORE)
        self._socket.send(encode(message))

    def publish_ticks(self, loop: Loop) -> Iterator[None]:
        """Send the loop's ticks since the last call, yielding after each batch."""
        trace, loop.trace = loop.trace or [], [] if "ticks" in self.wanted else None
        size = _BATCH_NUMBERS // (2 * loop.settings.n + loop.settings.m + 8)
        for start in range(0, len(trace), size):
            self.publish(_batch(loop, trace[start : start + size]))
            yield

    def close(self) -> None:
        self._socket.close()


def _batch(loop: Loop, trace: list[Traced]) -> Message:
    settings, layout = loop.settings, loop.layout
    ticks, times, compute_us, latency_us, raw, loads = zip(*trace, strict=True)
    frames = np.frombuffer(b"".join(raw)).reshape(len(raw), layout.size)
    x, x_ref, u = (layout.view(frames, name) for name in ("x", "x_ref", "u"))
    with np.errstate(all="ignore"):
        error = np.where(settings.x_free, 0.0, short_way(x - x_ref, settings.x_period))
        cost = (error @ settings.Q * error).sum(axis=1) + (u @ settings.R * u).sum(axis=1)
    to_unix = time.time() - monotonic()
    model = {k: layout.view(frames[-1], k).tolist() for k in ("A", "B", "c", "A_std", "B_std")}
    modes = [MODES[int(code)] for code in layout.view(frames, "mode").tolist()]
    missing = [math.nan] * len(settings.d_scale)
    extras: Message = {"d": [d or missing for d in loads]} if missing else {}
    if "manual" in modes:
        # `ofuctl watch` of release 0.1 fails on a mode that is new to it.
        extras["manual"] = [mode == "manual" for mode in modes]
        modes = ["normal" if mode == "manual" else mode for mode in modes]
    return {
        "type": "ticks",
        "plant": loop.plant,
        "loop": loop.id,
        "tick": ticks,
        "time": [moment + to_unix for moment in times],
        "x": x.tolist(),
        "x_ref": x_ref.tolist(),
        "u": u.tolist(),
        "mode": modes,
        "cost": cost.tolist(),
        "changes": layout.view(frames, "changes").astype(int).tolist(),
        "prediction_error": layout.view(frames, "prediction_error").tolist(),
        "compute_us": compute_us,
        "latency_us": latency_us,
        "model": model,
        **extras,
    } | _truth(loop)


def _truth(loop: Loop) -> Message:
    """The simulator's latest A and B, if it sent any of the right shape."""
    n, m = loop.settings.n, loop.settings.m
    try:
        A, B = as_matrix("A", loop.truth["A"], n, n), as_matrix("B", loop.truth["B"], n, m)
    except (ValueError, TypeError, KeyError):
        return {}
    return {"truth": {"A": A.tolist(), "B": B.tolist()}}
