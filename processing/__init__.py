"""From blocks of samples to bearings, with no sockets, threads or disk.

Only `DirectionFinder` and its `bearings` are public.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .finder import DirectionFinder

__all__ = ["DirectionFinder"]


def __getattr__(name: str) -> object:
    # The client imports this package for its messages, and must load neither Numba nor SciPy.
    if name == "DirectionFinder":
        from .finder import DirectionFinder

        return DirectionFinder
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
