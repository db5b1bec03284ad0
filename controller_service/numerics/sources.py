"""Where the kernels' source lies. It imports no Numba, so that any process may ask."""

from pathlib import Path

PACKAGE = Path(__file__).parents[1]
_KERNEL_FOLDERS = (
    *("numerics", "estimation", "planning", "predictive"),
    *("lag", "supervision", "methods"),
)
_SHARED_WITH_LINK = ("glitches.py", "input_limits.py")


def kernel_sources() -> list[Path]:
    """Every file that may hold a kernel, always in the same order."""
    own = [path for name in _KERNEL_FOLDERS for path in sorted((PACKAGE / name).glob("*.py"))]
    return own + [PACKAGE.parent / "protocol" / name for name in _SHARED_WITH_LINK]
