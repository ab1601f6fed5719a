"""Refines the references' angles: maximum a posteriori estimates, with a Gaussian prior around each stated angle.

The array measures how the references lie against one another far better than people place them. A line cannot
see an error that all share, nor tell a stretch of itself (an error of scale) from angles that are all too wide.
A plane sees both, unless its positions are fitted too.

A line's phases are linear in u = sin θ, so it uses weighted least squares. A plane uses Gauss-Newton iteration.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.estimation.arrays.layout import ALL_ROUND_DEG, as_positions
from pdpdoa.estimation.arrays.line import LineArray
from pdpdoa.estimation.arrays.plane import PlaneArray

from .phases import channel_phasors, design_matrix, fit_rank_one, phase_residuals_rad
from .reference import Reference
from .smoothing import matern_covariance

#: The corrections are scaled down until their χ² under the prior has at least this p-value. The rest stays a residual.
MIN_P_VALUE = 1e-4
#: How far one reference is sought from another, in standard deviations of one angle.
SEARCH_SIGMAS = 6.0
#: At the end of that search, a lobe must correlate this much better than one at its middle.
FAR_LOBE_PENALTY = 0.05
#: Positions that show no other error are taken to have this standard deviation, as if measured with a tape.
MIN_POSITION_SIGMA_WAVELENGTHS = 0.01
#: A stretch of more standard deviations than this is real, and is not shrunk toward 0.
CERTAIN_STRETCH_SIGMAS = 4.0
#: The prior standard deviation of a plane's elements about their stated positions, if those are fitted.
POSITION_PRIOR_WAVELENGTHS = 0.05
#: The fit of a plane takes this many steps, with no test of convergence.
GAUSS_NEWTON_ITERATIONS = 6
#: The floor of the phases' variance, which the fit divides by.
MIN_PHASE_VARIANCE_RAD2 = 1e-10
#: The correlation length of the error that real antennas give a bearing.
ANTENNA_ERROR_LENGTH_DEG = 30.0
#: The prior variance of that error's mean, over a stated angle's. It is wide, as only the angles' mean shows it.
MEAN_ERROR_VARIANCE_RATIO = 100


@dataclass(frozen=True)
class AngleFit:
    #: The references, at their fitted angles.
    references: Sequence[Reference]
    #: The effective degrees of freedom that the fit of its angle takes from each reference, from 0 to 1.
    dof_per_angle: float = 0.0
    #: These three remain unknown; see `Uncertainty`.
    common_variance: float = 0.0
    stretch_variance: float = 0.0
    stretch_pivot_u: float = 0.0


def fit_angles(
    references: Sequence[Reference], positions_m: Floats, angle_error_deg: float, fit_positions: bool = False
) -> AngleFit:
    """`angle_error_deg` is the prior's standard deviation. `fit_positions` says that the positions will be fitted."""
    if not angle_error_deg or all(reference.angle_deg is None for reference in references):
        return AngleFit(references)
    if positions_m.ndim == 1:
        return _fit_on_line(references, positions_m, angle_error_deg, fit_positions)
    return _fit_on_plane(references, positions_m, angle_error_deg, fit_positions)


def fit_angle_scatter(references: Sequence[Reference], positions_m: Floats, angle_error_deg: float) -> AngleFit:
    """Correct only the angles' independent errors, since a measured response must keep the antennas' error.

    Gaussian process regression splits the corrections of `fit_angles` into a part that is smooth in angle, which is
    the antennas', and a white part, which comes from placing the references.
    """
    if not angle_error_deg:
        return AngleFit(references)
    stated_deg = _angles_deg(references)
    fitted = fit_angles(references, positions_m, angle_error_deg).references
    corrections_deg = _angles_deg(fitted) - stated_deg
    placing_variance_deg2 = angle_error_deg**2

    # The antennas' phase errors are taken to be as large where they move a bearing as where they leave a residual.
    array = PlaneArray(as_positions(positions_m), references[0].frequency_hz, ALL_ROUND_DEG)
    elements = len(positions_m)
    phase_variance = np.var(phase_residuals_rad(fitted, positions_m)) * elements / max(elements - 2, 1)
    implied_error_deg = np.median([array.errors_deg(phase_variance, angle_deg)[0] for angle_deg in stated_deg])
    antenna_variance_deg2 = max(np.var(corrections_deg) - placing_variance_deg2, implied_error_deg**2)

    smooth_covariance = (
        antenna_variance_deg2 * matern_covariance(stated_deg, stated_deg, ANTENNA_ERROR_LENGTH_DEG)
        + MEAN_ERROR_VARIANCE_RATIO * placing_variance_deg2
    )
    smoother = np.linalg.solve(smooth_covariance + placing_variance_deg2 * np.eye(stated_deg.size), smooth_covariance)
    posterior_variance_deg2 = placing_variance_deg2 * np.trace(smoother) / stated_deg.size
    return AngleFit(
        _corrected(references, corrections_deg - smoother @ corrections_deg),
        common_variance=posterior_variance_deg2 * math.radians(1) ** 2,
    )


def _angles_deg(references: Sequence[Reference]) -> Floats:
    return np.array([reference.angle_deg or 0.0 for reference in references])


def _corrected(references: Sequence[Reference], corrections_deg: Floats) -> list[Reference]:
    corrected = []
    for reference, correction_deg in zip(references, corrections_deg.tolist(), strict=True):
        if reference.angle_deg is None:
            corrected.append(reference)
        else:
            corrected.append(dataclasses.replace(reference, angle_deg=reference.angle_deg + correction_deg))
    return corrected


def _fit_on_plane(
    references: Sequence[Reference], positions_m: Floats, angle_error_deg: float, fit_positions: bool
) -> AngleFit:
    """Gauss-Newton on all angles together, with the channels' phases and any position errors projected out."""
    array = PlaneArray(as_positions(positions_m), references[0].frequency_hz, ALL_ROUND_DEG)
    count = len(references)
    prior_precision = math.radians(angle_error_deg) ** -2
    max_chi2 = chdtri(count, MIN_P_VALUE)
    noise_variance = float(np.mean([reference.phase_variance for reference in references]))
    noise_variance = max(noise_variance, MIN_PHASE_VARIANCE_RAD2)

    corrections_rad = np.zeros(count)
    fitted = references
    phase_variance = noise_variance
    for _ in range(GAUSS_NEWTON_ITERATIONS):
        design = design_matrix(fitted, positions_m, fit_positions)
        projector = _residual_projector(design, phase_variance)
        residuals_rad = phase_residuals_rad(fitted, positions_m) @ projector
        # The derivative of each element's phase by each reference's angle, [elements, references].
        tangents = np.array([(reference.toward[1], -reference.toward[0]) for reference in fitted])
        jacobian = 2 * np.pi * array.xyz[:, :2] @ tangents.T
        hessian = jacobian.T @ jacobian * projector
        gradient = np.sum(jacobian * residuals_rad, axis=0)
        covariance = np.linalg.inv(hessian / phase_variance + prior_precision * np.eye(count))
        step_rad = covariance @ (gradient / phase_variance - prior_precision * corrections_rad)

        dof_per_angle = 1 - prior_precision * np.trace(covariance) / count
        residual_dof = (array.elements - 1) * (count - design.shape[1]) - dof_per_angle * count
        if residual_dof >= 1:
            sum_of_squares = np.sum((residuals_rad - jacobian * step_rad @ projector) ** 2)
            phase_variance = max(sum_of_squares / residual_dof, noise_variance)

        corrections_rad += step_rad
        chi2 = prior_precision * corrections_rad @ corrections_rad
        corrections_rad *= math.sqrt(max_chi2 / max(chi2, max_chi2))
        fitted = _corrected(references, np.degrees(corrections_rad))
    # Errors of single angles average out in a constant for each channel, but fitted positions can follow them.
    common_variance = np.trace(covariance) / count if fit_positions else covariance.mean()
    return AngleFit(fitted, float(dof_per_angle), float(common_variance))


def _residual_projector(design: Floats, phase_variance: float) -> Floats:
    """I − X(XᵀX + Λ)⁻¹Xᵀ, of a ridge regression that leaves the constant free and holds the position errors."""
    ridge = phase_variance / (2 * np.pi * POSITION_PRIOR_WAVELENGTHS) ** 2
    penalty = np.diag([0] + [ridge] * (design.shape[1] - 1))
    return np.asarray(np.eye(len(design)) - design @ np.linalg.solve(design.T @ design + penalty, design.T))


def _fit_on_line(
    references: Sequence[Reference], positions_m: Floats, angle_error_deg: float, fit_stretch: bool
) -> AngleFit:
    """Each reference's apparent offset in u is a constant, plus the stretch times u, plus the error of its angle."""
    array = LineArray(tuple(positions_m), float(np.mean([reference.frequency_hz for reference in references])))
    rad_per_u = np.pi * array.r
    u, cosine, _ = np.array([reference.toward for reference in references]).T
    prior_variances = (math.radians(angle_error_deg) * cosine) ** 2
    noise_variances = np.array([reference.phase_variance for reference in references]) / (rad_per_u @ rad_per_u)
    variances = prior_variances + noise_variances
    phasors = channel_phasors(references, positions_m)
    offsets_u, residuals_rad = _apparent_offsets(phasors, rad_per_u, math.sqrt(prior_variances.max()))

    weights = 1 / variances
    pivot_u = weights @ u / weights.sum()
    offsets_u = offsets_u - weights @ offsets_u / weights.sum()
    stretch, stretch_variance = 0.0, 0.0
    if fit_stretch:
        stretch, stretch_variance = _fit_stretch(offsets_u, u - pivot_u, weights, residuals_rad, rad_per_u)
    errors_u = offsets_u - stretch * (u - pivot_u)

    max_chi2 = chdtri(max(len(u) - 1, 1), MIN_P_VALUE)
    shrinkage = prior_variances / variances * math.sqrt(max_chi2 / max(weights @ errors_u**2, max_chi2))
    fitted = []
    for reference, fitted_u in zip(references, u + shrinkage * errors_u, strict=True):
        if reference.angle_deg is None:
            fitted.append(reference)
        else:
            fitted.append(dataclasses.replace(reference, angle_deg=array.to_angle_deg(fitted_u)))
    return AngleFit(
        fitted,
        dof_per_angle=float(shrinkage.mean()),
        common_variance=float(1 / weights.sum()),
        stretch_variance=stretch_variance,
        stretch_pivot_u=float(pivot_u),
    )


def _apparent_offsets(phasors: Complexes, rad_per_u: Floats, sigma_u: float) -> tuple[Floats, Floats]:
    """How far in u each reference seems from its stated angle, apart from a constant, and the phase residuals then."""
    # On a long array a degree or two wraps the phases, so a grid search comes before the linear fit.
    reach_u = min(SEARCH_SIGMAS * sigma_u, 2.0)
    grid = np.linspace(-1, 1, 2 * math.ceil(2 * reach_u * np.ptp(rad_per_u)) + 1)
    against_first = phasors * phasors[:, :1].conj()
    correlation = np.abs(np.exp(-1j * reach_u * np.outer(grid, rad_per_u)) @ against_first) / rad_per_u.size
    coarse_u = reach_u * grid[(correlation - FAR_LOBE_PENALTY * grid[:, None] ** 2).argmax(axis=0)]

    residuals_rad = fit_rank_one(phasors * np.exp(-1j * np.outer(rad_per_u, coarse_u))).residuals_rad
    fine_u = rad_per_u @ residuals_rad / (rad_per_u @ rad_per_u)
    return coarse_u + fine_u, residuals_rad - np.outer(rad_per_u, fine_u)


def _fit_stretch(
    offsets_u: Floats, u: Floats, weights: Floats, residuals_rad: Floats, rad_per_u: Floats
) -> tuple[float, float]:
    """The array's relative error of scale and its variance. The prior is as wide as the other position errors."""
    variance = 1 / (weights @ u**2)
    measured = weights @ (offsets_u * u) * variance
    other_errors_rad = np.polyfit(u, residuals_rad.T, 1)[0]
    position_variance_rad2 = max(
        np.sum(other_errors_rad**2) / max(rad_per_u.size - 2, 1), (2 * np.pi * MIN_POSITION_SIGMA_WAVELENGTHS) ** 2
    )
    prior_variance = position_variance_rad2 / (rad_per_u @ rad_per_u)
    if measured**2 > CERTAIN_STRETCH_SIGMAS**2 * (variance + prior_variance):
        return float(measured), float(variance)
    shrinkage = prior_variance / (prior_variance + variance)
    return float(shrinkage * measured), float(shrinkage * variance)
