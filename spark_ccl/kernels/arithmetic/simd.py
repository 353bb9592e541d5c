"""Vectors of floats for Numba, float32 unless said otherwise.

They are LLVM's portable vectors, which it maps to AVX-512, AVX2 or NEON registers. Writing the
inner loops with them fixes the order of every sum and does not depend on the auto-vectoriser.
Offsets count elements from the start of a C-contiguous array, whatever its shape.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from llvmlite import ir

from spark_ccl.kernels.compiler.cpu import has
from spark_ccl.kernels.compiler.decorators import Vector, cgutils, intrinsic, types

if TYPE_CHECKING:
    from spark_ccl.kernels.compiler.annotations import (
        BaseContext,
        Lowering,
        Signature,
        Type,
        TypingContext,
        Values,
    )

LANES = 16
PANEL = 64 if has("avx512bw") else 16
"""Centers that are scored together. Six rows of this many sums fill the registers."""
HAS_PAIRS = has("avx2")
"""Whether the processor multiplies pairs of int16, which ``multiply_add_pairs`` needs."""

_F32, _I16, _I32, _I64 = ir.FloatType(), ir.IntType(16), ir.IntType(32), ir.IntType(64)


def pointer_to(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    args: Values,
    element: ir.Type,
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), element.as_pointer())


def shuffle(
    builder: ir.IRBuilder, vector: ir.Value, lanes: Iterable[int], second: ir.Value | None = None
) -> ir.Value:
    order = [ir.Constant(_I32, lane) for lane in lanes]
    return builder.shuffle_vector(
        vector, second or vector, ir.Constant(ir.VectorType(_I32, len(order)), order)
    )


def filled(builder: ir.IRBuilder, value: ir.Value, count: int) -> ir.Value:
    empty = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, value, _I32(0)), [0] * count)


def call(builder: ir.IRBuilder, name: str, *args: ir.Value, result: Any = None) -> ir.Value:
    kind = ir.FunctionType(result or args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def fetch(builder: ir.IRBuilder, address: ir.Value) -> None:
    call(builder, "llvm.prefetch.p0", address, _I32(0), _I32(2), _I32(1), result=ir.VoidType())


def _loader(count: int) -> Callable[..., Any]:
    @intrinsic
    def load(typing: TypingContext, array: Type, offset: Type) -> Lowering:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
        ) -> ir.Value:
            vector = ir.VectorType(_F32, count)
            return builder.load(pointer_to(context, builder, signature, args, vector), align=4)

        return Vector(count)(array, offset), emit

    return load


def _splatter(count: int) -> Callable[..., Any]:
    @intrinsic
    def splat(typing: TypingContext, value: Type) -> Lowering:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
        ) -> ir.Value:
            scalar = context.cast(builder, args[0], value, types.float32)
            return filled(builder, scalar, count)

        return Vector(count)(value), emit

    return splat


def _lanewise(
    combine: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value],
) -> Callable[..., Any]:
    @intrinsic
    def lanewise(typing: TypingContext, a: Type, b: Type) -> Lowering:
        return a(a, b), lambda context, builder, signature, args: combine(builder, *args)

    return lanewise


def _folding(combine: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]) -> Callable[..., Any]:
    @intrinsic
    def fold(typing: TypingContext, vector: Type) -> Lowering:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
        ) -> ir.Value:
            value, half = args[0], vector.count // 2
            while half:
                low = shuffle(builder, value, range(half))
                value = combine(builder, low, shuffle(builder, value, range(half, 2 * half)))
                half //= 2
            return builder.extract_element(value, _I32(0))

        return (types.float32 if vector.bits == 32 else types.float64)(vector), emit

    return fold


def _smaller(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


load, load_panel = _loader(LANES), _loader(PANEL)
splat, splat_panel = _splatter(LANES), _splatter(PANEL)
add = _lanewise(lambda builder, a, b: builder.fadd(a, b))
subtract = _lanewise(lambda builder, a, b: builder.fsub(a, b))
multiply = _lanewise(lambda builder, a, b: builder.fmul(a, b))
divide = _lanewise(lambda builder, a, b: builder.fdiv(a, b))
minimum = _lanewise(_smaller)
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
total = _folding(lambda builder, a, b: builder.fadd(a, b))
least = _folding(_smaller)


@intrinsic
def store(typing: TypingContext, array: Type, offset: Type, vector: Type) -> Lowering:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        builder.store(args[2], pointer_to(context, builder, signature, args, args[2].type), align=4)
        return context.get_dummy_value()

    return types.none(array, offset, vector), emit


@intrinsic
def root(typing: TypingContext, vector: Type) -> Lowering:
    name = f"llvm.sqrt.v{vector.count}f32"
    return vector(vector), lambda context, builder, signature, args: call(builder, name, *args)


@intrinsic
def spread(typing: TypingContext, array: Type, offset: Type) -> Lowering:
    """One element in every lane of a panel."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        value = builder.load(pointer_to(context, builder, signature, args, _F32))
        return filled(builder, value, PANEL)

    return Vector(PANEL)(array, offset), emit


@intrinsic
def gather(typing: TypingContext, indices: Type, offset: Type, table: Type) -> Lowering:
    """table[indices[offset : offset + LANES]], for int32 indices."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        first = pointer_to(context, builder, signature, args, _I32)
        data = context.make_array(table)(context, builder, args[2]).data
        vector = ir.Constant(ir.VectorType(_F32, LANES), ir.Undefined)
        for lane in range(LANES):
            index = builder.zext(builder.load(builder.gep(first, [_I32(lane)])), _I64)
            value = builder.load(builder.gep(data, [index]))
            vector = builder.insert_element(vector, value, _I32(lane))
        return vector

    return Vector(LANES)(indices, offset, table), emit


@intrinsic
def prefetch(typing: TypingContext, array: Type, offset: Type) -> Lowering:
    """Start to fetch this element from memory. It may lie past the array's end."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        fetch(builder, pointer_to(context, builder, signature, args, ir.IntType(8)))
        return context.get_dummy_value()

    return types.none(array, offset), emit


@intrinsic
def address_of(typing: TypingContext, array: Type, offset: Type) -> Lowering:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        return builder.ptrtoint(pointer_to(context, builder, signature, args, _F32), _I64)

    return types.int64(array, offset), emit


@intrinsic
def multiply_add(typing: TypingContext, a: Type, b: Type, c: Type) -> Lowering:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        return call(builder, f"llvm.fmuladd.v{a.count}f32", *args)

    return a(a, b, c), emit


def pinned(builder: ir.IRBuilder, sums: ir.Value) -> ir.Value:
    """The same register of integer sums, which the compiler must now finish here. x86 only.

    LLVM would otherwise regroup the additions, and run out of registers.
    """
    return builder.asm(ir.FunctionType(sums.type, [sums.type]), "", "=v,0", [sums], True)


def add_pairs(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    """Each lane of a and b is read as two int16, and of c as an int32: c + a0 * b0 + a1 * b1."""
    if not HAS_PAIRS:
        return c
    name, lanes = ("avx512.pmaddw.d.512", 16) if PANEL == 64 else ("avx2.pmadd.wd", 8)
    halves, whole = ir.VectorType(_I16, 2 * lanes), ir.VectorType(_I32, lanes)
    parts = []
    for first in range(0, a.type.count, lanes):
        x, y, z = (
            builder.bitcast(shuffle(builder, each, range(first, first + lanes)), whole)
            for each in (a, b, c)
        )
        if has("avx512vnni"):
            parts.append(call(builder, "llvm.x86.avx512.vpdpwssd.512", z, x, y))
        else:
            x, y = builder.bitcast(x, halves), builder.bitcast(y, halves)
            products = call(builder, f"llvm.x86.{name}", x, y, result=whole)
            parts.append(pinned(builder, builder.add(z, products)))
    while len(parts) > 1:
        both = range(2 * parts[0].type.count)
        parts = [shuffle(builder, parts[at], both, parts[at + 1]) for at in range(0, len(parts), 2)]
    return builder.bitcast(parts[0], c.type)


@intrinsic
def multiply_add_pairs(typing: TypingContext, a: Type, b: Type, c: Type) -> Lowering:
    return a(a, b, c), lambda context, builder, signature, args: add_pairs(builder, *args)


@intrinsic
def from_integers(typing: TypingContext, vector: Type) -> Lowering:
    """The values of lanes that hold int32."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        integers = builder.bitcast(args[0], ir.VectorType(_I32, vector.count))
        return builder.sitofp(integers, args[0].type)

    return vector(vector), emit


def _rounded(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    whole = call(builder, f"llvm.rint.v{vector.type.count}f32", vector)
    return builder.fptosi(whole, ir.VectorType(_I32, vector.type.count))


@_lanewise
def rounded_pairs(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
    """Each lane holds two int16: those of the first vector and of the second."""
    low = builder.and_(_rounded(builder, first), filled(builder, _I32(0xFFFF), LANES))
    high = builder.shl(_rounded(builder, second), filled(builder, _I32(16), LANES))
    return builder.bitcast(builder.or_(low, high), first.type)


@intrinsic
def store_rounded(typing: TypingContext, array: Type, offset: Type, vector: Type) -> Lowering:
    """Store the lanes as int16, in half as many elements."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        halves = builder.trunc(_rounded(builder, args[2]), ir.VectorType(_I16, vector.count))
        builder.store(halves, pointer_to(context, builder, signature, args, halves.type), align=4)
        return context.get_dummy_value()

    return types.none(array, offset, vector), emit


@intrinsic
def where_at_most(typing: TypingContext, a: Type, b: Type, yes: Type, no: Type) -> Lowering:
    """Lane by lane, yes if a <= b else no."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<=", args[0], args[1]), args[2], args[3])

    return a(a, b, yes, no), emit


@intrinsic
def at_most(typing: TypingContext, a: Type, b: Type) -> Lowering:
    """An integer whose bit i is set where a[i] <= b[i]."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        bits = builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(a.count))
        return builder.zext(bits, _I64)

    return types.int64(a, b), emit


@intrinsic
def count_bits(typing: TypingContext, bits: Type) -> Lowering:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        return builder.ctpop(args[0])

    return types.int64(types.int64), emit


@intrinsic
def first_bit(typing: TypingContext, bits: Type) -> Lowering:
    """The position of the lowest set bit, or 64."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit
