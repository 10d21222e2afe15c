"""Linear algebra on rows of 16 numbers, written as vector instructions.

Numba unrolls such short loops without vectorising them, which makes the kernel two to four times slower. All
arrays must be contiguous float64, with 16 columns.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 16

_ROW = ir.VectorType(ir.DoubleType(), WIDTH)
_LANES = ir.VectorType(ir.IntType(32), WIDTH)
_FUSED = ("contract",)


class _Rows:
    """An array, as the code that is being generated sees it."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.builder, self.data = builder, context.make_array(kind)(context, builder, value).data

    def _address(self, row: Any) -> Any:
        first = self.builder.bitcast(self.data, ir.PointerType(_ROW))
        return self.builder.gep(first, [_index(row)], source_etype=_ROW)

    def __getitem__(self, row: Any) -> Any:
        return self.builder.load(self._address(row), align=8, typ=_ROW)

    def __setitem__(self, row: Any, value: Any) -> None:
        self.builder.store(value, self._address(row), align=8)

    def entry(self, row: Any, column: Any) -> Any:
        """One number, repeated to fill a row."""
        offset = self.builder.add(self.builder.mul(_index(row), _index(WIDTH)), _index(column))
        return _repeated(self.builder, self.builder.load(self.builder.gep(self.data, [offset])))


def _index(value: Any) -> Any:
    return cgutils.intp_t(value) if isinstance(value, int) else value


def _repeated(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, WIDTH)(ir.Undefined)
    return builder.shuffle_vector(
        builder.insert_element(empty, value, _LANES.element(0)), empty, _LANES(None)
    )


def _all_rows(*kinds: Any) -> bool:
    return all(kind.layout == "C" and kind.dtype == types.float64 for kind in kinds)


@intrinsic  # type: ignore[untyped-decorator]
def invert(_: Any, matrix: Any) -> Any:
    """matrix ← its inverse, for the first 16 rows, by Gauss-Jordan elimination without pivoting."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, one = _Rows(context, builder, matrix, arguments[0]), _ROW([1.0] * WIDTH)
        with cgutils.for_range(builder, _index(WIDTH)) as loop:
            k = loop.index
            lane = _repeated(builder, builder.trunc(k, _LANES.element))
            is_pivot = builder.icmp_signed("==", _LANES(list(range(WIDTH))), lane)
            pivot = builder.fmul(builder.select(is_pivot, one, rows[k]), builder.fdiv(one, rows.entry(k, k)))
            for i in range(WIDTH):
                multiple = builder.fmul(rows.entry(i, k), pivot, flags=_FUSED)
                rows[i] = builder.fsub(builder.select(is_pivot, _ROW(None), rows[i]), multiple, flags=_FUSED)
            rows[k] = pivot
        return context.get_dummy_value()

    return (types.none(matrix), generate) if _all_rows(matrix) else None


@intrinsic  # type: ignore[untyped-decorator]
def transform(_: Any, vector: Any, matrix: Any) -> Any:
    """vector ← vector @ the first 16 rows of matrix."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, rows = (
            _Rows(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True)
        )
        terms = [builder.fmul(values.entry(0, k), rows[k], flags=_FUSED) for k in range(WIDTH)]
        while len(terms) > 1:  # pairwise, since each addition waits for the one before
            terms.append(builder.fadd(terms.pop(0), terms.pop(0), flags=_FUSED))
        values[0] = terms[0]
        return context.get_dummy_value()

    return (types.none(vector, matrix), generate) if _all_rows(vector, matrix) else None
