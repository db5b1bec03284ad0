"""Functions that compiled code can call.

Numba would optimise and assemble each function together with all that it calls, so a leaf is
compiled again at every level above it. A kernel is only translated; the entry point that needs it
optimises everything once.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from numba.core import compiler, types
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from controller_service.numerics.pipeline import KernelPipeline, Translation

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

# Without Numba's runtime a kernel that allocates does not compile. There is no fastmath,
# because NaN must be seen.
OPTIONS = {"_nrt": False, "error_model": "numpy"}
_INLINED: set[Callable[..., Any]] = set()


def kernel(function: FunctionT) -> FunctionT:
    """Let compiled code call `function`, by position. From Python it runs as plain Python."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], _: Any) -> Any:
            return _translate(function, tuple(map(types.unliteral, arguments))).signature

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee = _translate(function, signature.args)
        context.add_linking_libs(callee.library.with_callees())
        return context.call_internal(builder, callee.fndesc, signature, arguments)

    return function


def unrolled_kernel(function: FunctionT) -> FunctionT:
    """A kernel that is copied into each caller, so that constant sizes unroll its loops.

    Its module is optimised for speed, and all others for size.
    """
    _INLINED.add(function)
    return kernel(function)


@cache
def _translate(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, OPTIONS | {"nopython": True, "no_rewrites": True})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.forceinline = function in _INLINED
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = Translation(target.codegen(), function.__qualname__)
    library.compact = not any(function.__module__ == other.__module__ for other in _INLINED)
    pipeline = KernelPipeline(typing, target, library, arguments, None, flags, {})
    return pipeline.compile_extra(function)
