"""Compiles numba kernels once, keeps them on disk if it can, and lends them vector instructions.

All use of numba's private interface is in this file, and tests/test_jit.py tries each piece of it.
"""

import atexit
import gc
import hashlib
import logging
import operator
import os
import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast, overload

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, event
from numba.core.caching import IndexDataCacheFile
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.cpython.unsafe.numbers import trailing_zeros as trailing_zeros
from numba.extending import (
    get_cython_function_address,
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def cache_directory() -> Path:
    """A writable folder for compiled code, which no other user can write to."""
    try:
        root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        return _writable(Path(root) / "bifkit")
    except (OSError, RuntimeError):
        return _temporary_directory()


def _writable(folder: Path) -> Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    probe(folder)
    return folder


def probe(folder: Path) -> None:
    """Raise OSError unless the folder takes files. On Windows, tempfile can hang (CPython issue 66305)."""
    trial = folder / f".bifkit-{os.urandom(8).hex()}"
    trial.touch(exist_ok=False)
    trial.unlink()


def _temporary_directory() -> Path:
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"bifkit-cache-{os.getuid()}"
        try:
            status = _writable(folder).lstat()
        except OSError:
            pass
        else:
            # Cached code is executed, so a folder that someone else prepared must not be used.
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                return folder
    folder = Path(tempfile.mkdtemp(prefix="bifkit-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _imports_digest(namespace: Mapping[str, Any]) -> str:
    """A suffix that changes with a module's constants, and with the kernels that it imports from others."""
    digest, package = hashlib.sha256(), namespace.get("__name__", "").partition(".")[0] + "."
    for value in namespace.values():
        if (constant := _constant(value)) is not None:
            digest.update(constant)
        elif isinstance(value, ModuleType) and value.__name__.startswith(package):
            digest.update(_module_digest(value.__name__))
        elif type(value).__module__.startswith("numba"):
            home = getattr(value, "__module__", "")
            if home.startswith(package) and home != namespace["__name__"]:
                digest.update(_module_digest(home))
    return "_" + digest.hexdigest()[:8]


def _constant(value: object) -> bytes | None:
    """A number, an array or a tuple of those, which numba would compile in; None for anything else."""
    if isinstance(value, int | float | complex | np.generic):
        return repr(value).encode()
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.dtype}{value.shape}".encode() + value.tobytes()
    if isinstance(value, tuple):
        return b",".join(_constant(part) or b"" for part in value)
    return None


@cache
def _module_digest(name: str) -> bytes:
    namespace = vars(sys.modules[name])
    kernels = [value.py_func.__qualname__ for value in namespace.values() if isinstance(value, Dispatcher)]
    return Path(namespace["__file__"]).read_bytes() + "".join(kernels).encode()


class _ForgivingFiles(IndexDataCacheFile):  # type: ignore[misc]
    """A cache file that is damaged, or cannot be written, costs a compilation and nothing more."""

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # unpickling fails in almost any way
            return {}

    def _load_data(self, name: str) -> Any:
        try:
            digest, content = super()._load_data(name)
            return pickle.loads(content) if hashlib.sha256(content).digest() == digest else None
        except Exception:
            return None

    def _save_data(self, name: str, data: Any) -> None:
        content = self._dump(data)  # a changed byte of machine code would load, and then crash or mislead
        super()._save_data(name, (hashlib.sha256(content).digest(), content))

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):
            super().save(key, data)


def _load(cached: Any, signature: Any, context: Any) -> Any:
    """As numba's `load_overload`, which would first import all of the compiler: a tenth of a short run."""
    rtsys.initialize(context)
    return cached._load_overload(signature, context)


def _in_a_large_frame(function: Callable[..., Any], *arguments: Any) -> Any:
    """CPython keeps frames in chunks of 16 kB, and maps a new one whenever a call passes the last one's end.

    At an unlucky depth the compiler does so 300,000 times. This frame's chunk has room for all below it.
    The collector rests meanwhile, since walking the compiler's objects again and again would take 6 % longer.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        return function(*arguments)
    finally:
        if collecting:
            gc.enable()


_in_a_large_frame.__code__ = _in_a_large_frame.__code__.replace(co_stacksize=2**15)


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """`numba.njit`, cached, without the GIL, and dividing by zero as numpy does."""

    def decorate(python_function: Function) -> Function:
        # Numba notices changes only in a kernel's own file, and would run stale code after an upgrade. It
        # names the cache after the function, so the name carries whatever else is compiled in.
        python_function.__qualname__ += _imports_digest(python_function.__globals__)
        # Unless told, a kernel would take the fastmath flags of whichever caller compiles it first.
        jit = numba.njit(
            **{"cache": True, "nogil": True, "error_model": "numpy", "fastmath": False} | options
        )
        # By default numba writes beside the source, where its files would outlive an uninstall.
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_directory())
        try:
            compiled = jit(python_function)
        finally:
            numba.config.CACHE_DIR = usual
        if files := getattr(getattr(compiled, "_cache", None), "_cache_file", None):
            files.__class__ = _ForgivingFiles
            compiled._cache.load_overload = partial(_load, compiled._cache)
        if isinstance(compiled, Dispatcher):
            vars(compiled)["compile"] = partial(_in_a_large_frame, compiled.compile)
        return cast(Function, compiled)

    return decorate if function is None else decorate(function)


def outer_kernel(**options: Any) -> Callable[[Function], Function]:
    """For a kernel that allocates nothing, and so needs none of the reference counts that slices cost."""
    return kernel(_nrt=False, no_cfunc_wrapper=True, **options)


def inner_kernel(**options: Any) -> Callable[[Function], Function]:
    """And that only kernels call. Without an entry from Python it compiles faster; they cache it."""
    return outer_kernel(cache=False, no_cpython_wrapper=True, **options)


outer = outer_kernel()
inner = inner_kernel(fastmath={"reassoc", "contract"})


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the wait, once, when a kernel of ours is not in the cache."""

    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and str(started.data["dispatcher"].py_func.__module__).startswith("bifkit"):
            self.announced = True
            logging.getLogger("bifkit").info("Compiling kernels; they are kept, so later runs start at once.")

    def on_end(self, ended: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _Announcer())


@intrinsic  # type: ignore[untyped-decorator]
def horner(_: Any, x: Any, coefficients: Any) -> Any:
    """The polynomial with a tuple of coefficients, lowest first, by fused multiply-adds if the CPU can."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        at, (*lower, value) = arguments[0], cgutils.unpack_tuple(builder, arguments[1])
        fused = builder.module.declare_intrinsic(
            "llvm.fmuladd", [at.type], ir.FunctionType(at.type, [at.type] * 3)
        )
        for coefficient in reversed(lower):
            value = builder.call(fused, [value, at, coefficient])
        return value

    return (x(x, coefficients), generate) if getattr(coefficients, "dtype", None) == x else None


def link_blas() -> None:
    """A module whose kernels `multiply` calls this on import. It loads scipy.linalg, which takes a while."""
    for name in ("dgemm", "zgemm", "dgemv", "zgemv"):
        binding.add_symbol(f"bifkit_{name}", get_cython_function_address("scipy.linalg.cython_blas", name))


@intrinsic  # type: ignore[untyped-decorator]
def multiply(_: Any, matrix: Any, x: Any, columns: Any, total: Any, kept: Any) -> Any:
    """total = kept · total + matrix @ x, by BLAS. Unlike `np.dot` it needs no reference counts.

    x has so many `columns`. It and `total` need only begin at the right place in contiguous memory.
    """
    kind = matrix.dtype

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        left, right, result = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 1, 3)
        )

        def place(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        def call(routine: str, *addresses: Any) -> None:
            name, pointer = f"bifkit_{'d' if kind == types.float64 else 'z'}{routine}", cgutils.voidptr_t
            form = ir.FunctionType(ir.VoidType(), [pointer] * len(addresses))
            function = cgutils.get_or_insert_function(builder.module, form, name)
            builder.call(function, [builder.bitcast(address, pointer) for address in addresses])

        sizes = (builder.extract_value(left.shape, 0), builder.extract_value(left.shape, 1), arguments[2])
        height, width, count = (place(builder.trunc(size, cgutils.int32_t)) for size in sizes)
        one, beta = (
            place(context.get_constant(kind, 1)),
            place(context.cast(builder, arguments[4], kept, kind)),
        )
        a, b, c = left.data, right.data, result.data
        # BLAS reads by columns, and so sees every matrix transposed.
        with builder.if_else(builder.icmp_signed("==", sizes[2], sizes[2].type(1))) as (vector, several):
            with vector:
                call(
                    "gemv",
                    place(cgutils.int8_t(ord("t"))),
                    width,
                    height,
                    one,
                    a,
                    width,
                    b,
                    count,
                    beta,
                    c,
                    count,
                )
            with several:
                plain = place(cgutils.int8_t(ord("n")))
                call("gemm", plain, plain, count, height, width, one, b, count, a, width, beta, c, count)

    if matrix.ndim != 2 or any((array.dtype, array.layout) != (kind, "C") for array in (matrix, x, total)):
        return None
    return types.void(matrix, x, types.intp, total, kept), generate


# Linear algebra on rows of 16 contiguous float64, written as vector instructions. It is a second elimination
# beside numerics.dense because numba unrolls such short loops without vectorising them, which makes the
# stationary kernel two to four times slower (the benchmark `copies`).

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


def _repeated(builder: Any, value: Any, lanes: int = WIDTH) -> Any:
    empty, mask = ir.VectorType(value.type, lanes)(ir.Undefined), ir.VectorType(_LANES.element, lanes)(None)
    return builder.shuffle_vector(builder.insert_element(empty, value, _LANES.element(0)), empty, mask)


def _sum(builder: Any, terms: list[Any]) -> Any:
    while len(terms) > 1:  # pairwise, since each addition waits for the one before
        terms.append(builder.fadd(terms.pop(0), terms.pop(0), flags=_FUSED))
    return terms[0]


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
        values[0] = _sum(builder, terms)
        return context.get_dummy_value()

    return (types.none(vector, matrix), generate) if _all_rows(vector, matrix) else None


# Operations on whole rows of any width, four entries at a time. Rows are counted through all axes but the
# last. Numba's own vectorised loop takes longer to enter than a row of a few tens of entries takes to run.

QUAD = 4


def _along_rows(
    context: Any, builder: Any, rows: list[tuple[Any, Any, Any]], first: Any, update: Callable[..., Any]
) -> Any:
    """Replace the leading rows by `update(spread, *entries)`, from the quad that holds column `first` on."""
    arrays = [context.make_array(kind)(context, builder, value) for kind, value, _ in rows]
    width = builder.extract_value(arrays[0].shape, rows[0][0].ndim - 1)
    starts = [
        builder.gep(array.data, [builder.mul(row[2], width)]) for array, row in zip(arrays, rows, strict=True)
    ]
    first, whole = (builder.and_(column, _index(-QUAD)) for column in (first, width))
    for lanes, low, high in ((QUAD, first, whole), (1, whole, width)):
        kind = ir.VectorType(ir.DoubleType(), lanes)
        with cgutils.for_range_slice(builder, low, high, _index(lanes)) as (column, _):
            places = [builder.bitcast(builder.gep(start, [column]), ir.PointerType(kind)) for start in starts]
            entries = [builder.load(place, align=8, typ=kind) for place in places]
            updated = update(partial(_repeated, builder, lanes=lanes), *entries)
            for place, value in zip(places, updated, strict=False):
                builder.store(value, place, align=8)
    return context.get_dummy_value()


@intrinsic  # type: ignore[untyped-decorator]
def add_row(_: Any, target: Any, to: Any, factor: Any, source: Any, row: Any, first: Any) -> Any:
    """target[to] += factor · source[row], from the column `first` or a little before. Both have one width."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        def update(spread: Any, old: Any, added: Any) -> Any:
            return [builder.fadd(old, builder.fmul(spread(given[2]), added, flags=_FUSED), flags=_FUSED)]

        rows = [(target, given[0], given[1]), (source, given[3], given[4])]
        return _along_rows(context, builder, rows, given[5], update)

    signature = types.none(target, types.intp, types.float64, source, types.intp, types.intp)
    return (signature, generate) if _all_rows(target, source) else None


@intrinsic  # type: ignore[untyped-decorator]
def rotate_rows(_: Any, matrix: Any, top: Any, low: Any, cosine: Any, sine: Any, first: Any) -> Any:
    """A Givens rotation of two rows, from the column `first` or a little before."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        def update(spread: Any, x: Any, y: Any) -> Any:
            c, s, times = spread(given[3]), spread(given[4]), partial(builder.fmul, flags=_FUSED)
            return (
                builder.fadd(times(c, x), times(s, y), flags=_FUSED),
                builder.fsub(times(c, y), times(s, x), flags=_FUSED),
            )

        return _along_rows(
            context, builder, [(matrix, given[0], row) for row in given[1:3]], given[5], update
        )

    signature = types.none(matrix, types.intp, types.intp, types.float64, types.float64, types.intp)
    return (signature, generate) if _all_rows(matrix) else None


# Eight numbers as one value of a kernel; a number beside them stands for eight of itself. Numba vectorises
# only loops with a short body, so a long formula would otherwise pass through memory at every operation.

LANES = 8
Lanes = Any  # they exist only within kernels

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("lanes")


_EIGHT = _LanesType()


@register_model(_LanesType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return (
        value
        if kind == _EIGHT
        else _repeated(builder, context.cast(builder, value, kind, types.float64), LANES)
    )


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, index = signature.args[:2]
    array = cgutils.create_struct_proxy(kind)(context, builder, arguments[0])
    places = [
        context.cast(builder, place, own, types.intp)
        for place, own in zip(cgutils.unpack_tuple(builder, arguments[1]), index, strict=True)
    ]
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, array, places), ir.PointerType(_VECTOR)
    )


def _fits(array: Any, index: Any) -> bool:
    return _all_rows(array) and array.ndim == len(index)


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, array: Any, index: Any) -> Any:
    """The entries of an array from this index on, along its last axis. The bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)

    return (_EIGHT(array, index), generate) if _fits(array, index) else None


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _vector(context, builder, signature.args[2], arguments[2])
        builder.store(vector, _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if _fits(array, index) else None


@intrinsic  # type: ignore[untyped-decorator]
def counting(_: Any) -> Any:
    """0, 1, 2 and so on."""
    return _EIGHT(), lambda *_: _VECTOR([float(k) for k in range(LANES)])


@intrinsic  # type: ignore[untyped-decorator]
def positive(_: Any, value: Any) -> Any:
    """max(value, 0)."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        below = builder.fcmp_ordered("<", arguments[0], _VECTOR(None))
        return builder.select(below, _VECTOR(None), arguments[0])

    return _EIGHT(_EIGHT), generate


@intrinsic  # type: ignore[untyped-decorator]
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return _sum(builder, [builder.extract_element(arguments[0], _LANES.element(k)) for k in range(LANES)])

    return types.float64(_EIGHT), generate


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = (_vector(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True))
        return getattr(builder, instruction)(*vectors, flags=_FUSED)

    type_callable(operation)(lambda _: lambda left, right: _EIGHT if _EIGHT in (left, right) else None)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(operation, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
