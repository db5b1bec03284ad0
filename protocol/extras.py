"""Internal: importing what only some users install."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from protocol.errors import InputError


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of ofuctl provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        project = "." if find_spec("controller_service") else "./deploy/rig"
        raise InputError(
            f"this needs the '{extra}' extra ({error}); "
            f"in the ofuctl checkout, run: pip install '{project}[{extra}]'"
        ) from error
