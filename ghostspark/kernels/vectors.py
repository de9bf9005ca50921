"""SIMD and bit operations for the kernels, written as numba intrinsics.

Each returns its numba signature and a function that emits LLVM code. They use LLVM's generic vector types,
which it compiles for any processor.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types

from ghostspark.kernels.nodes import LANES

# Typed as Any, because callers leave out an intrinsic's first argument and its stub does not know that.
intrinsic: Any = extending.intrinsic

WORD = 64  # The bits in a uint64, which the kernels use as a bit mask.
SEARCH_WIDTH = 16  # Two comparisons of this many numbers at once find a value among 256.
_BYTE, _INDEX, _BITS = ir.IntType(8), ir.IntType(32), ir.IntType(WORD)


def _address(context: Any, builder: Any, array: Any, array_type: Any, offset: Any, lanes: int) -> Any:
    """Emit a pointer to the vector of `lanes` bytes that starts at `array[offset]`."""
    start = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(start, [offset]), ir.VectorType(_BYTE, lanes).as_pointer())


def _broadcast(builder: Any, value: Any, lanes: int = LANES) -> Any:
    """Emit a vector of `lanes` copies of `value`."""
    blank = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(blank, value, _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INDEX, lanes), None))


@intrinsic
def select(typing: Any, memory: Any, out: Any, left: Any, right: Any, plane: Any, test: Any) -> Any:
    """Compute `out = right if ((plane + add) & mask) > above else left + bump` on `LANES` bytes at once.

    `out`, `left`, `right` and `plane` are offsets into `memory`, and `test` is (add, mask, above, bump).
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, *offsets, bytes_ = arguments
        target, *sources = (_address(context, builder, array, memory, at, LANES) for at in offsets)
        if_left, if_right, tested = (builder.load(source, align=1) for source in sources)
        add, mask, above, bump = (_broadcast(builder, builder.extract_value(bytes_, k)) for k in range(4))
        goes_right = builder.icmp_unsigned(">", builder.and_(builder.add(tested, add), mask), above)
        builder.store(builder.select(goes_right, if_right, builder.add(if_left, bump)), target, align=1)

    return types.void(memory, *[types.uint64] * 4, types.UniTuple(types.uint8, 4)), generate


@intrinsic
def differing(typing: Any, memory: Any, first: Any, second: Any) -> Any:
    """Compare the `WORD` bytes at two offsets of `memory`. Return a mask with a bit set where they differ."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, *offsets = arguments
        a, b = (builder.load(_address(context, builder, array, memory, at, WORD), align=1) for at in offsets)
        return builder.bitcast(builder.icmp_unsigned("!=", a, b), _BITS)

    return types.uint64(memory, types.uint64, types.uint64), generate


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """Return the position of the lowest bit that is set, or `WORD` if none is."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.uint64(types.uint64), generate


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    """Return the number of bits that are set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.uint64(types.uint64), generate


@intrinsic
def bits_of(typing: Any, value: Any) -> Any:
    """Return the bits of a float64 as a uint64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], _BITS)

    return types.uint64(types.float64), generate


@intrinsic
def float_of(typing: Any, word: Any) -> Any:
    """Return the float64 that has the bits of a uint64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.uint64), generate


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return `a * b + c`, in one instruction where the processor has one. Its last bit varies with that."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[:2], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return types.float64(*[types.float64] * 3), generate


@intrinsic
def add_16_bytes(typing: Any, target: Any, at: Any, source: Any, source_at: Any) -> Any:
    """Add two float64 or four float32 of `source` to `target`, in one instruction.

    Both arrays are contiguous and of one type, and both positions count in units of 16 bytes.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(context.get_value_type(target.dtype), 128 // target.dtype.bitwidth)

        def address(kind: Any, array: Any, position: Any) -> Any:
            start = context.make_array(kind)(context, builder, array).data
            return builder.gep(builder.bitcast(start, vector.as_pointer()), [position])

        total, addend = address(target, *arguments[:2]), address(source, *arguments[2:])
        added = builder.fadd(builder.load(total, align=1), builder.load(addend, align=1))
        builder.store(added, total, align=1)

    return types.void(target, types.uint64, source, types.uint64), generate


@intrinsic
def count_below(typing: Any, array: Any, at: Any, value: Any) -> Any:
    """Return how many of the `SEARCH_WIDTH` float64 from `array[at]` on are below `value`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), SEARCH_WIDTH)
        start = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        loaded = builder.load(builder.bitcast(start, vector.as_pointer()), align=1)
        is_below = builder.fcmp_ordered("<", loaded, _broadcast(builder, arguments[2], SEARCH_WIDTH))
        return builder.ctpop(builder.zext(builder.bitcast(is_below, ir.IntType(SEARCH_WIDTH)), _BITS))

    return types.uint64(array, types.uint64, types.float64), generate
