"""Keeps a kernel's machine code on disk. Its loss or damage costs only time.

It replaces Numba's cache, which watches only the kernel's file although code and constants are taken in from others,
and which has no checksum although damaged machine code would crash the process.

An entry is a SHA-256 checksum of the rest, the digest of the source's text, that of its code, and Numba's pickle.
"""

import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize
from numba.core.registry import cpu_target

from ..files import write_atomically
from . import target
from .source_digest import code_digest, text_digest

log = logging.getLogger(__name__)

_CHECKSUM = slice(0, 32)
_TEXT_DIGEST = slice(32, 64)
_CODE_DIGEST = slice(64, 96)
_PICKLE = slice(96, None)


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """Numba's dispatcher calls `load_overload` before it compiles, and `save_overload` afterwards."""

    _has_warned = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        text_digest(function.__module__)  # This reads the source now, before an upgrade can replace what was imported.
        #: An entry that could not be written, which this process still needs.
        self._unwritten: bytes | None = None

    def read(self) -> bytes | None:
        """The entry, if there is a sound one for this source, compiler and processor."""
        try:
            entry = self._unwritten or (self._path.read_bytes() if self._path else b"")
        except OSError:
            return None
        if entry[_CHECKSUM] != _checksum(entry[_CHECKSUM.stop :]):
            return None
        module = self._function.__module__
        # The source is parsed only if its text has changed, since that would slow every start.
        is_current = entry[_TEXT_DIGEST] == text_digest(module) or entry[_CODE_DIGEST] == code_digest(module)
        return entry if is_current else None

    def write(self, entry: bytes) -> None:
        try:
            if self._path is None:
                raise OSError("neither the package's folder nor the user's cache folder is writable")
            write_atomically(self._path, entry)
        except OSError as error:
            self._unwritten = entry
            if not KernelCache._has_warned:
                KernelCache._has_warned = True
                advice = "set NUMBA_CACHE_DIR to a folder that can be written"
                log.warning("the compiled kernels cannot be kept, so each start will be slow: %s; %s", error, advice)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        entry = self.read()
        if entry is None:
            announce_compiling()
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(entry[_PICKLE]))

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # It holds addresses that are valid only in this process.
            return
        module = self._function.__module__
        content = text_digest(module) + code_digest(module) + serialize.dumps(result._reduce())
        self.write(_checksum(content) + content)

    @cached_property
    def _path(self) -> Path | None:
        """In the folder that Numba chooses: `NUMBA_CACHE_DIR`, the package's own, or the user's cache folder."""
        try:
            folder = caching.CompileResultCacheImpl(self._function).locator.get_cache_path()
        except RuntimeError:  # None of them can be written.
            return None
        suffix = hashlib.sha256(_variant().encode()).hexdigest()[:12]
        return Path(folder) / f"{self._function.__module__}.{self._function.__name__}.{suffix}.kernel"


@cache
def announce_compiling() -> None:
    """Only the first call logs. It is a warning, so that programs that log nothing else show it too."""
    log.warning("compiling kernels for this processor, which can take a minute; they are kept for next time")


def _variant() -> str:
    """What the code is compiled for. Each variant has its own files, so that machines can share a folder."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    return repr((processor, target.TARGET.vector_bits, numba.core.config.BOUNDSCHECK))


def _checksum(content: bytes) -> bytes:
    """It covers the variant and the compiler's versions too, so that an entry for any other fails it."""
    build = f"{_variant()} {numba.__version__} {llvmlite.__version__} {sys.version}"
    return hashlib.sha256(build.encode() + content).digest()
