"""Compiling kernels with Numba, and keeping the result between runs."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import caching, event

from controller_service.numerics.kernels import OPTIONS
from controller_service.numerics.pipeline import EntryPipeline, without_repeats
from controller_service.numerics.sources import kernel_sources


@cache
def compiled(function: Callable[..., Any]) -> Any:
    """The machine-code form of a kernel, callable from Python and cached on disk."""
    before = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.{_SourceDigestLocator.__name__}"
    try:
        cache = _cache_folder() is not None
        return numba.njit(
            function, nogil=True, cache=cache, pipeline_class=EntryPipeline, **OPTIONS
        )
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = before


def entry_point(
    function: Callable[..., Any], signature: tuple[Any, ...], on_compile: Callable[[], None]
) -> Callable[..., Any]:
    """`function` for one signature, without Numba's dispatch on every call.

    `on_compile` is called when it is not in the cache, before the wait.
    """
    with event.install_listener("numba:compile", _CompileListener(on_compile)), without_repeats():
        return compiled(function).compile(signature)


class _CompileListener(event.Listener):
    def __init__(self, on_compile: Callable[[], None]) -> None:
        self._on_compile = on_compile

    def on_start(self, _: event.Event) -> None:
        self._on_compile()

    def on_end(self, _: event.Event) -> None:
        pass


@cache
def _source_digest() -> str:
    digest = hashlib.sha256(numba.__version__.encode())
    for path in kernel_sources():
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@cache
def _cache_folder() -> Path | None:
    """Where compiled code is kept, or None where nothing can be written."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for root in (chosen, platformdirs.user_cache_dir(), Path(__file__).parent / "__pycache__"):
        if root:
            folder = Path(root) / "ofuctl" / _source_digest()
            try:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            return folder
    return None


class _SourceDigestLocator(caching._CacheLocator):
    """Keys the cache on every kernel's source.

    Numba's own key covers one file, so it would run stale code after a callee changed.
    """

    def __init__(self, py_func: Callable[..., Any], py_file: str) -> None:
        self._py_file = py_file
        self._line = py_func.__code__.co_firstlineno

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> "_SourceDigestLocator":
        return cls(py_func, py_file)

    def get_cache_path(self) -> str:
        return str(_cache_folder())

    def get_source_stamp(self) -> str:
        return _source_digest()

    def get_disambiguator(self) -> str:
        return str(self._line)
