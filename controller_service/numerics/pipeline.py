"""Numba's way from Python to machine code, without the steps that kernels have no use for.

It rests on Numba's internals, which is why pyproject.toml holds Numba to one minor version.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from llvmlite.binding import Linkage
from numba.core import codegen, compiler, lowering, typed_passes, types, untyped_passes
from numba.core.compiler_machinery import register_pass
from numba.core.types.functions import BaseFunction

# Passes for closures, with-blocks and Numba's own inlining.
_NEEDLESS_PASSES = (
    untyped_passes.InlineClosureLikes,
    untyped_passes.WithLifting,
    untyped_passes.InlineInlinables,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
)
# The collector's thresholds while compiling: the young now and then, and the old never.
_THRESHOLDS = (200_000, 10**6, 10**6)
# Linking reads the whole destination, so so many kernels are joined to each other first.
_KERNELS_PER_BUNDLE = 20


@contextmanager
def without_repeats() -> Iterator[None]:
    """While compiling, type each operation once, and do not search the same objects for garbage."""
    thresholds, find = gc.get_threshold(), BaseFunction.get_call_type
    remembered = cache(lambda function, context, arguments: find(function, context, arguments, {}))

    def call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords:
            return find(function, context, arguments, keywords)
        return remembered(function, context, tuple(arguments))

    gc.set_threshold(*(_THRESHOLDS if thresholds[0] else thresholds))
    BaseFunction.get_call_type = call_type
    try:
        yield
    finally:
        BaseFunction.get_call_type = find
        gc.set_threshold(*thresholds)


@register_pass(mutates_CFG=True, analysis_only=False)
class _InferenceAllowingViews(typed_passes.NopythonTypeInference):
    """Without its runtime Numba refuses to return an array. A kernel's are views, so it is safe."""

    _name = "inference_allowing_views"

    def run_pass(self, state: Any) -> bool:
        target, state.targetctx = state.targetctx, state.targetctx.subtarget(enable_nrt=True)
        try:
            return super().run_pass(state)
        finally:
            state.targetctx = target


class _LeanLower(lowering.Lower):
    """Reaches an array's entry in a few instructions, where Numba's general way takes dozens."""

    def lower_getitem(self, result: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if (entry := self._entry(array, index)) is None:
            return super().lower_getitem(result, expr, array, index, signature)
        return self.context.cast(self.builder, self.builder.load(entry), types.float64, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (entry := self._entry(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        return self.builder.store(self._cast_var(value, types.float64), entry)

    def delvar(self, name: str) -> None:
        """No references are counted."""

    def _entry(self, array: Any, index: Any) -> Any:
        """The address of array[index], if that is one float of a contiguous array."""
        kind, index_kind, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        is_tuple = isinstance(index_kind, types.BaseTuple)
        kinds = list(index_kind) if is_tuple else [index_kind]
        if kind != types.Array(types.float64, len(kinds), "C"):
            return None
        if any(types.unliteral(each) != types.int64 for each in kinds):
            return None
        model, value = self.context.data_model_manager[kind], self.loadvar(array.name)
        places, offset = self.loadvar(index.name), None
        for axis in range(kind.ndim):
            place = builder.extract_value(places, axis) if is_tuple else places
            length = builder.extract_value(value, [model.get_field_position("shape"), axis])
            from_end = builder.icmp_signed("<", place, place.type(0))
            place = builder.select(from_end, builder.add(place, length), place)
            offset = place if offset is None else builder.add(builder.mul(offset, length), place)
        data = builder.extract_value(value, model.get_field_position("data"))
        return builder.gep(data, [offset], inbounds=True)


@register_pass(mutates_CFG=True, analysis_only=False)
class _LeanLowering(typed_passes.NativeLowering):
    _name = "lean_lowering"
    lowering_class = _LeanLower


class KernelPipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        own = {
            typed_passes.NopythonTypeInference: _InferenceAllowingViews,
            typed_passes.NativeLowering: _LeanLowering,
        }
        manager.passes = [
            (own.get(step, step), description)
            for step, description in manager.passes
            if step not in _NEEDLESS_PASSES
        ]
        manager.finalize()
        return [manager]


class Translation(codegen.JITCodeLibrary):
    """One kernel as LLVM code, not yet joined to its callees."""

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


class EntryPipeline(compiler.Compiler):
    """For a function that Python calls."""

    def define_pipelines(self) -> list[Any]:
        name = self.state.func_id.func_qualname
        self.state.library = _Program(self.state.targetctx.codegen(), name)
        self.state.library.enable_object_caching()
        return super().define_pipelines()


class _Program(codegen.JITCodeLibrary):
    """An entry point with all that it calls."""

    _linking_libraries: list[Any]

    def finalize(self) -> None:
        parts = list(dict.fromkeys(self._linking_libraries))
        self._linking_libraries = []
        for start in range(0, len(parts), _KERNELS_PER_BUNDLE):
            bundle = Translation(self._codegen, "bundle")
            for part in parts[start : start + _KERNELS_PER_BUNDLE]:
                bundle._final_module.link_in(part._final_module, preserve=True)
            self.add_linking_library(bundle)
        super().finalize()

    def _optimize_final_module(self) -> None:
        """Once, where Numba does it twice to be rid of reference counts.

        Knowing that nothing else calls a kernel, LLVM drops its unused arguments and error codes.
        """
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        builder = self._codegen._pass_builder()
        builder.getModulePassManager().run(self._final_module, builder)
