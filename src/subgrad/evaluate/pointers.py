"""Reaching arrays and functions from a kernel by address.

Addresses let one cached kernel run any model without copying its data. Whoever takes an address
keeps the object alive for as long as a kernel may use it.
"""

import ctypes
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from subgrad import uncompiled

DOUBLES = types.CPointer(types.float64)


def _pointer_cast(element: Any, c_element: Any) -> Any:
    if uncompiled.IS_ON:
        return partial(uncompiled.Pointer, c_element)
    pointer = types.CPointer(element)

    def cast(typing_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(pointer))

        return pointer(types.int64), generate

    return intrinsic(cast)


doubles_at = _pointer_cast(types.float64, ctypes.c_double)
longs_at = _pointer_cast(types.int64, ctypes.c_int64)
columns_at = _pointer_cast(types.uint32, ctypes.c_uint32)


def caller(signature: Any) -> Any:
    """An intrinsic ``call(address, arguments)`` for compiled functions of this signature."""
    if uncompiled.IS_ON:
        return uncompiled.call
    packed = types.Tuple(signature.args)

    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            kinds = [context.get_value_type(kind) for kind in signature.args]
            function = ir.FunctionType(context.get_value_type(signature.return_type), kinds)
            unpacked = [builder.extract_value(values[1], i) for i in range(len(kinds))]
            return builder.call(builder.inttoptr(values[0], function.as_pointer()), unpacked)

        return signature.return_type(types.int64, packed), generate

    return intrinsic(call)
