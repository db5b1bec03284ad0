"""The adaptive controller, and the service that runs it.

`Controller`, `Model` and `warm_up` are public. Every submodule is internal.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from controller_service.controller import Controller, Model, warm_up

__all__ = ["Controller", "Model", "warm_up"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that commands that need no controller do not wait for Numba.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from controller_service import controller

    return getattr(controller, name)
