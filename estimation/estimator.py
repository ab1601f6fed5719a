"""The public single-snapshot DOA estimator: it checks the arguments, selects a method and runs it on a batch.

The default method is phase-difference projection (`pdp/`), in compiled kernels. The others run in plain NumPy.
"""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.errors import InputError

from .arrays.ideal import ideal_array
from .arrays.layout import wrapped_deg
from .arrays.line import LineArray
from .arrays.model import AmbiguousArrayWarning, ArrayModel
from .comparison_methods import Mle, Music, TwoQOrder, TwoStep
from .pdp.paper import PaperPdp
from .pdp.table import Table

#: The fields of `Estimates`, in order: angles, coherences and perhaps elevations.
Columns = tuple[NDArray[np.float32], ...]
#: A plain method gets chunks whose temporaries hold about this many numbers, so that they stay in the CPU's cache.
CHUNK_VALUES = 200_000
#: The most snapshots in such a chunk.
MAX_CHUNK_SNAPSHOTS = 1024


class PlainMethod(Protocol):
    """A method in plain NumPy."""

    #: The approximate size of its temporary arrays, which sets the size of a chunk.
    values_per_snapshot: int

    def __call__(self, x: Complexes) -> Floats:
        """The angle of each column of x, in degrees. The columns are finite and scaled to a peak of 1."""


#: These need a line of ideal elements.
_LINE_METHODS: dict[str, Callable[[LineArray], PlainMethod]] = {
    "pdp-paper": PaperPdp,
    "2q-order": TwoQOrder,
    "two-step": TwoStep,
}
#: These search a grid of steering vectors, so they serve any array.
_GRID_METHODS: dict[str, Callable[[ArrayModel], PlainMethod]] = {
    "mle": Mle,
    "mle-0.5deg": lambda model: Mle(model, step_deg=0.5, fine_step_deg=None),
    "music": Music,
}
#: The values that `method` accepts.
METHODS = ("pdp", "pdp-paper", "mle", "mle-0.5deg", "music", "2q-order", "two-step")


@dataclass(frozen=True, eq=False)
class Estimates:
    """One value for each snapshot; NaN where there is no answer."""

    angle_deg: NDArray[np.float32]
    #: |aᴴx|² / (N‖x‖²) at that angle, from 0 to 1.
    coherence: NDArray[np.float32]
    #: None unless the estimator was given a range of elevations.
    elevation_deg: NDArray[np.float32] | None = None


class ModelEstimator:
    """`Estimator` for any array model, and without the warning about an ambiguous array."""

    def __init__(
        self, model: ArrayModel, method: str = "pdp", table: Table | None = None, threads: int | None = None
    ) -> None:
        check_method(method, model.is_line, bool(model.elevation_deg), model.is_measured)
        if threads is not None and threads < 1:
            raise InputError(f"threads must be at least 1, not {threads}")
        if table:
            table.check(model)
        self._elements = model.elements
        self._run: Callable[[NDArray[Any]], Columns]
        if method == "pdp":
            from .pdp.method import Pdp  # Loads Numba, which importing this package must not.

            self._run = Pdp(model, table or Table.build(model), threads or _default_threads())
        elif isinstance(model, LineArray) and method in _LINE_METHODS:
            self._run = PlainRunner(model, _LINE_METHODS[method](model))
        else:
            self._run = PlainRunner(model, _GRID_METHODS[method](model))

    def estimate(self, iq: ArrayLike) -> Estimates:
        """Estimate each snapshot of `iq`: complex, [channels, snapshots], at any scale.

        A snapshot with NaN, infinity or only zeros gives NaN. Several threads may call this at once.
        """
        iq = np.asarray(iq)
        if iq.ndim != 2 or iq.shape[0] != self._elements:
            raise InputError(
                f"iq must have the shape [channels, snapshots] with {self._elements} channels, not {list(iq.shape)}"
            )
        if iq.dtype.kind != "c":
            raise InputError(f"iq must be complex, not {iq.dtype}: real samples carry no phase")
        return Estimates(*self._run(iq))


class Estimator(ModelEstimator):
    """Finds the direction of one source in each snapshot.

    Parameters
    ----------
    positions_m
        Where each channel's element lies, in any order: x for a line, or else [x, y] or [x, y, z].
        Seen from above, x points right, y forward and z up.
    fov_deg
        The angles to consider, clockwise from forward. By default ±70° for a line, and otherwise all round.
    method
        One of `METHODS`. All but "pdp" are there for comparison; see docs/method.md.
    table
        A precomputed table for these positions and this field. Otherwise one is built.
    threads
        The most threads for a large batch. The default is every core that the process may use, or
        `NUMBA_NUM_THREADS` if set. Results do not depend on it.
    elevation_deg
        The elevations to consider, which the results then hold too. By default the horizon only.

    Raises
    ------
    ValueError
        If an argument is unusable. An array that is ambiguous over its field only gets a warning.
    """

    def __init__(
        self,
        positions_m: ArrayLike,
        frequency_hz: float,
        fov_deg: Sequence[float] | None = None,
        method: str = "pdp",
        *,
        table: Table | None = None,
        threads: int | None = None,
        elevation_deg: Sequence[float] | None = None,
    ) -> None:
        model = ideal_array(positions_m, frequency_hz, fov_deg, elevation_deg)
        super().__init__(model, method, table, threads)
        if method == "pdp":  # Compiles its kernels, so that the first real call need not.
            self.estimate(np.ones((model.elements, 1), complex))
        if message := model.ambiguity_warning():
            warnings.warn(message, AmbiguousArrayWarning, stacklevel=2)


def check_method(method: str, is_line: bool, has_elevation: bool, is_measured: bool) -> None:
    """Raises `InputError` if the method is unknown, or cannot serve this kind of array."""
    if method not in METHODS:
        raise InputError(f"method {method!r} is unknown; choose from {', '.join(METHODS)}")
    if method in _LINE_METHODS and (is_measured or not is_line):
        needs = "ideal elements, not a measured response" if is_line else "a line, and this array is a plane"
        raise InputError(f'method "{method}" needs {needs}; use "pdp"')
    if method != "pdp" and has_elevation:
        raise InputError(f'method "{method}" searches only the horizon; use "pdp", or leave elevation_deg out')


class PlainRunner:
    """Runs a plain method on chunks of snapshots, normalised and without the unusable ones, and adds the coherence."""

    def __init__(self, model: ArrayModel, method: PlainMethod) -> None:
        self._model = model
        self._method = method
        self._chunk_snapshots = int(np.clip(CHUNK_VALUES // method.values_per_snapshot, 1, MAX_CHUNK_SNAPSHOTS))

    def __call__(self, iq: NDArray[Any]) -> Columns:
        angle_deg, coherence = np.full((2, iq.shape[1]), np.nan, np.float32)
        for start in range(0, iq.shape[1], self._chunk_snapshots):
            x = iq[:, start : start + self._chunk_snapshots].astype(np.complex128)
            peak = np.maximum(np.abs(x.real), np.abs(x.imag)).max(axis=0)
            usable = np.flatnonzero(np.isfinite(peak) & (peak > 0))
            x = x.real[:, usable] / peak[usable] + 1j * (x.imag[:, usable] / peak[usable])
            found_deg = self._method(x)
            power = np.abs(np.sum(self._model.response(found_deg).conj() * x, axis=0)) ** 2
            angle_deg[start + usable] = wrapped_deg(found_deg)
            coherence[start + usable] = power / (len(x) * np.sum(np.abs(x) ** 2, axis=0))
        return angle_deg, coherence


def _default_threads() -> int:
    """The cores that this process may use, but no more than `NUMBA_NUM_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else (os.cpu_count() or 1)
    requested = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, min(cores, int(requested))) if requested.isdecimal() else cores
