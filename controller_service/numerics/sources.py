"""Where the kernels' source lies. It imports no Numba, so that any process may ask."""

from pathlib import Path

PACKAGE = Path(__file__).parents[1]
_KERNEL_FOLDERS = (
    *("numerics", "estimation", "planning", "predictive"),
    *("supervision", "core", "adaptive", "methods"),
)
# These hold functions or constants that the kernels compile in.
_OTHER_FILES = (
    "controller_service/frame.py",
    *(f"protocol/{name}.py" for name in ("alarms", "glitches", "input_limits", "settings")),
    "protocol/starting_model.py",
)


def kernel_sources() -> list[Path]:
    """Every file that may hold a kernel, always in the same order."""
    own = [path for name in _KERNEL_FOLDERS for path in sorted((PACKAGE / name).rglob("*.py"))]
    return own + [PACKAGE.parent / name for name in _OTHER_FILES]
