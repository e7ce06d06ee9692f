"""Decorators for kernels that are given all their memory, and so need no reference counting.

A `helper` can be called only by other kernels: leaving out its Python wrapper halves the time to compile. numba passes
a named tuple field by field, which for large ones costs more than a short function, so hot helpers are `inlined`.
It also optimises a callee again within each of its callers, so large helpers are `merged` into their caller first.
"""

from typing import Any

import numba

from aiida_csplattice.jit import kernel

_BARE: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

bare_kernel: Any = kernel(**_BARE)
helper: Any = numba.njit(**_BARE, no_cpython_wrapper=True)
inlined: Any = numba.njit(**_BARE, no_cpython_wrapper=True, forceinline=True)
merged: Any = numba.njit(**_BARE, no_cpython_wrapper=True, inline="always")
