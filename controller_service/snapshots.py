"""Internal: a controller's state as named arrays, and the checks on the way back in.

A snapshot of `auto` has two parts. The working state lets the same design carry on exactly. The
`learned` arrays are a starting model in the rig's units, from which any later design can go on.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller_service import snapshots_v1
from controller_service.adaptive.auto import DESIGN, AutoMethod
from controller_service.frame import HEADER, FrameLayout
from controller_service.methods.registry import METHOD_CLASSES, Method
from protocol.errors import InputError
from protocol.messages import MODES
from protocol.settings import MAX_TICKS, METHODS, Settings, same_period
from protocol.trips import TRIP_CAUSES, Trip

# Raise this, and migrate in `load`, whenever `learned`, the loop's KEPT fields or those of the
# paper's methods change. For the rest of `auto`, raise its DESIGN, and nothing needs migrating.
VERSION = 2
_LEARNED = "learned."
# These parts are soon made up again, so a snapshot may lack them or have them in another shape.
_DISPENSABLE = (
    *("loop.terms.", "loop.supervisor.", "loop.unwatched", "loop.orders.", "loop.loads."),
    *("loop.aim", "loop.stepping"),
)

Snapshot = dict[str, np.ndarray]


class Status(NamedTuple):
    """The controller's own part."""

    ticks: int
    events: int
    outside_ticks: int
    trip: Trip | None


def save(method: Method, settings: Settings, status: Status) -> Snapshot:
    snapshot = {name: array.copy() for name, array in method.kept()}
    identity = (VERSION, METHODS.index(settings.method), settings.n, settings.m)
    snapshot["identity"] = np.array(identity, np.int64)
    snapshot["status"] = np.array([status.ticks, status.events], np.int64)
    snapshot["outside_ticks"] = np.array([status.outside_ticks], np.int64)
    snapshot["dt"] = np.array([settings.dt or 0.0])
    if trip := status.trip:
        figures = TRIP_CAUSES.index(trip.cause), trip.state, trip.value, trip.limit, trip.time
        snapshot["trip"] = np.array(figures, float)
    if isinstance(method, AutoMethod):
        snapshot["design"] = np.array([DESIGN], np.int64)
        parts = vars(learned) if (learned := method.learned()) else {}
        snapshot |= {_LEARNED + k: np.array(part) for k, part in parts.items() if np.size(part)}
    return snapshot


def load(snapshot: Mapping[str, np.ndarray], settings: Settings) -> tuple[Method, Status]:
    """A new method that holds the snapshot's state, and the status saved with it."""
    version, name, n, m = _part(snapshot, "identity", np.zeros(4, np.int64)).tolist()
    if not 1 <= version <= VERSION:
        raise InputError(f"the snapshot has version {version}; this ofuctl reads up to {VERSION}")
    if (name, n, m) != (METHODS.index(settings.method), settings.n, settings.m):
        raise InputError("the snapshot was taken with another method, n or m")
    if np.size(snapshot.get("loop.loads.d", ())) != len(settings.d_scale):
        raise InputError("the snapshot was taken with another number of loads")
    if is_exact(snapshot, settings):
        method = METHOD_CLASSES[settings.method](settings)
        kept = list(method.kept())
    else:
        method = AutoMethod(_with_learned_model(snapshot, settings, version))
        kept = list(method.loop.kept("loop."))
    for key, array in kept:
        if not key.startswith(_DISPENSABLE) or np.shape(snapshot.get(key, 0)) == array.shape:
            array[...] = _part(snapshot, key, array)
    if not is_exact(snapshot, settings):
        method.loop.started = 0
    # The frame rightly holds whatever the last reading was, NaN included.
    outputs = method.loop.frame[FrameLayout(n, m).u.start :]
    arrays = [outputs, *(array for key, array in kept if key != "loop.frame")]
    status = _part(snapshot, "status", np.zeros(2, np.int64))
    counts = ((status >= 0) & (status <= MAX_TICKS)).all()
    if not (counts and all(np.isfinite(part).all() for part in arrays) and method.adopt(settings)):
        raise InputError("the snapshot is damaged: it holds impossible values")
    ticks, events = status.astype(int).tolist()
    outside_ticks = int(min(max(0, _optional(snapshot, "outside_ticks")), MAX_TICKS))
    return method, Status(ticks, events, outside_ticks, stored_trip(snapshot))


def stored_trip(snapshot: Mapping[str, np.ndarray]) -> Trip | None:
    """The snapshot's trip, whatever its method and settings. Version 1 did not say why."""
    frame, place = np.ravel(snapshot.get("loop.frame", ())), HEADER.index("mode")
    if len(frame) <= place or frame[place] != MODES.index("tripped"):
        return None
    figures = np.ravel(snapshot.get("trip", ())).tolist()
    told = dict(zip(("cause", "state", "value", "limit", "time"), figures, strict=False))
    return Trip.read(told | {"cause": dict(enumerate(TRIP_CAUSES)).get(told.get("cause", 0))})


def check_period(snapshot: Mapping[str, np.ndarray], settings: Settings) -> None:
    """A model counts time in ticks, so it is wrong for ticks of another length."""
    dt = _optional(snapshot, "dt")
    if not same_period(dt, settings.dt):
        raise InputError(f"the model was learned at dt = {dt:g}, and dt is now {settings.dt:g}")


def _optional(snapshot: Mapping[str, np.ndarray], key: str) -> float:
    value = _part(snapshot, key, np.zeros(1)).item() if key in snapshot else 0.0
    return value if math.isfinite(value) else 0.0


def is_exact(snapshot: Mapping[str, np.ndarray], settings: Settings) -> bool:
    """Whether the snapshot's working state is of today's design."""
    return settings.method != "auto" or np.array_equal(snapshot.get("design", ()), [DESIGN])


def _with_learned_model(
    snapshot: Mapping[str, np.ndarray], settings: Settings, version: int
) -> Settings:
    try:
        if version == 1:
            model = snapshots_v1.learned_model(snapshot, settings.n, settings.m)
        else:
            stored = (key for key in snapshot if key.startswith(_LEARNED))
            model = {key.removeprefix(_LEARNED): snapshot[key].tolist() for key in stored}
        return Settings.parse(settings.as_dict() | {"model": model}) if model else settings
    except (KeyError, IndexError, ValueError) as error:
        raise InputError(f"the snapshot is damaged: its model cannot be read ({error})") from None


def _part(snapshot: Mapping[str, np.ndarray], key: str, like: np.ndarray) -> np.ndarray:
    if key not in snapshot:
        raise InputError(f"the snapshot is damaged: it lacks {key}")
    array = np.asarray(snapshot[key])
    if array.shape != like.shape or array.dtype.kind not in "iuf":
        raise InputError(f"the snapshot does not fit these settings: {key} differs in shape")
    return array
