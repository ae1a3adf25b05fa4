"""The sampler's inner steps as LLVM vectors, which LLVM fits to any processor.

Numba's own vectorizer leaves them several times slower: it does not keep Philox's words packed,
nor turn four table rows into columns.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from tailsum_backends import stream

#: Blocks drawn side by side: enough to hide the wait for each product.
LANES = 16
#: Terms that are evaluated side by side, each from its own row of the table.
QUAD = 4
#: The table's row of zeros, which no word has, in doubles from its start.
ZERO_ROW = 4
_INTEGER, _DOUBLE, _INDEX = ir.IntType(64), ir.DoubleType(), ir.IntType(32)
_WORDS, _WIDE = ir.VectorType(_INDEX, LANES), ir.VectorType(_INTEGER, LANES // 2)
_SINGLES, _REALS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_DOUBLE, QUAD)


@dataclasses.dataclass
class _Emitter:
    """Writes instructions. As a second operand, a number stands for a vector full of it."""

    builder: Any

    def pick(self, first: Any, second: Any, indices: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(_INDEX, len(indices)), indices)
        return self.builder.shuffle_vector(first, second, mask)

    def spread(self, value: Any, kind: Any) -> Any:
        if isinstance(value, int):
            return ir.Constant(kind, [value] * kind.count)
        if isinstance(value.type, ir.VectorType):
            return value
        if value.type != kind.element:
            value = self.builder.trunc(value, kind.element)
        empty = ir.Constant(kind, ir.Undefined)
        first = self.builder.insert_element(empty, value, _INDEX(0))
        return self.pick(first, empty, [0] * kind.count)

    def __getattr__(self, name: str) -> Callable[[Any, Any], Any]:
        return lambda a, b: getattr(self.builder, name)(a, self.spread(b, a.type))

    def address(self, data: Any, index: Any, kind: Any, offset: int = 0) -> Any:
        index = _INTEGER(index) if isinstance(index, int) else index
        pointer = self.builder.gep(self.builder.gep(data, [index]), [_INTEGER(offset)])
        return self.builder.bitcast(pointer, kind.as_pointer())

    def load(self, data: Any, index: Any, kind: Any, offset: int = 0) -> Any:
        return self.builder.load(self.address(data, index, kind, offset), align=4)

    def store(self, value: Any, data: Any, index: Any, offset: int = 0) -> None:
        self.builder.store(value, self.address(data, index, value.type, offset), align=4)

    def larger(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def within(self, part: Any, width: Any) -> Any:
        part = self.larger(part, ir.Constant(part.type, None))
        return self.builder.select(self.builder.fcmp_ordered("<", part, width), part, width)

    def flagged(self, flags: Any, conditions: Any, first: int) -> Any:
        """The flags, with a bit for each condition from the `first` on."""
        bits = self.builder.bitcast(conditions, ir.IntType(conditions.type.count))
        return self.builder.or_(
            flags, self.builder.shl(self.builder.zext(bits, _INTEGER), _INTEGER(first))
        )

    def fused(self, a: Any, b: Any, c: Any) -> Any:
        """a × b + c, spelled out, as fast-math could fuse one copy of a loop and not another."""
        name = "llvm.fmuladd.f64" if a.type == _DOUBLE else f"llvm.fmuladd.v{QUAD}f64"
        kind, module = ir.FunctionType(a.type, [a.type] * 3), self.builder.module
        return self.builder.call(
            module.globals.get(name) or ir.Function(module, kind, name), [a, b, c]
        )


def _step(write: Callable[..., Any], *types: Any, result: Any = numba.void) -> Any:
    """An intrinsic's definition. `write` gets each array as a pointer to its data."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, numba.types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        found = write(_Emitter(builder), *values)
        return context.get_dummy_value() if found is None else found

    return result(*types), emit


def _product(w: _Emitter, words: Any, which: int) -> tuple[Any, Any]:
    """The high and low words. Among the high ones, the middle two of each four change places.

    That saves a step. The next round undoes it, just as it meets this round's low words.
    """
    wide = w.builder.bitcast(words, _WIDE)
    even, odd = (
        w.builder.bitcast(w.mul(half, stream.MULTIPLIERS[which]), _WORDS)
        for half in (w.and_(wide, stream.WORD), w.lshr(wide, 32))
    )
    order = [four + i for four in range(0, LANES, 4) for i in (1, 3, LANES + 1, LANES + 3)]
    return w.pick(even, odd, order), w.mul(words, stream.MULTIPLIERS[which])


def _rounds(w: _Emitter, c: list[Any], keys: Any, first: int) -> list[Any]:
    for i in range(first, stream.ROUNDS):
        k0, k1 = (w.load(keys, (2 * i + j) * LANES, _WORDS) for j in (0, 1))
        (high0, low0), (high1, low1) = _product(w, c[0], 0), _product(w, c[2], 1)
        c = [w.xor(high1, w.xor(c[1], k0)), low1, w.xor(high0, w.xor(c[3], k1)), low0]
    order = [four + i for four in range(0, LANES, 4) for i in (0, 2, 1, 3)]
    return [c[0], w.pick(c[1], c[1], order), c[2], w.pick(c[3], c[3], order)]


def _write_words(
    shared: bool, w: _Emitter, keys: Any, lanes: Any, ahead: Any, at: Any, step: Any, words: Any
) -> None:
    if shared:
        block = w.add(ir.Constant(_WORDS, list(range(LANES))), w.load(ahead, at, _INDEX))
        rest = (w.spread(w.load(ahead, at, _INDEX, i), _WORDS) for i in (1, 2, 3))
        c = _rounds(w, [block, *rest], keys, 0)
    else:
        known = [w.spread(w.load(ahead, at, _INDEX, i), _WORDS) for i in range(4)]
        high, low = _product(w, w.xor(w.load(lanes, 0, _WORDS), known[0]), 1)
        third = w.xor(w.load(lanes, LANES, _WORDS), known[2])
        c = _rounds(w, [w.xor(high, known[1]), low, third, known[3]], keys, 3)
    for i, word in enumerate(c):
        w.store(word, words, step, i * LANES)


def _write_cells(
    masked: bool, w: _Emitter, words: Any, at: Any, left: Any, used: Any, shift: Any, cells: Any
) -> None:
    builder = w.builder
    for i in range(4):
        # A float's sign, exponent and first bits name the cell.
        single = builder.sitofp(w.load(words, at, _WORDS, i * LANES), _SINGLES)
        cell = w.and_(w.lshr(builder.bitcast(single, _WORDS), shift), -4)
        if masked:
            term = w.spread(builder.add(used, _INTEGER(i)), _WORDS)
            wanted = builder.icmp_signed(">", w.load(left, 0, _WORDS), term)
            cell = builder.select(wanted, cell, w.spread(ZERO_ROW, _WORDS))
        w.store(cell, cells, at, i * LANES)


def _terms(
    stepped: bool, w: _Emitter, table: Any, cells: Any, words: Any, at: Any, offset: int
) -> Any:
    """Four terms: their rows of the table are turned into a vector of each coefficient."""
    builder, columns = w.builder, []
    rows = [builder.zext(w.load(cells, at, _INDEX, offset + i), _INTEGER) for i in range(QUAD)]
    for half in (0, 2):
        halves = [w.load(table, row, ir.VectorType(_DOUBLE, 2), half) for row in rows]
        even, odd = (w.pick(halves[i], halves[i + 2], [0, 1, 2, 3]) for i in (0, 1))
        columns += [w.pick(even, odd, [i, i + 4, i + 2, i + 6]) for i in (0, 1)]
    a, b, c, d = columns
    x, value = builder.sitofp(w.load(words, at, ir.VectorType(_INDEX, QUAD), offset), _REALS), d
    for coefficient in (c, b, a):
        value = w.fused(value, x, coefficient)
    if not stepped:
        return value
    step = builder.select(builder.fcmp_ordered("<", x, c), a, b)
    return builder.select(builder.fcmp_unordered("uno", d, d), step, value)


def _write_sums(
    stepped: bool, w: _Emitter, table: Any, cells: Any, words: Any, at: Any, sums: Any
) -> None:
    for lane in range(0, LANES, QUAD):
        total = w.load(sums, lane, _REALS)
        for offset in range(lane, 4 * LANES, LANES):
            total = w.fadd(total, _terms(stepped, w, table, cells, words, at, offset))
        w.store(total, sums, lane)


def _write_stored(
    stepped: bool, w: _Emitter, table: Any, cells: Any, words: Any, at: Any, terms: Any
) -> Any:
    flags = _INTEGER(0)
    for offset in range(0, 4 * LANES, QUAD):
        w.store(value := _terms(stepped, w, table, cells, words, at, offset), terms, at, offset)
        flags = w.flagged(flags, w.builder.fcmp_unordered("uno", value, value), offset)
    return flags


def _write_large(
    masked: bool, w: _Emitter, words: Any, cells: Any, at: Any, least: Any, largest: Any
) -> Any:
    builder, flags, top = w.builder, _INTEGER(0), w.load(largest, 0, _WORDS)
    for offset in range(0, 4 * LANES, LANES):
        word = w.load(words, at, _WORDS, offset)
        if masked:
            unused = builder.icmp_unsigned(
                "==", w.load(cells, at, _WORDS, offset), w.spread(ZERO_ROW, _WORDS)
            )
            word = builder.select(unused, w.spread(0, _WORDS), word)
        top = builder.select(builder.icmp_unsigned(">", word, top), word, top)
        flags = w.flagged(flags, builder.icmp_unsigned(">", word, w.spread(least, _WORDS)), offset)
    w.store(top, largest, 0)
    return flags


def _write_bands(
    w: _Emitter, value: Any, lows: Any, widths: Any, at: Any, sums: Any, to: Any
) -> None:
    width = w.load(widths, at, _REALS)
    part = w.builder.fsub(w.spread(value, _REALS), w.load(lows, at, _REALS))
    w.store(w.fadd(w.load(sums, to, _REALS), w.within(part, width)), sums, to)


def _write_band(w: _Emitter, terms: Any, at: Any, low: Any, width: Any, sums: Any, to: Any) -> None:
    for lane in range(0, LANES, QUAD):
        total = w.load(sums, to, _REALS, lane)
        for offset in range(lane, 4 * LANES, LANES):
            part = w.fsub(w.load(terms, at, _REALS, offset), low)
            total = w.fadd(total, w.within(part, w.spread(width, _REALS)))
        w.store(total, sums, to, lane)


def _write_add(w: _Emitter, terms: Any, at: Any, sums: Any) -> None:
    for lane in range(0, LANES, QUAD):
        total, largest = (w.load(sums, lane + i * LANES, _REALS) for i in (0, 1))
        for offset in range(lane, 4 * LANES, LANES):
            value = w.load(terms, at, _REALS, offset)
            total, largest = w.fadd(total, value), w.larger(value, largest)
        w.store(total, sums, lane)
        w.store(largest, sums, lane + LANES)


_WHOLE = numba.int64


def _drawer(shared: bool) -> Any:
    def draw(
        context: Any, keys: Any, lanes: Any, ahead: Any, at: Any, step: Any, words: Any
    ) -> Any:
        """Store a block's four words for each lane, from `step` on.

        `keys` holds each round's two keys, once for each lane. If the lanes share a row, `ahead`
        holds the first lane's counter. Otherwise the first three rounds are nearly done: their part
        that depends on the row is in `lanes`, and the part that depends on the block is in `ahead`.
        """
        write = functools.partial(_write_words, shared)
        return _step(write, keys, lanes, ahead, _WHOLE, _WHOLE, words)

    return intrinsic(draw)


def _locator(masked: bool) -> Any:
    def locate(
        context: Any, words: Any, at: Any, left: Any, used: Any, shift: Any, cells: Any
    ) -> Any:
        """Store each word's row of the table. If masked, a lane with no more terms `left` than are
        `used` gets the row of zeros.
        """
        write = functools.partial(_write_cells, masked)
        return _step(write, words, _WHOLE, left, _WHOLE, _WHOLE, cells)

    return intrinsic(locate)


def _summer(stepped: bool) -> Any:
    def add(context: Any, table: Any, cells: Any, words: Any, at: Any, sums: Any) -> Any:
        """Add each lane's four terms to its sum."""
        return _step(functools.partial(_write_sums, stepped), table, cells, words, _WHOLE, sums)

    return intrinsic(add)


def _storer(stepped: bool) -> Any:
    def store(context: Any, table: Any, cells: Any, words: Any, at: Any, terms: Any) -> Any:
        """Store each lane's four terms. It returns a bit for each, which is set for a NaN."""
        write = functools.partial(_write_stored, stepped)
        return _step(write, table, cells, words, _WHOLE, terms, result=numba.uint64)

    return intrinsic(store)


def _finder(masked: bool) -> Any:
    def find(context: Any, words: Any, cells: Any, at: Any, least: Any, largest: Any) -> Any:
        """A bit for each of a step's words, set if it is above `least`; and keep each lane's
        largest. If masked, those that have the row of zeros do not count.
        """
        write = functools.partial(_write_large, masked)
        return _step(write, words, cells, _WHOLE, _WHOLE, largest, result=numba.uint64)

    return intrinsic(find)


def _lowest_bit(context: Any, flags: Any) -> Any:
    return _step(lambda w, x: w.builder.cttz(x, ir.IntType(1)(0)), flags, result=_WHOLE)


def _multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    """With the rounding that the vectors have."""
    return _step(_Emitter.fused, a, b, c, result=a)


def _add_to_bands(
    context: Any, value: Any, lows: Any, widths: Any, at: Any, sums: Any, to: Any
) -> Any:
    """Add one term's parts in four bands."""
    return _step(_write_bands, value, lows, widths, _WHOLE, sums, _WHOLE)


def _add_band(context: Any, terms: Any, at: Any, low: Any, width: Any, sums: Any, to: Any) -> Any:
    """Add the parts in one band of each lane's four stored terms."""
    return _step(_write_band, terms, _WHOLE, low, width, sums, _WHOLE)


def _add_stored(context: Any, terms: Any, at: Any, sums: Any) -> Any:
    """Add each lane's four stored terms to its sum, and keep the largest."""
    return _step(_write_add, terms, _WHOLE, sums)


add_band, add_stored = intrinsic(_add_band), intrinsic(_add_stored)
draw_own, draw_shared = _drawer(False), _drawer(True)
locate, locate_last = _locator(False), _locator(True)
add_cubics, add_with_steps = _summer(False), _summer(True)
store_cubics, store_with_steps = _storer(False), _storer(True)
large_words, large_last_words, add_to_bands = (
    _finder(False),
    _finder(True),
    intrinsic(_add_to_bands),
)
lowest_bit, multiply_add = intrinsic(_lowest_bit), intrinsic(_multiply_add)
