"""Objects that Python builds once and kernels then use by address.

Numba's own structs count references on every access and need its allocator. A workspace is a
table of 8-byte slots instead: a number takes one, an array its address and shape, another
workspace its address. Handing one to a kernel costs one pointer, whatever it holds.
"""

import hashlib
import operator
from collections.abc import Iterator
from functools import reduce
from typing import Annotated, Any, ClassVar, NoReturn, get_args, get_origin

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    overload,
    register_model,
    unbox,
)

from controller_service.numerics.matrices import address
from protocol.arrays import Array

Vector = Annotated[Array, 1]
Matrix = Annotated[Array, 2]
Stack = Annotated[Array, 3]

_SLOT = ir.IntType(64)


class Workspace:
    """Subclasses annotate their fields: int, float, Vector, Matrix, Stack, another workspace or
    a tuple of one kind of workspace. Numbers start at their default, or at zero.

    `KEPT` names the fields that carry over from tick to tick; the rest are settings or scratch.
    """

    KEPT: ClassVar[tuple[str, ...]] = ()
    _numba_type_: ClassVar["WorkspaceType"]
    _defaults: ClassVar[dict[str, float]]
    _table: Any
    _integers: Any
    _address: int

    def __init_subclass__(cls) -> None:
        fields, slot = {}, 0
        cls._defaults = {name: vars(cls)[name] for name in cls.__annotations__ if name in vars(cls)}
        for name, annotation in cls.__annotations__.items():
            kind = _numba_type(annotation)
            fields[name] = (slot, kind)
            is_number = isinstance(kind, types.Number)
            setattr(cls, name, _number(slot, kind) if is_number else _Reference(name, slot, kind))
            slot += 1 + getattr(kind, "ndim", 0)
        cls._numba_type_ = WorkspaceType(cls.__name__, fields, slot)

    def __new__(cls, *_: Any, **__: Any) -> Any:
        self = super().__new__(cls)
        self._table = np.zeros(cls._numba_type_.slots, np.int64)
        self._address, self._integers = address(self._table), self._table.data
        for name, value in cls._defaults.items():
            setattr(self, name, value)
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("a workspace holds addresses, so it cannot be copied or pickled")

    def overwrite(self, other: "Workspace", spare: "Workspace") -> None:
        """Take every number and array from `other`, in place, except those inside `spare`."""
        for name in self._numba_type_.fields:
            mine, theirs = getattr(self, name), getattr(other, name)
            if isinstance(mine, np.ndarray):
                mine[...] = theirs
            elif isinstance(mine, int | float):
                setattr(self, name, theirs)
            elif mine is not spare:
                pairs = zip(mine, theirs, strict=True) if type(mine) is tuple else [(mine, theirs)]
                for part, source in pairs:
                    part.overwrite(source, spare)

    def kept(self, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
        """Writable views of all that carries over, each under its dotted name."""
        for name in self.KEPT:
            value = getattr(self, name)
            if isinstance(value, Workspace):
                yield from value.kept(f"{prefix}{name}.")
            elif isinstance(value, tuple):
                for index, part in enumerate(value):
                    yield from part.kept(f"{prefix}{name}.{index}.")
            elif isinstance(value, np.ndarray):
                yield prefix + name, value
            else:
                slot, _ = self._numba_type_.fields[name]
                yield prefix + name, self._table[slot : slot + 1].view(type(value))


def _numba_type(annotation: Any) -> types.Type:
    if annotation in (int, float):
        return types.int64 if annotation is int else types.float64
    if get_origin(annotation) is Annotated:
        return types.Array(types.float64, get_args(annotation)[1], "C")
    if get_origin(annotation) is tuple:
        return _GroupType(get_args(annotation)[0]._numba_type_)
    return annotation._numba_type_


def _number(slot: int, kind: types.Number) -> property:
    """The Python side of a number, which lives in the table."""
    dtype = np.dtype(kind.name)

    def assign(self: Workspace, value: Any) -> None:
        self._table.view(dtype)[slot] = value

    if kind == types.int64:
        return property(lambda self: self._integers[slot], assign)
    return property(lambda self: self._table.view(float).item(slot), assign)


class _Reference:
    """The Python side of an array or a part. With no `__get__`, it is read like any attribute."""

    def __init__(self, name: str, slot: int, kind: types.Type) -> None:
        self._field = name, slot, kind

    def __set__(self, owner: Workspace, value: Any) -> None:
        name, slot, kind = self._field
        vars(owner)[name] = value
        if isinstance(kind, types.Array):
            if (value.dtype, value.ndim, value.flags.c_contiguous) != (float, kind.ndim, True):
                raise TypeError(f"{name} must be a contiguous {kind.ndim}-D array of floats")
            owner._table[slot : slot + 1 + kind.ndim] = (address(value), *value.shape)
        elif isinstance(kind, _GroupType):
            addresses = np.array([len(value), *(part._address for part in value)], np.int64)
            vars(owner)[f"_{name}_addresses"] = addresses
            owner._table[slot] = address(addresses)
        else:
            owner._table[slot] = value._address


class WorkspaceType(types.Type):
    def __init__(self, name: str, fields: dict[str, tuple[int, types.Type]], slots: int) -> None:
        self.fields, self.slots = fields, slots
        # Numba takes types of one name to be one type, so the name has to tell the layouts apart.
        layout = repr([(field, slot, kind.name) for field, (slot, kind) in fields.items()])
        super().__init__(f"workspace.{name}.{hashlib.sha256(layout.encode()).hexdigest()[:12]}")


class _GroupType(types.Type):
    """A count, followed by that many addresses."""

    def __init__(self, part: WorkspaceType) -> None:
        self.part = part
        super().__init__(f"group.{part.name}")


@register_model(WorkspaceType)
@register_model(_GroupType)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: types.Type) -> None:
        super().__init__(manager, kind, _SLOT.as_pointer())


@unbox(WorkspaceType)
def _unbox(_: types.Type, instance: Any, c: Any) -> NativeValue:
    number = c.pyapi.object_getattr_string(instance, "_address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(number), _SLOT.as_pointer())
    c.pyapi.decref(number)
    return NativeValue(pointer)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = WorkspaceType

    def generic_resolve(self, workspace: WorkspaceType, name: str) -> types.Type | None:
        return workspace.fields[name][1] if name in workspace.fields else None


def _slot(builder: Any, table: Any, index: Any, holds: Any) -> Any:
    index = _SLOT(index) if isinstance(index, int) else index
    return builder.bitcast(builder.gep(table, [index]), holds.as_pointer())


@lower_getattr_generic(WorkspaceType)
def _read_field(context: Any, builder: Any, workspace: Any, table: Any, name: str) -> Any:
    slot, kind = workspace.fields[name]
    if not isinstance(kind, types.Array):
        return builder.load(_slot(builder, table, slot, context.get_value_type(kind)))
    shape = [builder.load(_slot(builder, table, slot + 1 + i, _SLOT)) for i in range(kind.ndim)]
    strides = [_SLOT(8)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.load(_slot(builder, table, slot, ir.DoubleType().as_pointer()))
    # Numba's own helper would build the array on the stack, in three times the instructions.
    array, place = (
        context.get_value_type(kind)(None),
        context.data_model_manager[kind].get_field_position,
    )
    entries = reduce(builder.mul, shape)
    for part, value in (("data", data), ("nitems", entries), ("itemsize", _SLOT(8))):
        array = builder.insert_value(array, value, place(part))
    for part, values in (("shape", shape), ("strides", strides)):
        for axis, value in enumerate(values):
            array = builder.insert_value(array, value, [place(part), axis])
    return array


@lower_setattr_generic(WorkspaceType)
def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    slot, kind = signature.args[0].fields[name]
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    parts = [value]
    if isinstance(kind, types.Array):
        # Only kernels see the new shape. Python keeps the whole array, and keeps it alive.
        array = context.make_array(kind)(context, builder, value)
        parts = [array.data, *cgutils.unpack_tuple(builder, array.shape)]
    for index, part in enumerate(parts):
        builder.store(part, _slot(builder, arguments[0], slot + index, part.type))


@intrinsic
def _group_slot(_: Any, group: _GroupType, index: types.Integer, like: types.Type) -> Any:
    kind = like.instance_type

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(
            _slot(builder, arguments[0], arguments[1], context.get_value_type(kind))
        )

    return kind(group, types.int64, like), generate


@overload(len)
def _group_length(group):  # type: ignore[no-untyped-def]
    if isinstance(group, _GroupType):
        return lambda group: _group_slot(group, 0, types.int64)


@overload(operator.getitem)
def _group_part(group, index):  # type: ignore[no-untyped-def]
    if isinstance(group, _GroupType):
        part = group.part
        return lambda group, index: _group_slot(group, index + 1, part)
