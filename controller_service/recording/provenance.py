"""Internal: what besides its inputs decides the last bits of a Controller's answers."""

import hashlib
import platform
from functools import cache
from importlib import metadata

from controller_service.numerics.sources import PACKAGE, kernel_sources

_CODE = "controller code"


@cache
def made_with() -> dict[str, str]:
    versions = {name: _version(name) for name in ("ofuctl", "numba", "numpy")}
    return versions | {_CODE: _code_digest(), "processor": _processor()}


def differences(recorded: dict[str, str]) -> list[str]:
    """How the installation that made a recording differs from this one."""
    return [
        f"{name} {recorded.get(name, 'unknown')} (here {value})"
        for name, value in made_with().items()
        if recorded.get(name) != value
    ]


def other_release(recorded: dict[str, str]) -> str | None:
    """Names the release that made a recording, if its controller is not this one."""
    here = made_with()
    if _CODE not in here or recorded.get(_CODE) == here[_CODE]:
        return None
    # Installed metadata can be stale, and checkouts share a number, so only the digest decides.
    if recorded.get("ofuctl", "unknown") in (here["ofuctl"], "unknown"):
        return "another release of ofuctl"
    return f"another release of ofuctl ({recorded['ofuctl']}; this is {here['ofuctl']})"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def _code_digest() -> str:
    """Tells apart two checkouts that carry the same version number."""
    digest = hashlib.sha256()
    for path in [*kernel_sources(), *PACKAGE.glob("controller.py")]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


def _processor() -> str:
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as lines:
            return next(s.partition(":")[2].strip() for s in lines if s.startswith("model name"))
    except (OSError, StopIteration):
        return platform.processor() or platform.machine()
