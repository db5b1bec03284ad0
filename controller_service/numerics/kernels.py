"""Functions that compiled code can call.

Numba would optimise and assemble each function together with all that it calls, so a leaf is
compiled again at every level above it. A kernel is only translated; the entry point that needs it
optimises everything once.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from numba.core import codegen, compiler, types
from numba.core.compiler_machinery import register_pass
from numba.core.registry import cpu_target
from numba.core.typed_passes import NopythonTypeInference
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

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
    library = _Translation(target.codegen(), function.__qualname__)
    library.compact = not any(function.__module__ == other.__module__ for other in _INLINED)
    return _Pipeline(typing, target, library, arguments, None, flags, {}).compile_extra(function)


@register_pass(mutates_CFG=True, analysis_only=False)
class _InferenceAllowingViews(NopythonTypeInference):
    """Without its runtime Numba refuses to return an array. A kernel's are views, so it is safe."""

    _name = "inference_allowing_views"

    def run_pass(self, state: Any) -> bool:
        target, state.targetctx = state.targetctx, state.targetctx.subtarget(enable_nrt=True)
        try:
            return super().run_pass(state)
        finally:
            state.targetctx = target


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [
            (_InferenceAllowingViews if step is NopythonTypeInference else step, description)
            for step, description in manager.passes
        ]
        manager.finalize()
        return [manager]


class _Translation(codegen.JITCodeLibrary):
    """One function as LLVM code, not yet joined to its callees."""

    compact = True

    def add_ir_module(self, module: Any) -> None:
        # A tick starts with cold caches, where the size of the code costs more than loop overhead.
        for function in module.functions if self.compact else ():
            if not function.is_declaration:
                function.attributes.add("optsize")
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._finalized = True

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def with_callees(self) -> list[Any]:
        return list(dict.fromkeys([self, *self._linking_libraries]))
