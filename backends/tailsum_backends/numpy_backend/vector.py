"""The sampler's inner steps as LLVM vectors, which LLVM fits to any processor.

Numba's own vectorizer leaves them three times slower: it does not interleave Philox's long chain
of products, nor turn four table rows into columns.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba.extending import intrinsic

from tailsum_backends import stream

try:  # this picks the shape of the code, never its results
    _AVX512 = bool(binding.get_host_cpu_features().get("avx512f"))
except RuntimeError:  # LLVM cannot tell on every platform
    _AVX512 = False
#: Blocks drawn side by side.
LANES = 8
#: Blocks that a lane draws at once, to hide the wait for each product, if registers allow.
SEVERAL = 4 if _AVX512 else 1
#: Words nearer than this to either end share the table's first octave, and always need care.
FEWEST_WORDS = 2**11
_INTEGER, _DOUBLE, _INDEX = ir.IntType(64), ir.DoubleType(), ir.IntType(32)
_WIDE, _WORDS = ir.VectorType(_INTEGER, LANES), ir.VectorType(_INDEX, LANES)
_SINGLES, _REALS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_DOUBLE, LANES)


@dataclasses.dataclass
class _Emitter:
    """Writes instructions. As a second operand, a number stands for a vector full of it."""

    builder: Any

    def pick(self, first: Any, second: Any, indices: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(_INDEX, len(indices)), indices)
        return self.builder.shuffle_vector(first, second, mask)

    def spread(self, value: Any, kind: Any) -> Any:
        if isinstance(value, int):
            return ir.Constant(kind, [value] * LANES)
        if isinstance(value.type, ir.VectorType):
            return value
        empty, value = ir.Constant(kind, ir.Undefined), self.builder.trunc(value, kind.element)
        return self.pick(self.builder.insert_element(empty, value, _INDEX(0)), empty, [0] * LANES)

    def __getattr__(self, name: str) -> Callable[[Any, Any], Any]:
        return lambda a, b: getattr(self.builder, name)(a, self.spread(b, a.type))

    def above(self, a: Any, b: int) -> Any:
        return self.builder.icmp_signed(">", a, self.spread(b, a.type))

    def address(self, data: Any, index: Any, kind: Any, offset: int = 0) -> Any:
        pointer = self.builder.gep(data, [self.builder.add(index, _INTEGER(offset))])
        return self.builder.bitcast(pointer, kind.as_pointer())

    def load(self, data: Any, index: Any, kind: Any, offset: int = 0) -> Any:
        return self.builder.load(self.address(data, index, kind, offset), align=4)

    def store(self, value: Any, data: Any, index: Any, offset: int = 0) -> None:
        self.builder.store(value, self.address(data, index, value.type, offset), align=4)


def _step(write: Callable[..., None], *types: Any) -> Any:
    """An intrinsic's definition. `write` gets each array as a pointer to its data."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, numba.types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        write(_Emitter(builder), *values)
        return context.get_dummy_value()

    return numba.void(*types), emit


def _write_locate(
    steps: int,
    w: _Emitter,
    keys: Any,
    lanes: Any,
    block: Any,
    stride: Any,
    bits: Any,
    cells: Any,
    offsets: Any,
    at: Any,
) -> None:
    builder, zero = w.builder, _INTEGER(0)
    rows, firsts, counts = (w.load(lanes, zero, _WIDE, i * LANES) for i in range(3))
    blocks = [w.add(firsts, block)]
    while len(blocks) < steps:
        blocks.append(w.add(blocks[-1], stride))
    tag = w.load(keys, zero, _WIDE, 2 * stream.ROUNDS * LANES)
    states = [[own, rows, w.lshr(rows, 32), tag] for own in blocks]
    for i in range(stream.ROUNDS):
        pair = [w.load(keys, zero, _WIDE, (2 * i + j) * LANES) for j in range(2)]
        states = [_round(w, state, *pair) for state in states]
    for i, (own, words) in enumerate(zip(blocks, states, strict=True)):
        place = builder.add(at, _INTEGER(4 * LANES * i))
        _write_cells(w, words, own, counts, bits, cells, offsets, place)


def _round(w: _Emitter, c: list[Any], k0: Any, k1: Any) -> list[Any]:
    # Stray high bits are masked only where they would matter.
    first, second = (w.mul(w.and_(c[2 * j], stream.WORD), stream.MULTIPLIERS[j]) for j in (0, 1))
    return [
        w.xor(w.lshr(second, 32), w.xor(c[1], k0)),
        second,
        w.xor(w.lshr(first, 32), w.xor(c[3], k1)),
        first,
    ]


def _write_cells(
    w: _Emitter, c: Any, blocks: Any, counts: Any, bits: Any, cells: Any, offsets: Any, at: Any
) -> None:
    builder = w.builder
    left = w.sub(counts, w.shl(blocks, 2))
    left = builder.trunc(builder.select(w.above(left, 4), w.spread(4, _WIDE), left), _WORDS)
    dropped = builder.sub(_INTEGER(23), bits)
    for i, wide in enumerate(c):
        word = builder.trunc(wide, _WORDS)
        upper = w.ashr(word, 31)
        tail = w.xor(word, upper)
        held = builder.select(w.above(tail, FEWEST_WORDS), tail, w.spread(FEWEST_WORDS, _WORDS))
        # A float's exponent and first bits name the cell. With bit 25 clear, it cannot round up.
        single = builder.sitofp(w.and_(held, builder.not_(w.lshr(held, 24))), _SINGLES)
        start = w.and_(builder.bitcast(single, _WORDS), builder.shl(_INTEGER(-1), dropped))
        zero_octave = (125 + FEWEST_WORDS.bit_length()) << 23
        cell = w.lshr(w.sub(start, zero_octave), builder.sub(dropped, _INTEGER(3)))
        used = builder.sext(w.above(left, i), _WORDS)
        w.store(w.and_(w.or_(cell, w.and_(upper, 4)), used), cells, at, i * LANES)
        offset = w.sub(tail, builder.fptosi(builder.bitcast(start, _SINGLES), _WORDS))
        w.store(offset, offsets, at, i * LANES)


def _columns(w: _Emitter, table: Any, rows: list[Any]) -> list[Any]:
    """Four or eight rows of the table, as a vector of each coefficient."""
    if len(rows) == 4:
        columns = []
        for half in (0, 2):
            halves = [w.load(table, row, ir.VectorType(_DOUBLE, 2), half) for row in rows]
            even, odd = (w.pick(halves[i], halves[i + 2], [0, 1, 2, 3]) for i in (0, 1))
            columns += [w.pick(even, odd, [i, i + 4, i + 2, i + 6]) for i in (0, 1)]
        return columns
    whole = [w.load(table, row, ir.VectorType(_DOUBLE, 4)) for row in rows]
    a, b, c, d = (w.pick(whole[i], whole[i + 2], list(range(8))) for i in (0, 1, 4, 5))
    woven = [
        [w.pick(x, y, [j + i for j in (0, 8, 2, 10, 4, 12, 6, 14)]) for x, y in ((a, b), (c, d))]
        for i in (0, 1)
    ]
    return [
        w.pick(woven[i % 2][0], woven[i % 2][1], [j + (i & 2) for j in (0, 1, 4, 5, 8, 9, 12, 13)])
        for i in range(4)
    ]


def _write_evaluate(
    steps: bool, w: _Emitter, table: Any, cells: Any, offsets: Any, at: Any, terms: Any, sums: Any
) -> None:
    builder, width = w.builder, 8 if _AVX512 else 4
    reals = ir.VectorType(_DOUBLE, width)
    # Spelled out, as fast-math could fuse one copy of a loop and not another.
    name, kind = f"llvm.fmuladd.v{width}f64", ir.FunctionType(reals, [reals] * 3)
    fuse = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    for lane in range(0, LANES, width):
        total = w.load(sums, _INTEGER(lane), reals)
        for first in range(lane, 4 * LANES, LANES):
            rows = [w.load(cells, at, _INDEX, first + i) for i in range(width)]
            a, b, c, d = _columns(w, table, [builder.zext(row, _INTEGER) for row in rows])
            x = builder.sitofp(w.load(offsets, at, ir.VectorType(_INDEX, width), first), reals)
            value = d
            for coefficient in (c, b, a):
                value = builder.call(fuse, [value, x, coefficient])
            if steps:
                step = builder.select(builder.fcmp_ordered("<", x, c), a, b)
                value = builder.select(builder.fcmp_unordered("uno", d, d), step, value)
            w.store(value, terms, at, first)
            total = builder.fadd(total, value)
        w.store(total, sums, _INTEGER(lane))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _write_band(w: _Emitter, terms: Any, at: Any, low: Any, width: Any, sums: Any, to: Any) -> None:
    builder, empty = w.builder, ir.Constant(_REALS, ir.Undefined)
    low, width = (
        w.pick(builder.insert_element(empty, x, _INDEX(0)), empty, [0] * LANES)
        for x in (low, width)
    )
    parts = []
    for i in range(4):
        part = _larger(
            builder,
            builder.fsub(w.load(terms, at, _REALS, i * LANES), low),
            ir.Constant(_REALS, None),
        )
        parts.append(builder.select(builder.fcmp_ordered("<", part, width), part, width))
    block = builder.fadd(builder.fadd(*parts[:2]), builder.fadd(*parts[2:]))
    w.store(builder.fadd(w.load(sums, to, _REALS), block), sums, to)


def _write_largest(w: _Emitter, terms: Any, at: Any, largest: Any, to: Any) -> None:
    value = w.load(largest, to, _REALS)
    for i in range(4):
        value = _larger(w.builder, w.load(terms, at, _REALS, i * LANES), value)
    w.store(value, largest, to)


def _add_band(context: Any, terms: Any, at: Any, low: Any, width: Any, sums: Any, to: Any) -> Any:
    """Add the parts in a band of each lane's next four terms."""
    return _step(_write_band, terms, numba.int64, low, width, sums, numba.int64)


def _raise_largest(context: Any, terms: Any, at: Any, largest: Any, to: Any) -> Any:
    return _step(_write_largest, terms, numba.int64, largest, numba.int64)


def _locator(steps: int) -> Any:
    def locate(
        context: Any,
        keys: Any,
        lanes: Any,
        block: Any,
        stride: Any,
        bits: Any,
        cells: Any,
        offsets: Any,
        at: Any,
    ) -> Any:
        """Draw blocks in each lane. Store each word's table row, and its offset in that cell.

        `keys` holds, once for each lane, each round's two keys and the counter's last word. `lanes`
        holds each lane's row, its first block and its row's count. A word past that gets row 0.
        """
        write, whole = functools.partial(_write_locate, steps), numba.int64
        return _step(write, keys, lanes, whole, whole, whole, cells, offsets, whole)

    return intrinsic(locate)


def _evaluator(steps: bool) -> Any:
    def evaluate(
        context: Any, table: Any, cells: Any, offsets: Any, at: Any, terms: Any, sums: Any
    ) -> Any:
        """Store four terms for each lane, and add them to the lane's sum."""
        write = functools.partial(_write_evaluate, steps)
        return _step(write, table, cells, offsets, numba.int64, terms, sums)

    return intrinsic(evaluate)


add_band, raise_largest = intrinsic(_add_band), intrinsic(_raise_largest)
locate, locate_several = _locator(1), _locator(SEVERAL)
evaluate_cubics, evaluate_with_steps = _evaluator(False), _evaluator(True)
