"""Decorators for kernels that are given all their memory, and so need no reference counting.

A `helper` can be called only by other kernels: leaving out its Python wrapper halves the time to compile. numba passes
a named tuple field by field, which for large ones costs more than a short function, so hot helpers are `inlined`.
It also optimises a callee again within each of its callers, so large helpers are `merged` into their caller first.

This is the one module that uses what numba does not document. numba is pinned to the minor version that it was tested
with, and tests/search/test_numba_internals.py fails when one of these changes its meaning:

- `_nrt=False` turns reference counting off, which would otherwise cost two atomic operations for each array in a call.
- `no_cpython_wrapper` and `no_cfunc_wrapper` leave out the entry points for Python and for C, which take long to build.
- The event ``numba:run_pass`` comes many times in each compilation, so it can drive a progress bar.
"""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numba
from numba.core import event

from aiida_csplattice.jit import kernel

_BARE: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

bare_kernel: Any = kernel(**_BARE)
helper: Any = numba.njit(**_BARE, no_cpython_wrapper=True)
inlined: Any = numba.njit(**_BARE, no_cpython_wrapper=True, forceinline=True)
merged: Any = numba.njit(**_BARE, no_cpython_wrapper=True, inline="always")

_USUAL_SECONDS = 15.0  # to compile the kernels of one method


def compile_progress(advance: Callable[[float, float], None], done: int, total: int) -> AbstractContextManager[None]:
    """Report progress whenever numba compiles, as part `done` of `total`. It is judged by the usual time."""
    began = time.thread_time()

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            spent = time.thread_time() - began
            advance(done + spent / max(_USUAL_SECONDS, 1.2 * spent), total)

        on_end = on_start

    return event.install_listener("numba:run_pass", Listener())
