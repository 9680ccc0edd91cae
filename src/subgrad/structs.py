"""Objects that Python and compiled code share, and the compiled routines that take them.

A `Struct` keeps its annotated fields in one block of memory, so that a call passes one pointer
however many arrays it holds. A `routine` is compiled and cached by itself, and other routines
call it by name: unlike a Numba function it is not optimised again inside each caller.
"""

import ctypes
import zlib
from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Annotated, Any, ClassVar, TypeAlias, TypeVar, cast

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)
from numpy.typing import NDArray

from subgrad import uncompiled
from subgrad.arrays import Array, Indices
from subgrad.compiled import helper, plugin

Function = TypeVar("Function", bound=Callable[..., Any])
Table: TypeAlias = Annotated[Array, "two dimensions"]
Columns: TypeAlias = NDArray[np.uint32]

_TYPES: dict[Any, Any] = {
    None: types.void, bool: types.boolean, int: types.int64, float: types.float64,
    Array: types.float64[::1], Table: types.float64[:, ::1], Indices: types.intp[::1],
    Columns: types.uint32[::1],
}  # fmt: skip
_C_TYPES: dict[Any, Any] = {
    None: None, bool: ctypes.c_bool, int: ctypes.c_int64, float: ctypes.c_double,
}  # fmt: skip
_WORD = ir.IntType(64)


class StructType(types.Type):
    """Numba's view of a Struct: a pointer, with each field's offset in bytes and its type."""

    def __init__(self, name: str, fields: dict[str, tuple[int, Any]]) -> None:
        self.fields = fields
        # The layout is part of the name, so that a change of it misses the cache.
        super().__init__(f"{name}_{zlib.crc32(repr(fields).encode()):x}")


class Struct:
    """Subclasses annotate fields as bool, int, float, Array, Table, Indices, Columns or a Struct.

    Numbers start as 0. Compiled code may assign numbers and entries, and only Python whole arrays.
    """

    _layout: ClassVar[Any]
    _references: ClassVar[dict[str, tuple[int, Any]]]

    def __init_subclass__(cls) -> None:
        members, kinds = [], {}
        for name, annotation in cls.__annotations__.items():
            kinds[name] = kind = _type_of(annotation)
            words = 1 + getattr(kind, "ndim", 0)  # an address, and an array's shape
            members.append((name, _C_TYPES.get(annotation, ctypes.c_int64 * words)))
        cls._layout = type(cls.__name__, (ctypes.Structure,), {"_fields_": members})
        fields = {name: (getattr(cls._layout, name).offset, kinds[name]) for name in kinds}
        _TYPES[cls] = StructType(cls.__name__, fields)
        cls._references = {}
        for name, annotation in cls.__annotations__.items():
            if annotation in _C_TYPES:
                setattr(cls, name, _number(name))
            else:
                offset, kind = fields[name]
                is_array = isinstance(kind, types.Array)
                cls._references[name] = offset // 8, np.dtype(kind.dtype.name) if is_array else None

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        self = super().__new__(cls)
        memory = cls._layout()
        words = memoryview(memory).cast("B").cast("q")
        # ctypes passes `_as_parameter_` in place of the object.
        vars(self).update(_memory=memory, _words=words, _as_parameter_=ctypes.addressof(memory))
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._references:
            word, dtype = self._references[name]
            words = vars(self)["_words"]
            if dtype is None:
                words[word] = value._as_parameter_
            else:
                assert value.dtype == dtype and value.flags.c_contiguous, name
                words[word], words[word + 1] = _address(value), len(value)
                if value.ndim == 2:
                    words[word + 2] = value.shape[1]
        object.__setattr__(self, name, value)


def routine(function: Function) -> Function:
    """Compile a function of Structs and numbers, for Python and for other compiled code.

    It must allocate nothing and raise nothing. It releases the GIL.
    """
    if uncompiled.IS_ON:
        return uncompiled.interpreted(function)
    *arguments, result = function.__annotations__.values()
    signature = _type_of(result)(*map(_type_of, arguments))
    compiled = plugin(function, signature, _nrt=False)
    symbol = f"{function.__module__}.{function.__name__}"
    binding.add_symbol(symbol, compiled.address)
    c_types = (_C_TYPES.get(each, ctypes.c_void_p) for each in (result, *arguments))
    call: Any = partial(ctypes.CFUNCTYPE(*c_types)(compiled.address))
    if result is bool:  # C returns it as a byte
        signature = types.int8(*signature.args)
    call.compiled, call._numba_type_ = compiled, types.ExternalFunction(symbol, signature)
    return cast(Function, update_wrapper(call, function))


def subroutine(function: Function) -> Function:
    """Mark a function that only compiled code calls. It is compiled into each caller."""
    return helper(function, _nrt=False)


def _type_of(annotation: Any) -> Any:
    return _TYPES[annotation]


def _address(array: Array) -> int:
    if array.size and array.flags.writeable:  # three times quicker
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return int(array.ctypes.data)


def _number(name: str) -> property:
    return property(
        lambda self: getattr(self._memory, name),
        lambda self, value: setattr(self._memory, name, value),
    )


register_model(StructType)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.fields[name][1] if name in struct.fields else None


def _pointer(builder: Any, struct: Any, offset: int, element: Any) -> Any:
    return builder.bitcast(builder.gep(struct, [_WORD(offset)]), element.as_pointer())


@lower_getattr_generic(StructType)
def _load(context: Any, builder: Any, owner: StructType, struct: Any, name: str) -> Any:
    offset, kind = owner.fields[name]
    if not isinstance(kind, types.Array):
        pointer = _pointer(builder, struct, offset, context.get_data_type(kind))
        return context.unpack_value(builder, kind, pointer)
    entry = context.get_data_type(kind.dtype)
    data = builder.load(_pointer(builder, struct, offset, entry.as_pointer()))
    axes = range(1, kind.ndim + 1)
    shape = [builder.load(_pointer(builder, struct, offset + 8 * axis, _WORD)) for axis in axes]
    size = _WORD(context.get_abi_sizeof(entry))
    strides = [*(builder.mul(size, length) for length in shape[1:]), size]
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()


@lower_setattr_generic(StructType)
def _store(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    offset, kind = signature.args[0].fields[name]
    assert isinstance(kind, types.Number | types.Boolean), "compiled code assigns only numbers"
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    pointer = _pointer(builder, arguments[0], offset, context.get_data_type(kind))
    context.pack_value(builder, kind, value, pointer)
