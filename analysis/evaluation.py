"""Compares the methods by Monte Carlo simulation of single snapshots: `pdpdoa evaluate`.

The paper's experiment gives RMSE against SNR near one angle, beside the Cramér-Rao bound. A second experiment, which
the paper lacks, gives the share of gross errors for sources across the whole field.
"""

import contextlib
import csv
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pdpdoa.common.array_types import Floats
from pdpdoa.common.errors import InputError
from pdpdoa.common.files import write_atomically
from pdpdoa.estimation import METHODS
from pdpdoa.estimation.arrays.layout import wrapped_deg
from pdpdoa.estimation.arrays.line import LineArray
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.comparison_methods import TwoStep
from pdpdoa.estimation.estimator import ModelEstimator
from pdpdoa.estimation.pdp.pattern import all_pairs, count_lines

from . import em_esprit
from .plots import CurvePoint, plot_curves
from .trials import PAPER_ARRAYS, draw_angles_deg, draw_snapshots, estimator_for, gross_share

#: Coarse and fine points of the grid searches, as the paper's Table II counts them.
GRID_POINTS = 722
#: The paper's coarse grid has this many points to a degree, so a plane's field changes the count at this rate.
COARSE_POINTS_PER_DEG = 5
#: The width of the paper's field.
PAPER_FIELD_DEG = 140
#: Trials drawn at a time, which bounds the memory.
BATCH_TRIALS = 20_000
#: The spacing of the points of each curve.
SNR_STEP_DB = 2.5
#: The RMSE is that of sources spread evenly this far to either side of the case's angle.
ANGLE_JITTER_DEG = 0.5


@dataclass(frozen=True)
class Case:
    """An array, the SNRs at which it is tried, and the angle near which its RMSE is measured."""

    name: str
    geometry: ArrayModel
    snrs_db: tuple[float, ...]
    angle_deg: float = 40.0


class Score(NamedTuple):
    """One method's results at one SNR."""

    #: Near the case's angle.
    mean_square_error_deg2: float
    #: Across the field. It is NaN for EM-ESPRIT, which is started near the truth.
    gross_share: float


def snr_range_db(low: float, high: float) -> tuple[float, ...]:
    return tuple(np.arange(low, high + 1, SNR_STEP_DB).tolist())


def paper_cases() -> list[Case]:
    return [
        Case(name, geometry, snr_range_db(0, 40) if name.startswith("r1") else snr_range_db(-10, 30))
        for name, geometry in PAPER_ARRAYS.items()
    ]


def evaluate(cases: Sequence[Case], trials: int, seed: int, folder: Path, advance: Callable[[int], None]) -> None:
    """Write the tables and plots into `folder`. `advance` is called once for each SNR of each case."""
    folder.mkdir(parents=True, exist_ok=True)
    rmse: list[CurvePoint] = []
    gross: list[CurvePoint] = []
    counts = []
    for case_index, case in enumerate(cases):
        estimators = _usable_estimators(case.geometry)
        for snr_index, snr_db in enumerate(case.snrs_db):
            rng = np.random.default_rng([seed, case_index, snr_index])
            for method, score in _run_trials(rng, case, estimators, snr_db, trials).items():
                rmse.append(CurvePoint(case.name, method, snr_db, float(np.sqrt(score.mean_square_error_deg2))))
                if method in estimators:
                    gross.append(CurvePoint(case.name, method, snr_db, score.gross_share))
            rmse.append(CurvePoint(case.name, "crlb", snr_db, float(case.geometry.bound_deg(case.angle_deg, snr_db))))
            advance(1)
        counts += [(case.name, method, count) for method, count in multiplications(case.geometry).items()]
    _write_csv(folder / "rmse.csv", ("array", "method", "snr_db", "rmse_deg"), sorted(rmse))
    _write_csv(folder / "gross-errors.csv", ("array", "method", "snr_db", "gross_share"), sorted(gross))
    _write_csv(folder / "multiplications.csv", ("array", "method", "multiplications"), counts)
    plot_curves(folder / "rmse.png", rmse, f"RMSE near {cases[0].angle_deg:g}°, degrees")
    plot_curves(folder / "gross-errors.png", gross, "Share of gross errors across the field")


def _usable_estimators(geometry: ArrayModel) -> dict[str, ModelEstimator]:
    estimators = {}
    for method in METHODS:
        with contextlib.suppress(InputError):  # Not every method suits every array.
            estimators[method] = estimator_for(geometry, method)
    return estimators


def _run_trials(
    rng: np.random.Generator, case: Case, estimators: dict[str, ModelEstimator], snr_db: float, trials: int
) -> dict[str, Score]:
    """Each method's score, as the mean over batches weighted by their sizes."""
    sizes = [min(BATCH_TRIALS, trials - done) for done in range(0, trials, BATCH_TRIALS)]
    batches = [_run_batch(rng, case, estimators, snr_db, size) for size in sizes]
    scores = {}
    for method in batches[0]:
        means = np.average([batch[method] for batch in batches], axis=0, weights=sizes)
        scores[method] = Score(*means.tolist())
    return scores


def _run_batch(
    rng: np.random.Generator, case: Case, estimators: dict[str, ModelEstimator], snr_db: float, trials: int
) -> dict[str, Score]:
    """Each method's score on the same snapshots."""
    geometry = case.geometry
    near_deg = case.angle_deg + rng.uniform(-ANGLE_JITTER_DEG, ANGLE_JITTER_DEG, trials)
    across_deg = draw_angles_deg(rng, geometry, trials)
    near_snapshots, near_signal = draw_snapshots(rng, geometry, near_deg, snr_db)
    across_snapshots, _ = draw_snapshots(rng, geometry, across_deg, snr_db)

    def mean_square_error(found_deg: Floats) -> float:
        return float(np.mean(wrapped_deg(found_deg - near_deg) ** 2))

    scores = {}
    for method, estimator in estimators.items():
        scores[method] = Score(
            mean_square_error(estimator.estimate(near_snapshots).angle_deg.astype(float)),
            gross_share(geometry, estimator.estimate(across_snapshots).angle_deg, across_deg, snr_db),
        )
    if isinstance(geometry, LineArray) and (grid := em_esprit.virtual_grid(geometry)):
        start_deg = near_deg + em_esprit.START_ERROR_DEG * rng.uniform(-1, 1, trials)
        found_deg = em_esprit.em_esprit_deg(geometry, grid, near_snapshots, near_signal, near_deg, start_deg)
        scores["em-esprit"] = Score(mean_square_error(found_deg), np.nan)
    return scores


def multiplications(geometry: ArrayModel) -> dict[str, int]:
    """Each method's count for one snapshot, by the formulas of the paper's Table I. Its PDP is our `pdp-paper`."""
    n = geometry.elements
    points = GRID_POINTS
    if not geometry.is_line:
        low_deg, high_deg = geometry.fov_deg
        points += round(COARSE_POINTS_PER_DEG * (high_deg - low_deg)) - COARSE_POINTS_PER_DEG * PAPER_FIELD_DEG
    counts: dict[str, float] = {}
    grid = None
    if isinstance(geometry, LineArray):
        pairs = all_pairs(geometry)
        counts["pdp-paper"] = (count_lines(geometry, pairs) + 6) * len(pairs)
        counts["two-step"] = (TwoStep.POINTS + 1) * n
        counts["2q-order"] = n
        grid = em_esprit.virtual_grid(geometry)
    counts["music"] = 16 / 5 * n**3 + (points + n / 2) * n * (n + 1)
    counts["mle"] = (points + 1 / 2) * n * (n + 1)
    if grid:
        counts["em-esprit"] = em_esprit.ITERATIONS * (2 * grid.elements**2 + 16 / 5 * grid.elements**3)
    return {method: round(count) for method, count in counts.items()}


def _write_csv(path: Path, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow([f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row])
    write_atomically(path, text.getvalue().encode())
