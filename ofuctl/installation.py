"""Internal: finding our own packages. It imports none of them, so that it can come first."""

import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

_ROOT = Path(__file__).parents[1]


def load_own_protocol(hide_others: bool = True) -> None:
    """Import the `protocol` that lies beside this package, without running any other.

    Another of that name is an ImportError if it is imported already. Unless `hide_others`, so is
    one that comes first on the path: the lab's program may want it, and would get ours.
    """
    loaded = sys.modules.get("protocol")
    if loaded is not None:
        file = getattr(loaded, "__file__", None) or repr(loaded)
    else:
        spec = None if hide_others else find_spec("protocol")
        file = spec.origin if spec else None
    if file and Path(file).resolve() != (_ROOT / "protocol" / "__init__.py").resolve():
        raise ImportError(
            f"{file} clashes with ofuctl's own package `protocol`, and Python can hold only one "
            "module of that name; rename yours"
        )
    sys.path.insert(0, str(_ROOT))
    try:
        import_module("protocol")
    finally:
        del sys.path[0]


def is_rig_side() -> bool:
    """Whether this is the light install of deploy/rig."""
    return not (_ROOT / "controller_service" / "__init__.py").exists()


def needs_full_install(what: str) -> str:
    return (
        f"{what} needs the full install, and this is the rig's side alone; "
        "in the ofuctl checkout, run: pip uninstall ofuctl-rig, then: pip install ."
    )
