"""The build back end: setuptools, run on a copy of the checkout's own source files.

setuptools takes no file from above its project, and Git on Windows makes no symbolic links.
"""

import contextlib
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from setuptools import build_meta

_HERE = Path(__file__).resolve().parent
# A source distribution has the files here already.
_SOURCE = _HERE if (_HERE / "PKG-INFO").exists() else _HERE.parents[1]


def build_wheel(
    wheel_directory: str, config_settings: Any = None, metadata_directory: Any = None
) -> str:
    return _build(build_meta.build_wheel, wheel_directory, config_settings)


def build_sdist(sdist_directory: str, config_settings: Any = None) -> str:
    return _build(build_meta.build_sdist, sdist_directory, config_settings)


def _build(build: Callable[[str, Any], str], out: str, config_settings: Any) -> str:
    out = str(Path(out).resolve())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for package in ("ofuctl", "protocol"):
            shutil.copytree(_SOURCE / package, package, ignore=shutil.ignore_patterns("__pyc*"))
        for file in (_HERE / "pyproject.toml", _HERE / "gather.py", _SOURCE / "LICENSE"):
            shutil.copyfile(file, file.name)
        Path("MANIFEST.in").write_text("include gather.py\n", encoding="utf-8")
        return build(out, config_settings)
