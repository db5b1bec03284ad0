"""A loop's settings as they go out, in forms that programs of release 0.1 still accept."""

from protocol.messages import Message
from protocol.settings import Settings

_SINCE_0_1 = ("response_time", "direction", "alarm_time", "trip_on", "trip_ticks", "trip_on_safe")


def for_welcome(settings: Settings) -> Message:
    """A `Link` of release 0.1 refuses a welcome whose `model` has a stride or a delay."""
    in_force, model = settings.as_dict(), settings.model
    if model is None or not model.in_blocks:
        return {"settings": in_force}
    folded = {name: part.tolist() for name, part in zip("ABc", model.folded(), strict=True)}
    return {"settings": in_force | {"model": folded}, "block_model": in_force["model"]}


def for_telemetry(welcome: Message) -> Message:
    """`ofuctl watch` of release 0.1 refuses telemetry whose settings hold a name new to it."""
    settings = dict(welcome["settings"])
    hints = {name: settings.pop(name) for name in _SINCE_0_1}
    return welcome | {"settings": settings, "hints": hints}
