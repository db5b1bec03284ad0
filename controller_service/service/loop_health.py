"""What status, telemetry and metrics say of a loop."""

from controller_service.service.loop import Loop
from protocol.messages import Message
from protocol.platform import monotonic

_LABELS = ("x_names", "x_units", "u_names", "u_units")


def health_of(loop: Loop) -> Message:
    """Any thread may ask."""
    now, trip, mode, warning = monotonic(), loop.trip, loop.mode, loop.warning
    idle, silent = max(0.0, now - loop.liveness.heard), loop.liveness.is_silent(now)
    if trip is None and loop.sequencer.lost_count:
        mode, warning = "silent", "the rig's ticks have wrapped, and it has to say hello again"
    elif trip is None and silent:
        mode, warning = "silent", f"the rig is silent: no new state for {idle:.0f} s"
    elif mode in ("normal", "manual") and loop.liveness.is_unheard(loop.ticks):
        mode, warning = "fallback", "the replies do not reach the rig in time"
    return {
        "plant": loop.plant,
        "loop": loop.id,
        **{name: getattr(loop.settings, name) for name in ("n", "m", "method", "dt")},
        **_signals(loop),
        "mode": mode,
        "warning": warning,
        "alarms": list(loop.alarms),
        "trip": trip and trip.as_dict(),
        "silent": silent or mode == "silent",
        "resumed": loop.resumed,
        "ticks": loop.ticks,
        "misses": max(loop.liveness.rig_missed, loop.late),
        "drops": loop.drops,
        "skips": loop.skips,
        "unsearched": loop.unsearched,
        "unrecorded": loop.track.dropped if loop.track else 0,
        "changes": loop.controller.changes,
        "prediction_error": loop.controller.prediction_error,
        "latency_p50_us": loop.latency.quantile(0.5),
        "latency_p99_us": loop.latency.quantile(0.99),
        "load": loop.load,
        "idle": idle,
    }


def _signals(loop: Loop) -> Message:
    state, (x, u), orders = loop.answered, loop.latest(), loop.orders.summary()
    rig_x_ref = state and (state.x_ref or [0.0] * loop.settings.n)
    return {
        "x": x,
        "x_ref": orders["x_ref"] or rig_x_ref,
        "u": u,
        "d": state and state.d,
        "rig_x_ref": rig_x_ref,
        **{name: list(getattr(loop.settings, name)) for name in _LABELS},
        "x_free": loop.settings.x_free.tolist(),
        "operator": orders,
    }
