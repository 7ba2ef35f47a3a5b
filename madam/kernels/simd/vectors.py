"""The vector type, and moving vectors between registers and arrays."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, element: Any) -> Any:
    """The address of a flat index (second argument) in a contiguous array (first), as `element`."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), element.as_pointer())


def _loader(lanes: int, dtype: Any = None) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            stored = context.get_value_type(Vector(array.dtype, lanes))
            value = builder.load(_address(context, builder, signature, arguments, stored), align=4)
            return builder.fpext(value, context.get_value_type(signature.return_type))

        return Vector(dtype or array.dtype, lanes)(array, index), generate

    return load


def broadcast(context: Any, builder: Any, number: Any, kind: Any, vector: Vector) -> Any:
    """Code for a number of type `kind` in every lane."""
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, number, kind, vector.dtype), _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, vector.lanes), None))


def _splatter(lanes: int, dtype: Any) -> Any:
    @intrinsic
    def splat(typing: Any, number: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return broadcast(context, builder, arguments[0], number, signature.return_type)

        return Vector(dtype, lanes)(number), generate

    return splat


load4, splat4 = _loader(4, types.float64), _splatter(4, types.float64)
load8, splat8 = _loader(8, types.float64), _splatter(8, types.float64)  # also widens float32 arrays
load16, splat16 = _loader(16, types.float32), _splatter(16, types.float32)
stored4, stored8 = _loader(4), _loader(8)  # of the array's own type
# Several registers each, so that the CPU can overlap the steps of a long formula.
load_wide_doubles, load_wide_floats = _loader(32, types.float64), _loader(64, types.float32)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        stored = context.get_value_type(Vector(array.dtype, vector.lanes))
        address = _address(context, builder, signature, arguments, stored)
        narrow = array.dtype != vector.dtype
        builder.store(builder.fptrunc(arguments[2], stored) if narrow else arguments[2], address, align=4)

    return types.void(array, index, vector), generate


@intrinsic
def vector(typing: Any, numbers: Any) -> Any:
    """A vector of doubles from a tuple."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        for index, kind in enumerate(numbers):
            number = context.cast(builder, builder.extract_value(arguments[0], index), kind, types.float64)
            result = builder.insert_element(result, number, _I32(index))
        return result

    return Vector(types.float64, len(numbers))(numbers), generate


@intrinsic
def lane(typing: Any, vector: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return vector.dtype(vector, types.intp), generate


@intrinsic
def in_precision_of(typing: Any, like: Any, vector: Any) -> Any:
    """The vector with the element type of an array, or of another vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convert = builder.fpext if like.dtype.bitwidth >= vector.dtype.bitwidth else builder.fptrunc
        return convert(arguments[1], context.get_value_type(signature.return_type))

    return Vector(like.dtype, vector.lanes)(like, vector), generate


@intrinsic
def load_integers4(typing: Any, array: Any, index: Any, shift: Any, like: Any) -> Any:
    """Four int32 values in the precision of the array `like`, the first shifted right without its sign."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers = ir.VectorType(_I32, 4)
        words = builder.load(_address(context, builder, signature, arguments, integers), align=4)
        first = context.cast(builder, arguments[2], shift, types.int32)
        shifts = builder.insert_element(ir.Constant(integers, None), first, _I32(0))
        return builder.sitofp(builder.lshr(words, shifts), context.get_value_type(signature.return_type))

    return Vector(like.dtype, 4)(array, index, shift, like), generate


@intrinsic
def load_words_and_halves(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """Two int32 values and the six int16 values behind them, in the precision of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words, halves = ir.VectorType(_I32, 2), ir.VectorType(ir.IntType(16), 8)
        leading = builder.load(_address(context, builder, signature, arguments, words), align=4)
        second = arguments[0], builder.add(arguments[1], ir.Constant(arguments[1].type, 1))
        following = builder.load(_address(context, builder, signature, second, halves), align=4)

        eight = ir.VectorType(_I32, 8)
        leading = builder.shuffle_vector(leading, leading, ir.Constant(eight, [0, 1] * 4))
        both = builder.shuffle_vector(
            leading, builder.sext(following, eight), ir.Constant(eight, [0, 1, *range(10, 16)])
        )
        return builder.sitofp(both, context.get_value_type(signature.return_type))

    return Vector(like.dtype, 8)(array, index, like), generate


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of its lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, step = arguments[0], vector.lanes // 2
        while step:
            partners = ir.Constant(ir.VectorType(_I32, vector.lanes), [k ^ step for k in range(vector.lanes)])
            sums, step = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners)), step // 2
        return builder.extract_element(sums, _I32(0))

    return vector.dtype(vector), generate


def _column_loader(columns: int, lanes: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            stored = context.get_value_type(Vector(array.dtype, columns * lanes))
            rows = builder.load(_address(context, builder, signature, arguments, stored), align=4)
            picks = (list(range(column, columns * lanes, columns)) for column in range(columns))
            vectors = [
                builder.shuffle_vector(rows, rows, ir.Constant(ir.VectorType(_I32, lanes), each)) for each in picks
            ]
            return context.make_tuple(builder, signature.return_type, vectors)

        return types.UniTuple(Vector(array.dtype, lanes), columns)(array, index), generate

    return load


four_columns8 = _column_loader(4, 8)  # of eight rows


@intrinsic
def transpose8(typing: Any, rows: Any) -> Any:
    """Transpose a tuple of eight vectors of eight."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, arguments[0])
        for bit in (1, 2, 4):  # swap this bit of the row number with that of the column number
            low = ir.Constant(ir.VectorType(_I32, 8), [8 + j - bit if j & bit else j for j in range(8)])
            high = ir.Constant(ir.VectorType(_I32, 8), [8 + j if j & bit else j + bit for j in range(8)])
            vectors = [
                builder.shuffle_vector(vectors[i & ~bit], vectors[i | bit], high if i & bit else low) for i in range(8)
            ]
        return context.make_tuple(builder, rows, vectors)

    return rows(rows), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start fetching a flat index into the cache. An index out of bounds is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _I32(0), _I32(3), _I32(1)])

    return types.void(array, index), generate


@intrinsic
def prefer_wide_vectors(typing: Any) -> Any:
    """Let the calling kernel's loops use 512-bit registers, which LLVM avoids by default."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), generate
