"""Designs a planar array for the least rms error of single snapshots, wrong lobes included, in Monte Carlo simulation.

A circle's radius is found by a grid search. A free layout is found by minimising a soft maximum (log-sum-exp) of the
beam pattern's sidelobes, with quadratic penalties for the constraints, by L-BFGS from several random starts.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from pdpdoa.common.array_types import Floats
from pdpdoa.common.errors import InputError
from pdpdoa.estimation.arrays.ideal import ideal_array
from pdpdoa.estimation.arrays.layout import (
    MAX_ELEMENTS,
    SPEED_OF_LIGHT_M_S,
    Range,
    circle_positions,
    distances,
    wrapped_deg,
)
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.arrays.plane import SAFE_LOBE, PlaneArray

from .trials import affordable_trials, draw_angles_deg, draw_snapshots, estimator_for

#: The ratio of one radius that is tried to the one before it.
RADIUS_STEP = 1.04
#: This many of those steps double the radius.
STEPS_PER_OCTAVE = 18
#: The search for a radius ends once the errors have been this many times the least for a whole octave.
GIVE_UP_ERROR_RATIO = 3.0
#: The smallest diameter that is tried.
MIN_APERTURE_WAVELENGTHS = 0.05
#: The largest, since the errors of a real site would outweigh what a larger array gains.
MAX_APERTURE_WAVELENGTHS = 12.0
#: Snapshots in the simulation of each candidate.
TRIALS = 40_000

#: Free layouts are tried at this many apertures, in a geometric series.
LAYOUT_SIZES = 8
#: The ends of that series, as multiples of the best circle's diameter.
LAYOUT_SIZE_RANGE = (0.8, 4)
#: A free layout is simulated at this many frequencies of the range.
LAYOUT_FREQUENCIES = 4
#: The most random starts at each aperture.
MAX_STARTS = 12
#: Bounds starts times elements times points of the pattern, so that a large array gets fewer starts.
STARTS_BUDGET = 2e5
#: The most evaluations of the cost from one start.
MAX_EVALUATIONS = 300
#: The main lobe is left out of the cost up to this offset, over the aperture in wavelengths. A ring's null is at 0.77.
MAIN_LOBE_RADIUS = 0.8
#: The larger this is, the closer the soft maximum is to the highest sidelobe's power.
SOFT_MAX_SHARPNESS = 30.0
#: The weight of the constraints' penalties against that power.
PENALTY_WEIGHT = 20.0
#: The second moment wanted along every axis, over the radius squared. Near a ring's 1/2, it keeps the main lobe narrow.
TARGET_SECOND_MOMENT = 0.42
#: Elements are penalised from this many times the least spacing, since a penalty lets them come a little closer.
SPACING_PENALTY_MARGIN = 1.1
#: What the calls of `advance` add up to, at most.
PROGRESS_STEPS = LAYOUT_SIZES + 1


@dataclass(frozen=True)
class Requirements:
    elements: int
    lowest_hz: float
    highest_hz: float
    snr_db: float
    #: None for all round.
    fov_deg: Range | None = None
    #: None for no limit.
    aperture_m: float | None = None
    #: None for a fifth of the shortest wavelength, or less in a small aperture.
    min_spacing_m: float | None = None

    def __post_init__(self) -> None:
        if not 3 <= self.elements <= MAX_ELEMENTS:
            raise InputError(
                f"--elements must be from 3 to {MAX_ELEMENTS} for a circle or a plane, not {self.elements}"
            )
        if not 1 <= self.highest_hz <= 1e15:
            raise InputError(f"--frequency-hz must be a positive number of hertz, not {self.highest_hz:g}")
        if not self.highest_hz / 100 <= self.lowest_hz <= self.highest_hz:
            raise InputError("--lowest-frequency-hz must be from a hundredth of --frequency-hz up to it")
        is_aperture_valid = self.aperture_m is None or 0 < self.aperture_m < 1e9
        is_spacing_valid = self.min_spacing_m is None or 0 <= self.min_spacing_m < 1e9
        if not (is_aperture_valid and is_spacing_valid):
            raise InputError("--aperture-m and --min-spacing-m must be positive lengths")

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT_M_S / self.highest_hz

    @property
    def max_aperture_m(self) -> float:
        return min(self.aperture_m or math.inf, MAX_APERTURE_WAVELENGTHS * self.wavelength_m)

    @property
    def spacing_m(self) -> float:
        if self.min_spacing_m is not None:
            return self.min_spacing_m
        widest_circle_spacing_m = self.max_aperture_m * math.sin(math.pi / self.elements)
        return min(self.wavelength_m / 5, widest_circle_spacing_m / 2)


@dataclass(frozen=True)
class PlaneDesign:
    #: At the highest frequency.
    geometry: ArrayModel
    #: The rms error of single snapshots, wrong lobes included, at the worst frequency of the range.
    error_deg: float
    #: None for a free layout.
    radius_m: float | None = None


def design_circle(required: Requirements) -> PlaneDesign:
    """The best circle. A small one is inexact, and a large one falls into wrong lobes.

    Only the size in wavelengths matters, so a smaller circle at the highest frequency stands for a lower frequency.
    The worst error over the range of frequencies is then a running maximum over the radii.
    """
    elements = required.elements
    spaced_diameter_m = required.spacing_m / math.sin(math.pi / elements)
    min_radius_m = max(spaced_diameter_m, MIN_APERTURE_WAVELENGTHS * required.wavelength_m) / 2
    max_radius_m = required.max_aperture_m / 2
    if min_radius_m > max_radius_m:
        raise InputError(
            f"{elements} elements {required.spacing_m:.3g} m apart need a circle {2 * min_radius_m:.3g} m across"
        )
    frequency_steps = math.ceil(math.log(required.highest_hz / required.lowest_hz, RADIUS_STEP))
    candidates = math.floor(math.log(max_radius_m / min_radius_m, RADIUS_STEP)) + 1
    radii_m = max_radius_m * RADIUS_STEP ** np.arange(1 - candidates - frequency_steps, 1.0)
    errors_deg: list[float] = []
    worst_deg: list[float] = []
    for radius_m in radii_m:
        errors_deg.append(_rms_error_deg(_circle(required, radius_m), required.snr_db))
        if len(errors_deg) > frequency_steps:
            worst_deg.append(max(errors_deg[-frequency_steps - 1 :]))
            if min(worst_deg[-STEPS_PER_OCTAVE:]) > GIVE_UP_ERROR_RATIO * min(worst_deg):
                break
    best = int(np.argmin(worst_deg))
    radius_m = float(f"{radii_m[frequency_steps + best]:.3g}")
    return PlaneDesign(_circle(required, radius_m), worst_deg[best], radius_m)


def design_layout(required: Requirements, advance: Callable[[int], None]) -> PlaneDesign:
    """The best, by simulation, of the best circle and of low-sidelobe layouts of several sizes."""
    rng = np.random.default_rng(0)
    designs = []
    with contextlib.suppress(InputError):  # Where no circle keeps the spacing, another layout may.
        designs.append(design_circle(required))
    advance(1)

    circle_radius_m = designs[0].radius_m if designs else None
    diameter_m = 2 * circle_radius_m if circle_radius_m else required.max_aperture_m
    apertures_m = np.minimum(diameter_m * np.geomspace(*LAYOUT_SIZE_RANGE, LAYOUT_SIZES), required.max_aperture_m)
    wavelength_m = required.wavelength_m
    for aperture_m in np.unique(apertures_m):
        xy = _low_sidelobe_layout(rng, required.elements, aperture_m / wavelength_m, required.spacing_m / wavelength_m)
        if xy is not None:
            designs.append(_simulated_design(required, xy))
        advance(1)
    if not designs:
        raise InputError(f"found no layout with {required.spacing_m:.3g} m between elements; allow more --aperture-m")
    return min(designs, key=lambda design: design.error_deg)


def _circle(required: Requirements, radius_m: float) -> ArrayModel:
    return ideal_array(circle_positions(required.elements, radius_m), required.highest_hz, required.fov_deg)


def _simulated_design(required: Requirements, xy_wavelengths: Floats) -> PlaneDesign:
    """The layout in metres, rounded to about a ten-thousandth of a wavelength, with its worst error."""
    decimals = 4 - math.floor(math.log10(required.wavelength_m))
    positions_m = (xy_wavelengths * required.wavelength_m).round(decimals) + 0.0  # Adding zero removes a −0.
    geometry = ideal_array(positions_m, required.highest_hz, required.fov_deg)
    frequencies_hz = np.unique(np.geomspace(required.lowest_hz, required.highest_hz, LAYOUT_FREQUENCIES))
    errors_deg = [_rms_error_deg(geometry.at(frequency_hz), required.snr_db) for frequency_hz in frequencies_hz]
    return PlaneDesign(geometry, max(errors_deg))


def _rms_error_deg(geometry: ArrayModel, snr_db: float) -> float:
    """Of single snapshots. Every candidate gets the same noise (common random numbers), so luck does not rank them."""
    if isinstance(geometry, PlaneArray) and geometry.sidelobe.is_peak and geometry.highest_sidelobe > SAFE_LOBE:
        return 180.0 * geometry.highest_sidelobe  # However strong the signal, real antennas would fall into that lobe.
    rng = np.random.default_rng(0)
    true_deg = draw_angles_deg(rng, geometry, affordable_trials(geometry, TRIALS))
    snapshots, _ = draw_snapshots(rng, geometry, true_deg, snr_db)
    found = estimator_for(geometry).estimate(snapshots)
    return float(np.sqrt(np.mean(wrapped_deg(found.angle_deg - true_deg) ** 2)))


def _low_sidelobe_layout(rng: np.random.Generator, elements: int, aperture: float, spacing: float) -> Floats | None:
    """The best layout found that fills a disc and keeps the spacing, as [elements, 2]. Lengths are in wavelengths."""
    wavenumbers = _sidelobe_wavenumbers(aperture)
    starts = int(np.clip(STARTS_BUDGET / (elements * wavenumbers.shape[1]), 1, MAX_STARTS))
    results = [
        minimize(
            _layout_cost,
            rng.normal(0, aperture / 3, 2 * elements),
            args=(wavenumbers, aperture / 2, spacing),
            method="L-BFGS-B",
            jac=True,
            options={"maxfun": MAX_EVALUATIONS},
        )
        for _ in range(starts)
    ]
    for result in sorted(results, key=lambda result: result.fun):
        # The margins on the aperture and on the spacing leave room for rounding the positions.
        xy = result.x.reshape(-1, 2)
        xy *= 0.999 * aperture / distances(xy).max()
        if distances(xy)[np.triu_indices(elements, 1)].min() >= max(1.002 * spacing, 1e-3):
            return np.asarray(xy - xy.mean(axis=0))
    return None


def _sidelobe_wavenumbers(aperture: float) -> Floats:
    """The grid on which sidelobes are judged, [2, points], in radians per wavelength.

    The beam pattern depends on the difference of two unit vectors, and is the same for its negative. So the grid
    covers half of a disc of radius 2, without the main lobe.
    """
    axis = np.linspace(-2, 2, 2 * math.ceil(6 * aperture + 4) + 1)
    offsets = np.array([mesh.ravel() for mesh in np.meshgrid(axis, axis[axis >= 0])])
    lengths = np.linalg.norm(offsets, axis=0)
    main_lobe_edge = min(MAIN_LOBE_RADIUS / aperture, 1.9)  # Even a tiny array keeps the disc's rim.
    return 2 * np.pi * offsets[:, (lengths <= 2.05) & (lengths >= main_lobe_edge)]


def _layout_cost(flat_xy: Floats, wavenumbers: Floats, radius: float, spacing: float) -> tuple[float, Floats]:
    """The cost that is minimised, and its gradient."""
    xy = flat_xy.reshape(-1, 2)
    sidelobes, sidelobes_gradient = _soft_max_sidelobe(xy, wavenumbers)
    penalty, penalty_gradient = _constraint_penalty(xy, radius, spacing)
    gradient = sidelobes_gradient + PENALTY_WEIGHT * penalty_gradient
    return float(sidelobes + PENALTY_WEIGHT * penalty), gradient.ravel()


def _soft_max_sidelobe(xy: Floats, wavenumbers: Floats) -> tuple[float, Floats]:
    """ln Σ exp(β (|B|² − 1)) / β for the beam pattern B and the sharpness β, and its gradient."""
    steering = np.exp(1j * xy @ wavenumbers)
    pattern = steering.mean(axis=0)
    weights = np.exp(SOFT_MAX_SHARPNESS * (np.abs(pattern) ** 2 - 1))
    gradient = -2 / len(xy) * ((pattern.conj() * steering).imag * weights / weights.sum()) @ wavenumbers.T
    return math.log(weights.sum()) / SOFT_MAX_SHARPNESS, gradient


def _constraint_penalty(xy: Floats, radius: float, spacing: float) -> tuple[float, Floats]:
    """The sum of the squared violations of the second moments, the disc and the spacing, and its gradient."""
    elements = len(xy)
    centred = (xy - xy.mean(axis=0)) / radius
    moment_error = centred.T @ centred / elements - TARGET_SECOND_MOMENT * np.eye(2)
    moment_gradient = 4 / elements * centred @ moment_error

    from_origin = np.linalg.norm(xy, axis=1) + 1e-12
    overshoot = np.maximum(from_origin / radius - 1, 0)
    overshoot_gradient = 2 * (overshoot / from_origin)[:, None] * xy

    spacing_scale = spacing or 1
    separations = distances(xy) + np.eye(elements) * 1e9  # No element is too close to itself.
    shortfall = np.maximum(SPACING_PENALTY_MARGIN * spacing - separations, 0) / spacing_scale
    repulsion = np.sum((shortfall / (separations + 1e-12))[:, :, None] * (xy[:, None] - xy), axis=1) / spacing_scale

    penalty = np.sum(moment_error**2) + np.sum(overshoot**2) + np.sum(shortfall**2) / 2
    return penalty, (moment_gradient + overshoot_gradient) / radius - 2 * repulsion
