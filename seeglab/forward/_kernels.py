"""Compiled loops over blocks: float32 arrays `(unknown, WIDTH)` that hold one source a column."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy import sparse

WIDTH = 16  # sources solved together; a row of a block then fills one 64-byte cache line


def block(rows: int) -> np.ndarray:
    """A block of zeros whose rows start on cache lines."""
    memory = np.zeros((rows + 1) * WIDTH, np.float32)
    start = -memory.ctypes.data % (4 * WIDTH) // 4
    return memory[start : start + rows * WIDTH].reshape(rows, WIDTH)


def packed(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sparse matrix in the form that the kernels take."""
    rows = sparse.csr_array(matrix)
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data.astype(np.float32)


@intrinsic
def _add_row(_: Any, out: Any, i: Any, scale: Any, matrix: Any, x: Any) -> Any:
    """`out[i] += scale * matrix[i] @ x`.

    Written as vector instructions, since numba's own loop keeps the running sum in memory.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def data(kind: Any, value: Any) -> Any:
            return context.make_array(kind)(context, builder, value).data

        def item(array: Any, index: Any) -> Any:
            return builder.load(builder.gep(array, [index]))

        def row(array: Any, index: Any) -> Any:
            return builder.gep(builder.bitcast(array, vector.as_pointer()), [index])

        def add_scaled(to: Any, factor: Any, values: Any) -> None:
            first = builder.insert_element(vector(None), factor, ir.IntType(32)(0))
            spread = builder.shuffle_vector(
                first, first, ir.VectorType(ir.IntType(32), WIDTH)(None)
            )
            product = builder.fmul(spread, builder.load(values, align=4))
            builder.store(builder.fadd(builder.load(to, align=4), product), to, align=4)

        vector, one = ir.VectorType(ir.FloatType(), WIDTH), ir.IntType(64)(1)
        starts, columns, entries = map(data, matrix, cgutils.unpack_tuple(builder, args[3]))
        total = cgutils.alloca_once_value(builder, vector(None))
        span = item(starts, args[1]), item(starts, builder.add(args[1], one))
        with cgutils.for_range_slice(builder, *span, one) as (k, _):
            add_scaled(total, item(entries, k), row(data(x, args[4]), item(columns, k)))
        add_scaled(row(data(out, args[0]), args[1]), args[2], total)

    return types.void(out, types.int64, types.float32, matrix, x), emit


@njit(cache=True, nogil=True)
def add_product(out: np.ndarray, scale: float, matrix: tuple, x: np.ndarray) -> None:
    """`out += scale * matrix @ x`."""
    for i in range(len(out)):
        _add_row(out, i, scale, matrix, x)  # type: ignore[call-arg]


@njit(cache=True, nogil=True)
def sweep(
    x: np.ndarray, off_diagonal: tuple, inverse: np.ndarray, load: np.ndarray, backwards: bool
) -> None:
    """One Gauss-Seidel sweep, in place; `inverse` is one over the diagonal."""
    for step in range(len(x)):
        i = len(x) - 1 - step if backwards else step
        scale = inverse[i]
        for column in range(x.shape[1]):
            x[i, column] = scale * load[i, column]
        _add_row(x, i, -scale, off_diagonal, x)  # type: ignore[call-arg]


@njit(cache=True, nogil=True)
def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The inner product of each pair of columns, summed in float64."""
    total = np.zeros(WIDTH)
    for i in range(len(a)):
        for column in range(WIDTH):
            total[column] += a[i, column] * b[i, column]
    return total


@njit(cache=True, nogil=True)
def combine(a: np.ndarray, keep: np.ndarray, b: np.ndarray, add: np.ndarray) -> None:
    """`a = keep * a + add * b`, with a factor for each column, in one pass."""
    for i in range(len(a)):
        for column in range(a.shape[1]):
            a[i, column] = keep[column] * a[i, column] + add[column] * b[i, column]
