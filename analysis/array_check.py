"""Judges a layout before it is built: `pdpdoa array check`.

Accuracy and the sensitivities to phase and position errors come from the Cramér-Rao bound. The threshold SNR and the
tolerated phase error are where 1 % of Monte Carlo trials fall into a wrong lobe, found by a coarse scan and bisection.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdpdoa.common.array_types import Integers
from pdpdoa.estimation.arrays.layout import distances
from pdpdoa.estimation.arrays.line import LineArray
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.arrays.plane import PlaneArray
from pdpdoa.estimation.pdp.cells import Cells
from pdpdoa.estimation.pdp.pattern import Lines, all_pairs, count_lines, neighbour_pairs

from .trials import affordable_trials, draw_angles_deg, estimator_for, gross_share, simulate_gross_share

#: Snapshots in each simulation, which gives 400 gross errors at the threshold.
TRIALS = 40_000
#: The share of gross errors that marks a threshold.
THRESHOLD_SHARE = 0.01
#: The threshold of an array so short that it has no other lobe to fall into.
MIN_SNR_DB = -20
#: The most projection points that are compared, since the cost is the square of their number.
MAX_PROJECTION_POINTS = 6000
#: A line of the pattern that is shorter than this share of the field lies between pairs that wrap together.
MIN_LINE_SHARE = 1e-9
#: A careful calibration leaves less rms phase error than this. An array that needs less is fragile.
CAREFUL_CALIBRATION_DEG = 5.0
#: A quick calibration leaves less than this. An array that tolerates as much is good.
QUICK_CALIBRATION_DEG = 12.0
#: The verdict warns of mutual coupling between closer elements. It is just under `array design`'s default of a fifth.
COUPLING_SPACING_WAVELENGTHS = 0.19


class Sweep(NamedTuple):
    """A threshold is sought in `steps` from the easy end to the hard one, and then bisected to `resolution`."""

    easiest: float
    hardest: float
    steps: int
    resolution: float


#: It runs downward, since at a hopeless SNR six standard deviations cover the whole field and no error is gross.
SNR_SWEEP_DB = Sweep(easiest=60, hardest=MIN_SNR_DB, steps=8, resolution=0.25)
#: The rms phase errors that are tried.
PHASE_ERROR_SWEEP_DEG = Sweep(easiest=0.01, hardest=60, steps=10, resolution=0.1)


@dataclass(frozen=True)
class Report:
    """docs/arrays.md explains each field."""

    elements: int
    frequency_hz: float
    fov_deg: tuple[float, float]
    aperture_wavelengths: float
    smallest_spacing_wavelengths: float
    #: The next four, and `unambiguous_fov_deg`, are None for a plane.
    lines: int | None
    lines_neighbours: int | None
    projection_distance_rad: float | None
    projection_distance_neighbours_rad: float | None
    highest_sidelobe: float
    ambiguous: bool
    unambiguous_fov_deg: tuple[float, float] | None
    snr_db: float
    bound_deg: float
    gross_share: float
    threshold_snr_db: float | None
    tolerated_phase_error_deg: float | None
    phase_sensitivity_deg_per_deg: float
    position_sensitivity_deg_per_mm: float
    verdict: str
    #: The rest are None for a line.
    cells: int | None
    safe_frequency_hz: float | None
    #: These two are also None for a plane without a range of elevations.
    elevation_deg: tuple[float, float] | None
    elevation_bound_deg: float | None


def check_array(geometry: ArrayModel, snr_db: float) -> Report:
    trials = affordable_trials(geometry, TRIALS)
    warning = geometry.ambiguity_warning()
    threshold_db = tolerated_deg = None
    if not warning:
        threshold_db = _find_threshold(lambda db: simulate_gross_share(geometry, db, trials), SNR_SWEEP_DB)
        tolerated_deg = _find_threshold(
            lambda deg: _gross_share_by_phase_error(geometry, deg, trials), PHASE_ERROR_SWEEP_DEG
        )

    middle_deg = sum(geometry.fov_deg) / 2
    spacing_wavelengths = float(np.sort(distances(geometry.xyz), axis=1)[:, 1].min())
    phase_variance = 0.5 / 10 ** (snr_db / 10)
    errors_deg = geometry.errors_deg(phase_variance, middle_deg, geometry.middle_elevation_deg)
    # A line's positions are judged at 45°, where their errors cost what the phases' do at 0°.
    position_deg_per_rad = _sensitivity_deg_per_rad(geometry, 0 if geometry.is_line else middle_deg)

    line = geometry if isinstance(geometry, LineArray) else None
    plane = geometry if isinstance(geometry, PlaneArray) else None
    safe_scale = plane.safe_scale() if plane else None
    return Report(
        elements=geometry.elements,
        frequency_hz=geometry.frequency_hz,
        fov_deg=geometry.fov_deg,
        aperture_wavelengths=geometry.aperture_wavelengths,
        smallest_spacing_wavelengths=spacing_wavelengths,
        lines=count_lines(line, all_pairs(line)) if line else None,
        lines_neighbours=count_lines(line, neighbour_pairs(line)) if line else None,
        projection_distance_rad=_projection_distance_rad(line, all_pairs(line)) if line else None,
        projection_distance_neighbours_rad=_projection_distance_rad(line, neighbour_pairs(line)) if line else None,
        highest_sidelobe=geometry.highest_sidelobe,
        ambiguous=bool(warning),
        unambiguous_fov_deg=line.unambiguous_fov_deg() if line else None,
        snr_db=snr_db,
        bound_deg=float(geometry.bound_deg(middle_deg, snr_db)),
        gross_share=simulate_gross_share(geometry, snr_db, trials),
        threshold_snr_db=threshold_db,
        tolerated_phase_error_deg=tolerated_deg,
        phase_sensitivity_deg_per_deg=math.radians(_sensitivity_deg_per_rad(geometry, middle_deg)),
        position_sensitivity_deg_per_mm=position_deg_per_rad * 2 * np.pi * 1e-3 / geometry.wavelength_m,
        verdict=_verdict(warning, threshold_db, tolerated_deg, spacing_wavelengths, geometry.is_line),
        cells=len(Cells.build(plane)) if plane else None,
        safe_frequency_hz=None if safe_scale is None else safe_scale * geometry.frequency_hz,
        elevation_deg=geometry.elevation_deg,
        elevation_bound_deg=errors_deg[1] if geometry.elevation_deg else None,
    )


def _equivalent_snr_db(phase_variance: float) -> float:
    """The SNR at which noise gives each element's phase this variance in rad²: σ² = 1 / (2 SNR)."""
    return -10 * math.log10(2 * phase_variance)


def _sensitivity_deg_per_rad(geometry: ArrayModel, angle_deg: float) -> float:
    """The bearing's rms error for each radian of independent rms phase error in the elements."""
    return float(geometry.bound_deg(angle_deg, _equivalent_snr_db(1.0)))


def _find_threshold(gross_share_at: Callable[[float], float], sweep: Sweep) -> float | None:
    """The hardest value whose share of gross errors is within the threshold, or None if even the easiest fails."""
    good = None
    for bad in np.linspace(sweep.easiest, sweep.hardest, sweep.steps + 1).tolist():
        if gross_share_at(bad) > THRESHOLD_SHARE:
            break
        good = bad
    if good is None:
        return None
    while abs(bad - good) > sweep.resolution:
        middle = (good + bad) / 2
        if gross_share_at(middle) > THRESHOLD_SHARE:
            bad = middle
        else:
            good = middle
    return round(good, 1)


def _gross_share_by_phase_error(geometry: ArrayModel, phase_error_deg: float, trials: int) -> float:
    """The share of gross errors with no noise, and this rms phase error in every channel."""
    rng = np.random.default_rng(0)
    error_rad = math.radians(phase_error_deg)
    true_deg = draw_angles_deg(rng, geometry, trials)
    errors = np.exp(1j * error_rad * rng.standard_normal((geometry.elements, trials)))
    found = estimator_for(geometry).estimate(geometry.response(true_deg, geometry.middle_elevation_deg) * errors)
    return gross_share(geometry, found.angle_deg, true_deg, _equivalent_snr_db(error_rad**2))


def _projection_distance_rad(geometry: LineArray, pairs: Integers) -> float | None:
    """The least distance between the projection points of two lines on which some direction really lies."""
    if count_lines(geometry, pairs) > MAX_PROJECTION_POINTS:
        return None
    lines = Lines.build(geometry, pairs)
    lengths = np.diff([lines.span_per_m[0], *lines.wrap_per_m, lines.span_per_m[1]])
    points = 2 * np.pi * lines.projection_points_cycles()[lengths > MIN_LINE_SHARE * lengths.sum()]
    if len(points) < 2:
        return None
    # |p − q|² = |p|² − 2 p·q + |q|², for each point q against all earlier points p.
    norms_squared = np.sum(points**2, axis=1)
    nearest_squared = np.inf
    for index in range(1, len(points)):
        to_earlier = np.min(norms_squared[:index] - 2 * points[:index] @ points[index]) + norms_squared[index]
        nearest_squared = min(nearest_squared, to_earlier)
    return math.sqrt(max(nearest_squared, 0))


def _verdict(
    warning: str | None,
    threshold_db: float | None,
    tolerated_deg: float | None,
    spacing_wavelengths: float,
    is_line: bool,
) -> str:
    if warning:
        advice = " Narrow fov_deg, or try `pdpdoa array design`." if is_line else ""
        return f"Unusable as it is: {warning}.{advice}"
    if threshold_db is None or tolerated_deg is None:
        return "Unusable as it is: a sidelobe is so high that no practical SNR keeps bearings out of the wrong lobe."
    if tolerated_deg < CAREFUL_CALIBRATION_DEG:
        grade = "Fragile: small phase errors will put bearings in the wrong lobe; `pdpdoa array design` may do better"
    elif tolerated_deg < QUICK_CALIBRATION_DEG:
        grade = "Usable, with careful calibration"
    else:
        grade = "Good"
    needs = f"It needs the channels' phases within {tolerated_deg:g}° rms"
    if threshold_db > MIN_SNR_DB:
        needs += f", and {threshold_db:g} dB of SNR for single snapshots; windows need far less"
    verdict = f"{grade}. {needs}."
    if spacing_wavelengths < COUPLING_SPACING_WAVELENGTHS:
        verdict += " Elements this close will couple, so measure their response."
    return verdict
