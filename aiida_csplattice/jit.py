"""The decorator that compiles kernels."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile with numba, release the GIL, and keep the machine code on disk.

    numba caches beside the source, or in the user's cache folder when the install is read-only. Where neither can be
    written, the kernel is compiled again in each process.
    """
    if function is None:
        return lambda decorated: kernel(decorated, **options)
    try:
        return numba.njit(function, cache=True, nogil=True, **options)
    except RuntimeError:
        return numba.njit(function, nogil=True, **options)
