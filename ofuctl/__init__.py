"""An adaptive controller that a lab can plug a rig into.

The names in `__all__` are public, and every submodule is internal. Each name is loaded on first
use, so a rig that needs only `Link` waits for neither SciPy nor Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ofuctl.installation import is_rig_side, load_own_protocol, needs_full_install

if TYPE_CHECKING:
    from controller_service.controller import Controller, Model, warm_up
    from protocol.clock import TickClock
    from protocol.errors import InputError, RunError, SettingsError
    from protocol.link import Link
    from protocol.operator import Operator
    from protocol.settings import Settings

__version__ = "0.2.0"

__all__ = [
    "Controller",
    "InputError",
    "Link",
    "Model",
    "Operator",
    "RunError",
    "Settings",
    "SettingsError",
    "TickClock",
    "warm_up",
]

_HOMES = {
    "Controller": "controller_service.controller",
    "InputError": "protocol.errors",
    "Link": "protocol.link",
    "Model": "controller_service.controller",
    "Operator": "protocol.operator",
    "RunError": "protocol.errors",
    "Settings": "protocol.settings",
    "SettingsError": "protocol.errors",
    "TickClock": "protocol.clock",
    "warm_up": "controller_service.controller",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    load_own_protocol(hide_others=False)
    if is_rig_side() and not _HOMES[name].startswith("protocol"):
        raise ImportError(needs_full_install(name))
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
