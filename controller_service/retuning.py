"""Internal: carrying what has been learned over to other weights, scales and limits."""

from controller_service import snapshots
from controller_service.adaptive.auto import AutoMethod
from controller_service.methods.registry import Method
from protocol.errors import SettingsError
from protocol.levels import same_levels
from protocol.limits import AT_START
from protocol.settings import LIVE, Settings


def retuned(snapshot: snapshots.Snapshot, before: Settings, after: Settings) -> Method:
    """Raises SettingsError for a change that a running loop cannot take."""
    old, new = before.as_dict(), after.as_dict()
    if fixed := [name for name in new if name not in LIVE + AT_START and new[name] != old[name]]:
        raise SettingsError(f"{', '.join(fixed)} cannot change while the loop runs")
    if not same_levels(before.u_min, after.u_min, after.u_step):
        raise SettingsError("u_min can only move by a whole number of u_step")
    if new["x_scale"] != old["x_scale"]:
        # The supervisor counts in scales, so under new ones it has to begin again.
        snapshot = {k: v for k, v in snapshot.items() if not k.startswith("loop.supervisor.")}
    method, _ = snapshots.load(snapshot, after)
    if isinstance(method, AutoMethod):
        method.retune()
    return method
