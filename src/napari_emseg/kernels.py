"""Compiled loops."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class _Kernel:
    """Imports numba when first called, so that a recipe without kernels never waits for it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options

    @functools.cached_property
    def _compiled(self) -> Any:
        import numba

        return numba.njit(nogil=True, cache=True, **self._options)(self._function)

    @property
    def _numba_type_(self) -> Any:
        """By this, numba knows it for a compiled function where another kernel calls it."""
        return self._compiled._numba_type_

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._compiled(*arguments, **named)


def kernel(function: Function, **options: Any) -> Function:
    """Compile with numba, cached and free of the GIL. `options` are those of `numba.njit`.

    Never with `parallel=True`: napari runs such kernels too, and two at once can abort the process.
    """
    return cast(Function, _Kernel(function, options))
