"""Light stand-ins for arrays and for named tuples of arrays, inside the kernel.

numba passes an array as seven or more values, and a named tuple as all of its members. The model and the state would
make every call 170 arguments long, and most of the time to compile would go on those. So the entry points convert them:

- A *span* is a one-dimensional array as an address and a length. It has `len` and whole-number indices, which must be
  in range and not negative.
- A *matrix* is a two-dimensional array. `matrix[row]` is a span.
- A *reference* is the address of a named tuple of spans and matrices, whose members it has as attributes.

All three are valid only until the function that made them returns. This file and `intrinsics.py` hold everything that
uses numba's low-level extension interface.
"""

import hashlib
import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)


def _type_name(kind: str, contents: Any) -> str:
    """Return a short name that differs whenever the contents do. It becomes part of the name of every function."""
    return f"{kind}_{hashlib.sha256(str(contents).encode()).hexdigest()[:12]}"


class SpanType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(_type_name("Span", dtype))


class MatrixType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(_type_name("Matrix", dtype))


class ReferenceType(types.Type):
    def __init__(self, members: dict[str, Any]) -> None:
        self.members = members
        self.contents = types.Tuple(list(members.values()))
        super().__init__(_type_name("Reference", members))


@register_model(SpanType)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, kind: SpanType) -> None:
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), ("length", types.intp)])


@register_model(MatrixType)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, kind: MatrixType) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("length", types.intp), ("columns", types.intp)]
        super().__init__(manager, kind, members)


@register_model(ReferenceType)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: ReferenceType) -> None:
        super().__init__(manager, kind, manager.lookup(kind.contents).get_value_type().as_pointer())


def _light_type(array: Any) -> SpanType | MatrixType:
    if array.layout != "C" or array.ndim > 2:
        raise TypeError(f"the kernel takes contiguous arrays of one or two dimensions, not {array}")
    return SpanType(array.dtype) if array.ndim == 1 else MatrixType(array.dtype)


def _from_array(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Generate the code that makes a span or a matrix of an array."""
    layout = context.data_model_manager[kind]
    shape = cgutils.unpack_tuple(builder, layout.get(builder, array, "shape"), kind.ndim)
    return cgutils.make_anonymous_struct(builder, [layout.get(builder, array, "data"), *shape])


def _row(builder: Any, matrix: Any, row: Any) -> Any:
    """Generate the code that makes a span of one row of a matrix."""
    data, _, columns = cgutils.unpack_tuple(builder, matrix, 3)
    return cgutils.make_anonymous_struct(builder, [builder.gep(data, [builder.mul(row, columns)]), columns])


def _on_the_stack(context: Any, builder: Any, kind: ReferenceType, members: list[Any]) -> Any:
    return cgutils.alloca_once_value(builder, context.make_tuple(builder, kind.contents, members))


@intrinsic
def light(_: Any, array: Any) -> Any:
    """Return an array as a span or a matrix."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _from_array(context, builder, array, arguments[0])

    return _light_type(array)(array), generate


@intrinsic
def reference_to(_: Any, arrays: Any) -> Any:
    """Return a reference to a named tuple of arrays."""
    result = ReferenceType({name: _light_type(kind) for name, kind in zip(arrays.fields, arrays, strict=True)})

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[0], len(arrays))
        members = [_from_array(context, builder, kind, value) for kind, value in zip(arrays, values, strict=True)]
        return _on_the_stack(context, builder, result, members)

    return result(arrays), generate


@intrinsic
def rows_at(_: Any, matrices: Any, row: Any) -> Any:
    """Given a reference to matrices, return one to the same row of each. It replaces the last one from this call."""
    result = ReferenceType({name: SpanType(kind.dtype) for name, kind in matrices.members.items()})

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, builder.load(arguments[0]), len(result.members))
        return _on_the_stack(context, builder, result, [_row(builder, matrix, arguments[1]) for matrix in values])

    return result(matrices, types.intp), generate


@infer_getattr
class _MemberTypes(AttributeTemplate):
    key = ReferenceType

    def generic_resolve(self, reference: ReferenceType, name: str) -> Any:
        return reference.members.get(name)


@lower_getattr_generic(ReferenceType)
def _get_member(context: Any, builder: Any, kind: ReferenceType, reference: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, reference, 0, list(kind.members).index(name)))


@type_callable(len)
def _type_of_len(_: Any) -> Any:
    return lambda sequence: types.intp if isinstance(sequence, SpanType | MatrixType) else None


@lower_builtin(len, SpanType)
@lower_builtin(len, MatrixType)
def _len(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


@type_callable(operator.getitem)
def _type_of_getitem(_: Any) -> Any:
    def typer(sequence: Any, index: Any) -> Any:
        if isinstance(sequence, SpanType) and isinstance(index, types.Integer):
            return sequence.dtype(sequence, types.intp)
        if isinstance(sequence, MatrixType) and isinstance(index, types.Integer):
            return SpanType(sequence.dtype)(sequence, types.intp)
        return None

    return typer


def element_address(builder: Any, span: Any, index: Any) -> Any:
    """Generate the code for the address of `span[index]`."""
    return builder.gep(builder.extract_value(span, 0), [index], inbounds=True)


@lower_builtin(operator.getitem, SpanType, types.intp)
def _get_element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.unpack_value(builder, signature.return_type, element_address(builder, *arguments))


@lower_builtin(operator.getitem, MatrixType, types.intp)
def _get_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _row(builder, *arguments)


@type_callable(operator.setitem)
def _type_of_setitem(_: Any) -> Any:
    def typer(span: Any, index: Any, value: Any) -> Any:
        if isinstance(span, SpanType) and isinstance(index, types.Integer):
            return types.void(span, types.intp, span.dtype)
        return None

    return typer


@lower_builtin(operator.setitem, SpanType, types.intp, types.Any)
def _set_element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    span, index, value = arguments
    kind, address = signature.args[2], element_address(builder, span, index)
    if isinstance(kind, types.Record):  # numba's own assignment of a record goes byte by byte
        cgutils.raw_memmove(builder, address, value, context.get_constant(types.intp, 1), kind.size)
    else:
        context.pack_value(builder, kind, value, address)
    return context.get_dummy_value()
