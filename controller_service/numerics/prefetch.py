"""Asking for a workspace's memory before it is used.

Between two ticks of a loop, other loops and the operating system push its numbers out of the
cache. Met one by one, those misses take as long as the arithmetic. Asked for at once, they overlap.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable

from controller_service.numerics.workspace import Workspace, WorkspaceType

_LINE_SLOTS = 8
# llvm.prefetch's arguments: for reading, into every level of the cache, of data.
_HINTS = tuple(map(cgutils.int32_t, (0, 3, 1)))


def prefetch(workspace: Workspace) -> None:
    """Ask for the tables of its parts, and for the start of each of its own arrays."""


def prefetch_all(workspace: Workspace) -> None:
    """The same for its parts too, and for theirs."""


for _function in (prefetch, prefetch_all):
    type_callable(_function)(lambda _: lambda workspace: types.none)


@lower_builtin(prefetch, WorkspaceType)
def _prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    _ask_for_fields(builder, signature.args[0], arguments[0])
    return context.get_dummy_value()


@lower_builtin(prefetch_all, WorkspaceType)
def _prefetch_all(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    # Breadth first, so that a table has had time to arrive before it is read.
    waiting = [(signature.args[0], arguments[0])]
    for kind, table in waiting:
        waiting += _ask_for_fields(builder, kind, table)
    return context.get_dummy_value()


def _ask_for_fields(builder: Any, workspace: WorkspaceType, table: Any) -> list[tuple[Any, Any]]:
    """Returns the type and the table of each part."""
    signature = ir.FunctionType(ir.VoidType(), [table.type, *(hint.type for hint in _HINTS)])
    ask = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    parts = []
    for slot, kind in workspace.fields.values():
        if isinstance(kind, types.Number):
            continue
        start = builder.inttoptr(builder.load(cgutils.gep(builder, table, slot)), table.type)
        is_part = isinstance(kind, WorkspaceType)
        slots = kind.slots + _LINE_SLOTS - 1 if is_part else _LINE_SLOTS * getattr(kind, "ndim", 1)
        for offset in range(0, slots, _LINE_SLOTS):
            builder.call(ask, [cgutils.gep(builder, start, offset), *_HINTS])
        parts += [(kind, start)] if is_part else []
    return parts
