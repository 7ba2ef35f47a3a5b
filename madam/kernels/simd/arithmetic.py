"""Operators and functions on vectors. A plain number among the operands takes the vector's type.

`where`, `floor` and `truncate` take plain numbers too, so that one formula can serve both.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, overload

from madam.kernels.simd.vectors import Vector, broadcast


def _vector_among(*kinds: Any) -> Vector | None:
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _as(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if isinstance(wanted, Vector):
        return value if kind == wanted else broadcast(context, builder, value, kind, wanted)
    return context.cast(builder, value, kind, wanted)


def _define(
    symbol: Any, on_floats: Callable[..., Any] | None, on_integers: Callable[..., Any] | None, compares: bool = False
) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        kind: Any = _vector_among(left, right)
        emit: Any = on_floats if isinstance(kind.dtype, types.Float) else on_integers

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(
                builder,
                _as(context, builder, arguments[0], left, kind),
                _as(context, builder, arguments[1], right, kind),
            )

        return (Vector(types.boolean, kind.lanes) if compares else kind)(left, right), generate

    def implement(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if _vector_among(left, right) else None

    overload(symbol)(implement)


def _instruction(name: str, **options: Any) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, **options)


def _comparison(name: str, relation: str) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, name)(relation, left, right)


for _symbol, _name in ((operator.add, "add"), (operator.sub, "sub"), (operator.mul, "mul"), (operator.truediv, "div")):
    _define(_symbol, _instruction("f" + _name, flags=("contract",)), _instruction(_name))
for _symbol, _name in (
    (operator.and_, "and_"),
    (operator.or_, "or_"),
    (operator.xor, "xor"),
    (operator.lshift, "shl"),
    (operator.rshift, "ashr"),
):
    _define(_symbol, None, _instruction(_name))
for _symbol, _name in ((operator.lt, "<"), (operator.gt, ">")):
    _define(_symbol, _comparison("fcmp_ordered", _name), _comparison("icmp_signed", _name), compares=True)


@intrinsic
def where(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    kind = _vector_among(yes, no) or typing.unify_types(types.unliteral(yes), types.unliteral(no))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(
            arguments[0], _as(context, builder, arguments[1], yes, kind), _as(context, builder, arguments[2], no, kind)
        )

    return kind(condition, yes, no), generate


@intrinsic
def multiply_add(typing: Any, running: Any, factor: Any, term: Any) -> Any:
    """running · factor + term as one step. Left to itself, LLVM may fuse `term` instead, which slows a loop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [arguments[0].type] * 3)
        name = f"llvm.fmuladd.v{running.lanes}f{running.dtype.bitwidth}"
        operands = arguments[0], _as(context, builder, arguments[1], factor, running), arguments[2]
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)

    return running(running, factor, running), generate


def _function(name: str) -> Any:
    @intrinsic
    def call(typing: Any, value: Any) -> Any:
        suffix = f"v{value.lanes}f{value.dtype.bitwidth}" if isinstance(value, Vector) else f"f{value.bitwidth}"

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(arguments[0].type, [arguments[0].type])
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), arguments
            )

        return value(value), generate

    return call


floor, sqrt, _absolute = _function("floor"), _function("sqrt"), _function("fabs")


@overload(abs)
def _abs(value: Any) -> Any:
    def implementation(value: Any) -> Any:
        return _absolute(value)

    return implementation if isinstance(value, Vector) else None


@intrinsic
def truncate(typing: Any, value: Any) -> Any:
    """To int32."""
    kind = Vector(types.int32, value.lanes) if isinstance(value, Vector) else types.int32

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fptosi(arguments[0], context.get_value_type(kind))

    return kind(value), generate


@intrinsic
def is_single(typing: Any, value: Any) -> Any:
    """A constant: is this a vector of float32?"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.boolean, getattr(value, "dtype", None) == types.float32)

    return types.boolean(value), generate
