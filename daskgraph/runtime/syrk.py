"""Add X Xᵀ to a Gram matrix in place, with BLAS's symmetric product `syrk`.

NumPy's `x @ x.T` makes a new matrix and fills both of its triangles, which for a wide mode costs as
much as a thin product itself. `scipy.linalg.blas.dsyrk` works in place, but holds the GIL, so that
threads would take turns. Here the same routine is called through ctypes, which lets go of it.
"""

import ctypes

import numpy as np
from numpy.typing import NDArray
from scipy import LowLevelCallable
from scipy.linalg import cython_blas

Array = NDArray[np.float64]

_SMALL = 128  # nodes, up to which NumPy's own product is the faster, by about a tenth
_MIRRORED_ROWS = 128  # a square of them stays in cache while it is transposed

_exported = LowLevelCallable.from_cython(cython_blas, "dsyrk")
_pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_dsyrk = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(
    _pointer_in(_exported.function, _exported.signature.encode())
)
_Integer = ctypes.c_int if ", int *" in _exported.signature else ctypes.c_int64


def add_to_upper(total: Array, rows: Array, weight: float = 1.0) -> None:
    """Add `weight * rows @ rows.T` to the upper triangle of `total`. `mirror` sets the other."""
    size, length = rows.shape
    if total.shape != (size, size) or total.dtype != np.float64 or not total.flags.carray:
        raise ValueError(f"BLAS needs a writable float64 total of {size} x {size}, in C order.")
    if not rows.size:
        return
    # BLAS reads arrays in Fortran order, so it sees those in C order transposed.
    by_column = rows.flags.f_contiguous
    rows = np.require(rows, np.float64, ["F" if by_column else "C", "A"])
    if size <= _SMALL:
        total += weight * (rows @ rows.T)
        return
    n, k = ctypes.byref(_Integer(size)), ctypes.byref(_Integer(length))
    alpha, beta = ctypes.byref(ctypes.c_double(weight)), ctypes.byref(ctypes.c_double(1))
    form, stride = (b"N", n) if by_column else (b"T", k)
    _dsyrk(b"L", form, n, k, alpha, rows.ctypes.data, stride, beta, total.ctypes.data, n)


def mirror(total: Array) -> Array:
    """Copy the upper triangle onto the lower, in place."""
    for start in range(0, len(total), _MIRRORED_ROWS):
        band = slice(start, start + _MIRRORED_ROWS)
        total[band, :start] = total[:start, band].T
        square = total[band, band]
        np.copyto(square, square.T, where=np.tri(len(square), k=-1, dtype=bool))
    return total
