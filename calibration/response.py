"""Measures the array manifold: how real antennas' response deviates from the ideal, against angle.

A Gaussian process interpolates between the references, and leave-one-out cross-validation measures its error. That
error has two parts: one along the derivative of the steering vector, which moves the bearing, and a misfit across it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats, Integers
from pdpdoa.common.errors import InputError
from pdpdoa.estimation.arrays.ideal import MAX_PLANE_WAVELENGTHS
from pdpdoa.estimation.arrays.layout import wrapped_deg
from pdpdoa.estimation.arrays.measured import CORRELATION_ANGLE_DEG, Deviation, MeasuredArray, deviation_variance
from pdpdoa.estimation.arrays.plane import PlaneArray

from .gaussian_process import DeviationProcess, fit_process
from .phases import channel_responses
from .reference import Reference

#: A response is refused with fewer distinct angles.
MIN_ANGLES = 3
#: References nearer than this are averaged, since one that is left out must not leave its twin in.
SAME_ANGLE_DEG = 0.25
#: Of more angles than this, the nearest are averaged too, since the fit costs the cube of their number.
MAX_ANGLES = 180
#: The width within which angles are averaged grows by this factor until few enough remain.
GROUP_WIDTH_GROWTH = 1.2
#: The spline has at least this many knots in each correlation length of the deviation.
KNOTS_PER_CORRELATION_LENGTH = 4
#: Their step is at most this over the aperture in wavelengths, since a wider array's coupling changes faster.
KNOT_STEP_DEG_WAVELENGTHS = 4
#: The finest step of the knots, whatever those two ask for.
MIN_KNOT_STEP_DEG = 0.25
#: The coarsest step of the knots, likewise.
MAX_KNOT_STEP_DEG = 2.0
#: Far from every reference, the variance grows by this many times that of the deviation itself.
MAX_EXTRAPOLATION_RATIO = 2
#: The stored variances are capped at this.
MAX_VARIANCE_RAD2 = 1.0
#: A gap of this many times the median is the side that the references do not cover.
UNCOVERED_GAP_RATIO = 2.5
#: The expected error is sampled at these shares of each gap.
GAP_SAMPLE_SHARES = (0.25, 0.5, 0.75)
#: A response whose leave-one-out residual is larger, in rms of phase, says nothing between the references.
MAX_RESIDUAL_DEG = 25.0


@dataclass(frozen=True, eq=False)
class ResponseFit:
    #: The constant part of each element's response.
    gains: Complexes
    deviation: Deviation
    #: The error of each reference's bearing, when its angle was left out.
    left_out_error_deg: Floats
    #: The rms of each reference's misfit then.
    residual_deg: Floats
    #: The error of each reference's bearing with the constant part alone.
    plain_error_deg: Floats
    #: The rms error of bearings between the first reference and the last.
    expected_error_deg: float


class _PredictionErrors(NamedTuple):
    """How each reference differs from its prediction. Variances are in rad² for each element."""

    bearing_deg: Floats
    #: Along the derivative of the steering vector.
    tangent_variance: Floats
    misfit_variance: Floats


def fit_response(references: Sequence[Reference], array: PlaneArray) -> ResponseFit:
    if array.aperture_wavelengths > MAX_PLANE_WAVELENGTHS:
        raise InputError(f"--fit-response serves arrays of up to {MAX_PLANE_WAVELENGTHS} wavelengths")
    stated_deg = np.array([reference.angle_deg for reference in references], float)
    groups = _group_angles(stated_deg)
    group_count = groups.max() + 1
    if group_count < MIN_ANGLES:
        raise InputError(
            f"--fit-response needs references at {MIN_ANGLES} or more angles; one every 10° or 15° is best"
        )
    gains, deviations = _split_constant(channel_responses(references, np.array(array.positions_m)))
    membership = groups[:, None] == np.arange(group_count)
    averaging = membership / membership.sum(axis=0)
    angle_deg = np.angle(np.exp(1j * np.radians(stated_deg)) @ averaging, deg=True)
    measured = deviations @ averaging

    process = fit_process(array, angle_deg, measured)
    knots_deg = _knots_deg(process, array)
    at_knots = process.predict(knots_deg)
    values = _with_unit_power(at_knots.deviations)
    model = MeasuredArray.of(array, Deviation(knots_deg, values, np.zeros((2, knots_deg.size)), array.frequency_hz))

    # The process gives the errors' shape against angle, and cross-validation gives their size.
    left_out = process.leave_one_out()
    errors = _prediction_errors(model, angle_deg, measured, left_out.deviations)
    variances = np.outer(_variance_scales(errors, left_out.variances), at_knots.variances)
    variances = np.minimum(variances + _extrapolation_variance(knots_deg, angle_deg, measured), MAX_VARIANCE_RAD2)
    residual_deg = np.degrees(np.sqrt(errors.misfit_variance))
    _check_residual(residual_deg, angle_deg)
    return ResponseFit(
        gains=gains,
        deviation=Deviation(knots_deg, values, variances, array.frequency_hz),
        left_out_error_deg=errors.bearing_deg[groups],
        residual_deg=residual_deg[groups],
        plain_error_deg=_prediction_errors(array, angle_deg, measured, np.ones_like(measured)).bearing_deg[groups],
        expected_error_deg=_expected_error_deg(model, angle_deg, tangent_variance=variances[1]),
    )


def _group_angles(angle_deg: Floats) -> Integers:
    """Number the distinct angles from 0, and return each reference's number."""
    order = np.argsort(wrapped_deg(angle_deg))
    sorted_deg = wrapped_deg(angle_deg)[order]
    groups = np.zeros(angle_deg.size, np.int64)
    width_deg = SAME_ANGLE_DEG
    while True:
        group = 0
        group_start_deg = sorted_deg[0]
        for index, reference_deg in zip(order, sorted_deg, strict=True):
            if reference_deg - group_start_deg > width_deg:
                group += 1
                group_start_deg = reference_deg
            wraps_to_first = reference_deg - 360 >= sorted_deg[0] - width_deg
            groups[index] = 0 if wraps_to_first else group
        if groups.max() < MAX_ANGLES:
            return np.unique(groups, return_inverse=True)[1]
        width_deg *= GROUP_WIDTH_GROWTH


def _split_constant(responses: Complexes) -> tuple[Complexes, Complexes]:
    """Each element's typical gain, and the deviations from it, [elements, references], with a mean power of 1."""
    responses = responses / np.linalg.norm(responses, axis=0)
    levels = np.sqrt(np.mean(np.abs(responses) ** 2, axis=1))
    left_vectors = np.linalg.svd(responses / levels[:, None], full_matrices=False)[0]
    gains = levels * np.exp(1j * np.angle(left_vectors[:, 0]))
    deviations = responses / gains[:, None]
    # The phase is taken against all elements together, since any one of them may be in a null.
    deviations *= np.exp(-1j * np.angle(deviations.sum(axis=0)))
    return gains, _with_unit_power(deviations)


def _with_unit_power(deviations: Complexes) -> Complexes:
    return np.asarray(deviations / np.sqrt(np.mean(np.abs(deviations) ** 2, axis=0)))


def _knots_deg(process: DeviationProcess, array: PlaneArray) -> Floats:
    """Angles all round, close enough for a spline to follow the deviation."""
    step_deg = min(
        process.correlation_length_deg / KNOTS_PER_CORRELATION_LENGTH,
        KNOT_STEP_DEG_WAVELENGTHS / array.aperture_wavelengths,
    )
    step_deg = float(np.clip(step_deg, MIN_KNOT_STEP_DEG, MAX_KNOT_STEP_DEG))
    return np.linspace(-180, 180, math.ceil(360 / step_deg) + 1)


def _prediction_errors(
    model: PlaneArray, angle_deg: Floats, measured: Complexes, predicted: Complexes
) -> _PredictionErrors:
    n = model.elements
    misfit_dof = 2 * n - 3  # Of 2n real values, one each goes to the level, the phase and the bearing.
    errors = _PredictionErrors(*np.empty((3, angle_deg.size)))
    for index, reference_deg in enumerate(angle_deg):
        actual = measured[:, index] * math.sqrt(n) / np.linalg.norm(measured[:, index])
        expected = predicted[:, index] * math.sqrt(n) / np.linalg.norm(predicted[:, index])
        direction = model.direction(reference_deg)
        tangent = _orthogonal_part(1j * model.phase_jacobian(direction)[:, 0] * expected, expected)
        residual = _orthogonal_part(actual * np.exp(-1j * np.angle(np.vdot(expected, actual))), expected)
        tangent_norm = max(float(np.linalg.norm(tangent)), 1e-9)
        along_tangent = np.vdot(tangent, residual).real / tangent_norm
        # `sigmas_deg` converts a distance of two standard deviations, so it is given half of the error.
        half_error = along_tangent / tangent_norm / 2
        error_deg = 2 * model.sigmas_deg(direction, np.array([half_error**2]))[0]
        errors.bearing_deg[index] = math.copysign(error_deg, along_tangent)
        errors.tangent_variance[index] = along_tangent**2
        errors.misfit_variance[index] = max(np.vdot(residual, residual).real - along_tangent**2, 0) / misfit_dof
    return errors


def _orthogonal_part(vector: Complexes, axis: Complexes) -> Complexes:
    """`axis` has a mean power of 1."""
    return np.asarray(vector - axis * np.vdot(axis, vector) / axis.size)


def _variance_scales(errors: _PredictionErrors, predicted_variances: Floats) -> Floats:
    """The factors from the process's variance to the misfit's and to the tangent's, in that order."""
    misfit_scale = float(np.mean(errors.misfit_variance / predicted_variances))
    tangent_scale = float(np.mean(errors.tangent_variance / predicted_variances))
    # A few references may have small bearing errors by luck, so their misfit counts as one reference more.
    tangent_scale += max(misfit_scale - tangent_scale, 0) / (predicted_variances.size + 1)
    return np.array([misfit_scale, tangent_scale])


def _sorted_with_gaps_deg(angle_deg: Floats) -> tuple[Floats, Floats]:
    """The references' angles in clockwise order, and the gap after each."""
    sorted_deg = np.sort(angle_deg)
    return sorted_deg, np.diff(sorted_deg, append=sorted_deg[0] + 360)


def _extrapolation_variance(knots_deg: Floats, angle_deg: Floats, measured: Complexes) -> Floats:
    """What each knot adds for being further from a reference than half the usual gap."""
    nearest_deg = np.abs(wrapped_deg(knots_deg[:, None] - angle_deg)).min(axis=1)
    _, gaps_deg = _sorted_with_gaps_deg(angle_deg)
    beyond_deg = np.maximum(nearest_deg - np.median(gaps_deg) / 2, 0)
    return np.asarray(
        deviation_variance(measured) * np.minimum((beyond_deg / CORRELATION_ANGLE_DEG) ** 2, MAX_EXTRAPOLATION_RATIO)
    )


def _expected_error_deg(model: MeasuredArray, angle_deg: Floats, tangent_variance: Floats) -> float:
    """The rms over the gaps between the references, except the side that they do not cover."""
    sorted_deg, gaps_deg = _sorted_with_gaps_deg(angle_deg)
    covered = np.ones(sorted_deg.size, bool)
    covered[gaps_deg.argmax()] = not model.is_line and gaps_deg.max() < UNCOVERED_GAP_RATIO * np.median(gaps_deg)
    trials_deg = wrapped_deg(sorted_deg[covered, None] + np.outer(gaps_deg[covered], GAP_SAMPLE_SHARES)).ravel()
    variances = np.interp(trials_deg, model.deviation.angle_deg, tangent_variance)
    errors_deg = [
        model.errors_deg(variance, trial_deg)[0] for trial_deg, variance in zip(trials_deg, variances, strict=True)
    ]
    weights = np.repeat(gaps_deg[covered], len(GAP_SAMPLE_SHARES))
    return math.sqrt(np.average(np.square(errors_deg), weights=weights))


def _check_residual(residual_deg: Floats, angle_deg: Floats) -> None:
    rms_deg = math.sqrt(np.mean(residual_deg**2))
    if rms_deg > MAX_RESIDUAL_DEG:
        raise InputError(
            f"the references are inconsistent: each differs by {rms_deg:.0f}° rms from what the others predict, "
            f"most of all that at {angle_deg[residual_deg.argmax()]:.4g}°; check the angles and positions_m, set the "
            "references closer together, look for echoes, and do not restart the receiver between them"
        )
