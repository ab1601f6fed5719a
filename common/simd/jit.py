"""The decorators that make Numba kernels: each has one signature, runs without the GIL, and is cached on disk.

This module and `cache` use Numba's private classes, so pyproject.toml caps Numba at the newest minor release tested.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
from numba import types
from numba.core import registry
from numba.core.compiler_lock import global_compiler_lock

from .cache import KernelCache

Function = Callable[..., Any]

#: Contraction into fused multiply-adds is the only fast-math licence, so NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
#: A helper is never called from Python, and without reference counts its arrays cost nothing to pass.
_HELPER_OPTIONS: dict[str, Any] = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True}


def reads(dtype: str, dimensions: int = 1, layout: str = "C") -> Any:
    """The Numba type of an array argument that a kernel only reads."""
    return types.Array(getattr(types, dtype), dimensions, layout, readonly=True)


def writes(dtype: str, dimensions: int = 1, layout: str = "C") -> Any:
    """The Numba type of an array argument that a kernel fills."""
    return types.Array(getattr(types, dtype), dimensions, layout)


def inline(function: Function) -> Function:
    """A helper of kernels that is always inlined, as one that takes lanes or sits in an inner loop should be.

    It may not allocate.
    """
    return cast(Function, numba.njit(forceinline=True, **_HELPER_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """A helper of kernels that does enough work to pay for a call. LLVM decides whether to inline it.

    It may not allocate.
    """
    return cast(Function, numba.njit(**_HELPER_OPTIONS)(function))


def kernel(*arguments: Any, reorder_sums: bool = False) -> Callable[[Function], Function]:
    """A function of exactly these argument types, of which a string names a scalar's.

    It is compiled by its first call, or beforehand by `compiler_pool.prepare`. `reorder_sums` lets the compiler
    vectorise plain reduction loops.
    """
    options = _OPTIONS | {"nopython": True, "nogil": True}
    if reorder_sums:
        options["fastmath"] = {"contract", "reassoc"}
    signature = tuple(getattr(types, argument) if isinstance(argument, str) else argument for argument in arguments)

    def decorate(function: Function) -> Function:
        _KERNELS.append(Kernel(function, signature, options))
        return cast(Function, _KERNELS[-1])

    return decorate


def kernels_of(*names: str) -> list[Function]:
    """By their names or those of their modules or packages within pdpdoa, as far as they are imported."""
    prefixes = tuple(f"pdpdoa.{name}." for name in names)
    return [kernel for kernel in _KERNELS if f"{kernel.__module__}.{kernel.__name__}.".startswith(prefixes)]


class Kernel(registry.CPUDispatcher):  # type: ignore[misc]
    """Whatever types it is first called with, by Python or by another kernel, it compiles only for its signature."""

    def __init__(self, function: Function, signature: tuple[Any, ...], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=dict(options))
        self._signature = signature
        self.cache = self._cache = KernelCache(function)

    @property
    def needs_compiler(self) -> bool:
        return bool(self._can_compile) and self.cache.read() is None

    def prepare(self) -> None:
        """Load it from the cache, or else compile it in this process."""
        with global_compiler_lock:
            if self._can_compile:
                self.compile(self._signature)
                self.disable_compile()

    def _compile_for_args(self, *arguments: Any, **keywords: Any) -> Any:
        """Numba calls this for a call from Python."""
        self.prepare()
        return self

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Numba calls this for a call from another kernel."""
        self.prepare()
        return super().get_call_template(arguments, keywords)


_KERNELS: list[Kernel] = []
