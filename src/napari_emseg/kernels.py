"""Compiled loops."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile with numba, cached and free of the GIL.

    Never with `parallel=True`: napari runs such kernels too, and two at once can abort the process.
    """
    return cast(Function, numba.njit(nogil=True, cache=True)(function))
