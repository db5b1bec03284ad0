"""The rig's side of ofuctl: settings, messages and the link to a controller."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from protocol.link import Link
    from protocol.operator import Operator

__all__ = ["Link", "Operator"]


def __getattr__(name: str) -> Any:
    # Lazy, so that the command line can import this package without loading NumPy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{name.lower()}"), name)
