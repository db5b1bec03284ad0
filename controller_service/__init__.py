"""The adaptive controller, and the service that runs it.

`Controller`, `Model` and `warm_up` are public. Every submodule is internal.
"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from controller_service.controller import Controller, Model, warm_up

__all__ = ["Controller", "Model", "warm_up"]

# `python -m` looks first in the working folder, where a protocol.py may lie.
sys.path.insert(0, str(Path(__file__).parents[1]))
try:
    from protocol import moved
finally:
    del sys.path[0]
moved.install()


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that commands that need no controller do not wait for Numba.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from controller_service import controller

    return getattr(controller, name)
