"""Which class and which compiled tick serve each method name."""

from collections.abc import Callable

from numba import types

from controller_service.adaptive import auto
from controller_service.methods import paper
from controller_service.numerics.compiler import entry_point

Method = auto.AutoMethod | paper.PaperMethod
Advance = Callable[[Method, bool, int, bool], int]

METHOD_CLASSES: dict[str, type[Method]] = {
    "auto": auto.AutoMethod,
    "r-ofu": paper.PaperMethod,
    "sw-ofu": paper.PaperMethod,
}
_KERNELS: dict[type[Method], Callable[..., int]] = {
    auto.AutoMethod: auto.advance,
    paper.PaperMethod: paper.advance,
}
_loaded: dict[type[Method], Advance] = {}

_FIRST_START = (
    "Compiling the controller for this machine. This takes about a minute, once; "
    "later starts load the result in under a second."
)


def load_tick(kind: type[Method], announce: Callable[[str], object]) -> Advance:
    """The compiled tick of a method. `announce` hears why, if that will take long."""
    if kind not in _loaded:
        signature = (kind._numba_type_, types.boolean, types.int64, types.boolean)
        _loaded[kind] = entry_point(_KERNELS[kind], signature, _Once(announce))
    return _loaded[kind]


def load_all(announce: Callable[[str], object]) -> None:
    for kind in _KERNELS:
        load_tick(kind, announce)


class _Once:
    """Announces the first compilation of a process, and none of those that follow."""

    said = False

    def __init__(self, announce: Callable[[str], object]) -> None:
        self._announce = announce

    def __call__(self) -> None:
        if not _Once.said:
            _Once.said = True
            self._announce(_FIRST_START)
