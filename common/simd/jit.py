"""Numba decorators, with a compile cache whose loss or damage costs only time."""

import contextlib
import functools
import hashlib
import importlib.util
import logging
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba
from numba import types
from numba.core import caching, event, registry, serialize
from numba.core.compiler_lock import global_compiler_lock

from ..files import write_atomically

log = logging.getLogger(__name__)

Function = Callable[..., Any]

# Contraction into fused multiply-adds is the only fast-math licence: NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


def reads(dtype: str, dimensions: int = 1, layout: str = "C") -> Any:
    """The Numba type of an array argument that a kernel only reads."""
    return types.Array(getattr(types, dtype), dimensions, layout, readonly=True)


def writes(dtype: str, dimensions: int = 1, layout: str = "C") -> Any:
    """The Numba type of an array argument that a kernel fills."""
    return types.Array(getattr(types, dtype), dimensions, layout)


def inline(function: Function) -> Function:
    """A helper that is compiled into the kernels that call it. It may not allocate."""
    return cast(
        Function,
        numba.njit(forceinline=True, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function),
    )


def kernel(*arguments: Any, reorder_sums: bool = False) -> Callable[[Function], Function]:
    """Runs without the GIL, for exactly these argument types (a string names a scalar).

    It is compiled by its first call, or by `prepare`. `reorder_sums` lets the compiler vectorise plain reduction loops.
    """

    def decorate(function: Function) -> Function:
        options = _OPTIONS | ({"fastmath": {"contract", "reassoc"}} if reorder_sums else {})
        dispatcher = _Kernel(
            function, targetoptions={"nopython": True, "nogil": True, "no_cfunc_wrapper": True} | options
        )
        dispatcher.signature = tuple(getattr(types, a) if isinstance(a, str) else a for a in arguments)
        with contextlib.suppress(Exception):  # Numba raises if no folder is writable.
            dispatcher._cache = _CheckedCache(function)
        _KERNELS.append(dispatcher)
        return cast(Function, dispatcher)

    return decorate


def prepare(*kernels: Function, in_background: bool = False) -> None:
    """Compile them now, or load them from the cache."""
    for own in kernels:
        cast(_Kernel, own).prepare()


def kernels_of(*names: str) -> list[Function]:
    """By their own names or those of their modules or packages within pdpdoa, as far as they are imported."""
    prefixes = tuple(f"pdpdoa.{name}." for name in names)
    return [own for own in _KERNELS if f"{own.__module__}.{own.__name__}.".startswith(prefixes)]


class _Kernel(registry.CPUDispatcher):  # type: ignore[misc]
    """Whatever types it is first called with, by Python or by another kernel, it compiles only its own."""

    signature: tuple[Any, ...]

    def prepare(self) -> None:
        with global_compiler_lock:
            if self._can_compile:
                with event.install_listener("numba:compile", _Announcer()):
                    self.compile(self.signature)
                self.disable_compile()

    def _compile_for_args(self, *arguments: Any, **keywords: Any) -> Any:
        self.prepare()
        return self

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        self.prepare()
        return super().get_call_template(arguments, keywords)


_KERNELS: list[_Kernel] = []


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says once that the cache has missed. It is a warning, so that programs that log nothing else show it too."""

    has_spoken = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.has_spoken:
            _Announcer.has_spoken = True
            log.warning("compiling kernels for this processor, which can take a minute; they are kept for next time")

    def on_end(self, _: Any) -> None:
        pass


@functools.cache
def _imports(module: str) -> list[str]:
    """The project's modules that this one takes names from."""
    own = sys.modules[module]
    names = re.findall(r"^from (\S+) import", Path(own.__file__ or "").read_text("utf-8"), re.MULTILINE)
    resolved = (importlib.util.resolve_name(name, own.__package__) for name in names)
    return [name for name in resolved if name.startswith("pdpdoa.") and name in sys.modules]


@functools.cache
def _source_digest(module: str) -> bytes:
    """Covers the kernel's folder and all that it imports: Numba takes in code and constants without watching them."""
    modules = [module]
    for name in modules:
        modules += [other for other in dict.fromkeys(_imports(name)) if other not in modules]
    files = [Path(sys.modules[name].__file__ or "") for name in modules]
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted({*files, *files[0].parent.glob("*.py")})))).digest()


class _CheckedCache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache with a checksum, since damaged machine code would crash the process when run."""

    def __init__(self, function: Function) -> None:
        super().__init__(function)
        self._function = function

    def _entry(self, codegen: Any) -> tuple[Path, bytes]:
        """The file for this machine, and the bytes that tie its content to this source and compiler."""
        machine = hashlib.sha256(repr((codegen.magic_tuple(), numba.core.config.BOUNDSCHECK)).encode()).hexdigest()[:12]
        name = f"{self._function.__module__}.{self._function.__name__}.{machine}.kernel"
        source = _source_digest(self._function.__module__)
        return Path(self.cache_path) / name, source + f"{numba.__version__} {sys.version}".encode()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):
            path, stamp = self._entry(context.codegen())
            data = path.read_bytes()
            if data[:32] == hashlib.sha256(stamp + data[32:]).digest():
                return self._impl.rebuild(context, pickle.loads(data[32:]))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            if self._impl.check_cachable(result):
                path, stamp = self._entry(result.codegen)
                data = serialize.dumps(self._impl.reduce(result))
                write_atomically(path, hashlib.sha256(stamp + data).digest() + data)
