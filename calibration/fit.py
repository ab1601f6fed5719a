"""Fits a calibration to measured references, and refuses references that disagree.

The delays are an inverse-variance weighted mean, and the gains a geometric mean. The phases and any position errors
come from weighted least squares on φ[n, r] = φ[n] + 2π·Δp[n]·k[r], where Δp[n] is element n's position error in
wavelengths and k[r] the unit vector toward reference r.
"""

import dataclasses
import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.common.errors import InputError
from pdpdoa.estimation.arrays.layout import ALL_ROUND_DEG, SPEED_OF_LIGHT_M_S, Positions, as_positions, as_xyz
from pdpdoa.estimation.arrays.plane import PlaneArray

from . import response
from .angles import fit_angle_scatter, fit_angles
from .cabling import MAX_RESIDUAL_DEG, MAX_RESIDUAL_RATIO, Cabling, rms_residual_deg
from .file import Calibration, ReferenceRecord, ResponseRecord, ValidFor
from .outlier import naming_outlier
from .phases import channel_phasors, design_matrix, fit_rank_one
from .reference import Reference

#: To fit positions, the unit vectors toward the references must differ by this much along every axis.
MIN_DIRECTION_SPREAD = 0.3
#: A larger shift is likelier a wrong angle or cable than a misplaced element.
MAX_SHIFT_WAVELENGTHS = 0.25
#: Delays below this are not worth a filter: 1° at the edge of the stream.
NEGLIGIBLE_DELAY_SAMPLES = 0.005
#: References are refused if a channel's delay differs between them by more than this, beyond noise.
MAX_DELAY_SPREAD_SAMPLES = 0.3
#: A delay or a residual within this many standard deviations is put down to noise.
NOISE_SIGMAS = 3
#: A refusal suggests --angle-error-deg if angles this rough would explain it.
ROUGH_ANGLE_DEG = 5.0
#: A fitted error of the whole array's scale gets a note from this size on.
SUSPECT_SCALE_ERROR = 0.01
#: With a measured response, a reference is noted as an outlier only if its residual is over this.
OUTLIER_RESIDUAL_DEG = 25.0
#: Its residual must also be over this many times the median.
OUTLIER_MEDIAN_RATIO = 3.0
ADVICE = "check the stated angles and positions_m, look for echoes, and do not restart the receiver between them"


@dataclass(frozen=True)
class Fit:
    calibration: Calibration
    #: What the user should know about its limits.
    notes: list[str]


@dataclass(frozen=True, eq=False)
class _PhaseFit:
    #: Each channel's constant phase error.
    phasors: Complexes
    #: Each element's position error, which is 0 unless positions are fitted.
    shift_wavelengths: Floats
    #: The coefficients of two polynomials, as in `Uncertainty`.
    variance: tuple[float, float, float]
    forward_variance: tuple[float, float, float]
    #: The rms phase residual of all references, and of each.
    residual_deg: float
    reference_residuals_deg: Floats


def fit(
    references: Sequence[Reference],
    positions_m: Positions,
    channels: Sequence[int],
    fit_positions: bool = False,
    angle_error_deg: float = 0.0,
    fit_response: bool = False,
) -> Fit:
    """`angle_error_deg` is one standard deviation of the error in each stated angle."""
    stated_m = np.array(positions_m)
    valid_for = _common_tuning(references, positions_m, channels)
    delay_samples, delay_variance = _combine_delays(references)
    references = [_at_tuner_frequency(reference, delay_samples) for reference in references]
    # An injected signal misses the antennas and their cables, so sources in the air overrule it.
    used = [reference for reference in references if reference.angle_deg is not None] or references
    with naming_outlier(used, stated_m, angle_error_deg):
        notes = Cabling(stated_m, channels, angle_error_deg, fit_positions, fit_response).check(references, used)
        if fit_positions:
            _check_spread(used, stated_m)
        angles = fit_angles(used, stated_m, angle_error_deg, fit_positions)
        phases = _fit_phases(angles.references, stated_m, fit_positions, angles.dof_per_angle)
        if not fit_response:
            _check_residual(phases, used, stated_m, fit_positions)
        _check_shifts(phases)

    frequency_hz = float(np.mean([reference.frequency_hz for reference in used]))
    levels = np.exp(np.mean([np.log(np.abs(reference.response)) for reference in used], axis=0))
    is_line = stated_m.ndim == 1
    calibration = Calibration(
        created=datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        valid_for=valid_for,
        **_gain_keys(levels * phases.phasors),
        delay_samples=None if delay_samples is None else tuple(delay_samples),
        positions_m=as_positions(stated_m + phases.shift_wavelengths * SPEED_OF_LIGHT_M_S / frequency_hz),
        phase_variance_rad2=phases.variance,
        forward_variance_rad2=phases.forward_variance,
        delay_variance_samples2=delay_variance,
        reference_offset_hz=frequency_hz - valid_for.frequency_hz,
        u_variance=angles.common_variance if is_line else 0.0,
        angle_variance_rad2=0.0 if is_line else angles.common_variance,
        stretch_variance=angles.stretch_variance,
        stretch_pivot_u=angles.stretch_pivot_u,
        residual_deg=phases.residual_deg,
        references=_records(references, used, angles.references, residual_deg=phases.reference_residuals_deg),
    )
    if fit_response:
        calibration = _with_response(calibration, references, used, angle_error_deg)
        notes += _outlier_notes(phases, used)
    return Fit(calibration, notes + _limit_notes(calibration, angle_error_deg))


def _gain_keys(gains: Complexes) -> dict[str, Any]:
    """The file's gains, against their mean, and its phases, against the first channel's."""
    gain_db = 20 * np.log10(np.abs(gains))
    phase_deg = np.angle(gains * gains[0].conj(), deg=True)
    return {"gain_db": tuple((gain_db - gain_db.mean()).tolist()), "phase_deg": tuple(phase_deg.tolist())}


def _with_response(
    plain: Calibration, references: Sequence[Reference], used: Sequence[Reference], angle_error_deg: float
) -> Calibration:
    """Add a measured response, whose gains and errors take the place of the plain fit's."""
    frequency_hz = plain.valid_for.frequency_hz + plain.reference_offset_hz
    array = PlaneArray(plain.positions_m, frequency_hz, ALL_ROUND_DEG).widest()
    angles = fit_angle_scatter(used, np.array(plain.positions_m), angle_error_deg)
    in_the_air = [reference for reference in angles.references if reference.angle_deg is not None]
    fitted = response.fit_response(in_the_air, array)
    records = _records(
        references,
        used,
        angles.references,
        residual_deg=fitted.residual_deg,
        left_out_error_deg=fitted.left_out_error_deg,
        plain_error_deg=fitted.plain_error_deg,
    )
    expected_error_deg = math.hypot(fitted.expected_error_deg, math.degrees(angles.common_variance**0.5))
    update = {
        "phase_variance_rad2": (0.0, 0.0, 0.0),
        "forward_variance_rad2": (0.0, 0.0, 0.0),
        "u_variance": 0.0,
        "stretch_variance": 0.0,
        "angle_variance_rad2": float(angles.common_variance),
        "residual_deg": math.sqrt(np.mean(fitted.residual_deg**2)),
        "references": records,
        "response": ResponseRecord.of(fitted.deviation, expected_error_deg),
    }
    return plain.model_copy(update=_gain_keys(fitted.gains) | update)


def _common_tuning(references: Sequence[Reference], positions_m: Positions, channels: Sequence[int]) -> ValidFor:
    tuning = references[0].tuning
    valid_for = ValidFor(
        positions_m=as_positions(positions_m),
        channels=tuple(channels),
        frequency_hz=tuning.frequency_hz,
        sample_rate_hz=tuning.sample_rate_hz,
        gain_db=tuning.gain_db,
        aligned=tuning.aligned,
    )
    for reference in references[1:]:
        if problem := valid_for.other_tuning(reference.tuning):
            raise InputError(
                f"the references are inconsistent: {references[0].name} was {problem} like {reference.name}"
            )
    return valid_for


def _combine_delays(references: Sequence[Reference]) -> tuple[Floats | None, float]:
    """The channels' delays in samples, or None if no reference is wide enough to show them, and their variance."""
    wideband = [reference for reference in references if reference.delay_samples is not None]
    if not wideband:
        return None, 0.0
    measured = np.array([reference.delay_samples for reference in wideband])  # [references, channels]
    weights = np.array([1 / reference.delay_variance for reference in wideband])
    margins = NOISE_SIGMAS / np.sqrt(weights)[:, None]
    spread_beyond_noise = (measured - margins).max(axis=0) - (measured + margins).min(axis=0)
    if spread_beyond_noise.max() > MAX_DELAY_SPREAD_SAMPLES:
        worst = wideband[np.abs(measured - np.median(measured, axis=0)).max(axis=1).argmax()]
        raise InputError(
            f"the references are inconsistent: their channel delays differ by {np.ptp(measured, axis=0).max():.1f} "
            f"samples, most of all those of {worst.name}; was the receiver restarted between them?"
        )
    delays = weights @ measured / weights.sum()
    variance = float(1 / weights.sum())
    if np.abs(delays).max() < max(NEGLIGIBLE_DELAY_SAMPLES, NOISE_SIGMAS * math.sqrt(variance)):
        return np.zeros_like(delays), variance + float(np.mean(delays**2))
    return delays, variance


def _at_tuner_frequency(reference: Reference, delay_samples: Floats | None) -> Reference:
    """Take out the phase that the delays add away from the tuner's frequency."""
    if delay_samples is None:
        return reference
    offset_cycles = (reference.frequency_hz - reference.tuning.frequency_hz) / reference.tuning.sample_rate_hz
    correction = np.exp(2j * np.pi * offset_cycles * delay_samples)
    return dataclasses.replace(reference, response=reference.response * correction)


def _check_spread(references: Sequence[Reference], stated_m: Floats) -> None:
    """Refuse directions that cannot determine the positions. There must be one angle more than terms, as a check."""
    design = design_matrix(references, stated_m, fit_positions=True)
    toward = design[:, 1:]
    distinct_angles = len(np.unique(toward.round(3), axis=0))
    narrowest_axis = np.linalg.svd(toward - toward.mean(axis=0))[2][-1]
    if distinct_angles <= design.shape[1] or np.ptp(toward @ narrowest_axis) < MIN_DIRECTION_SPREAD:
        angles = "3 or more angles, spread over 20°" if stated_m.ndim == 1 else "4 or more angles, spread over 100°"
        raise InputError(f"--fit-positions needs references at {angles} or more")


def _fit_phases(
    references: Sequence[Reference], stated_m: Floats, fit_positions: bool, dof_per_angle: float
) -> _PhaseFit:
    """Weighted least squares. What the references disagree by, beyond noise, adds to the variance of each."""
    rough_phasors, phases_rad = fit_rank_one(channel_phasors(references, stated_m))
    design = design_matrix(references, stated_m, fit_positions)
    noise_variances = np.array([reference.phase_variance for reference in references])
    dof = (len(stated_m) - 1 - dof_per_angle) * (len(references) - design.shape[1])
    max_variance_by_noise = float(noise_variances.mean()) * (1 + NOISE_SIGMAS / math.sqrt(max(dof, 1)))
    excess_variance = 0.0
    for _ in range(2):  # The second pass weighs by the excess variance that the first has found.
        variances = noise_variances + excess_variance
        covariance = np.linalg.inv(design.T @ (design / variances[:, None]))
        coefficients_rad = phases_rad / variances @ design @ covariance
        residuals_rad = phases_rad - coefficients_rad @ design.T
        residual_variance = float(np.sum(residuals_rad**2)) / max(dof, 1)
        excess_variance = max(residual_variance - max_variance_by_noise, 0.0)
    if dof < 1:
        residual_variance = max(residual_variance, noise_variances.mean())

    # Terms that were not fitted are 0.
    covariance = np.pad(covariance, (0, 3 - len(covariance)))
    shift_xyz_rad = np.zeros((len(stated_m), 3))
    shift_xyz_rad[:, : design.shape[1] - 1] = coefficients_rad[:, 1:]
    shift_rad = shift_xyz_rad[:, : stated_m[0].size].reshape(stated_m.shape)
    return _PhaseFit(
        phasors=rough_phasors * np.exp(1j * coefficients_rad[:, 0]),
        shift_wavelengths=shift_rad / (2 * np.pi),
        variance=(covariance[0, 0] + excess_variance, 2 * covariance[0, 1], covariance[1, 1]),
        forward_variance=(2 * covariance[0, 2], 2 * covariance[1, 2], covariance[2, 2]),
        residual_deg=math.degrees(math.sqrt(residual_variance)),
        reference_residuals_deg=np.degrees(np.sqrt(np.mean(residuals_rad**2, axis=0))),
    )


def _check_residual(phases: _PhaseFit, used: Sequence[Reference], stated_m: Floats, fit_positions: bool) -> None:
    if len(used) < 2 or phases.residual_deg <= MAX_RESIDUAL_DEG:
        return
    with_rough_angles_deg = rms_residual_deg(used, stated_m, ROUGH_ANGLE_DEG)
    if with_rough_angles_deg < min(MAX_RESIDUAL_RATIO * phases.residual_deg, MAX_RESIDUAL_DEG):
        advice = "they would agree if their angles were further off; if they may be, say so with --angle-error-deg"
    elif fit_positions:
        advice = ADVICE
    else:
        advice = f"{ADVICE}; if elements may be misplaced, pass --fit-positions"
    if len(used) == 2:
        blame = f"and only a third can tell whether {used[0].name} or {used[1].name} is to blame"
    else:
        blame = f"most of all {used[int(np.argmax(phases.reference_residuals_deg))].name}"
    raise InputError(
        f"the references are inconsistent: their phases leave a residual of {phases.residual_deg:.0f}°, "
        f"{blame}. Real antennas can do that: take a reference every 10° or 15°, and pass --fit-response. "
        f"Otherwise, {advice}"
    )


def _check_shifts(phases: _PhaseFit) -> None:
    shift = np.linalg.norm(as_xyz(phases.shift_wavelengths), axis=1)
    if shift.max() > MAX_SHIFT_WAVELENGTHS:
        raise InputError(
            f"the references are inconsistent: they would move element {shift.argmax()} by {shift.max():.2f} "
            f"wavelengths; {ADVICE}"
        )


def _records(
    references: Sequence[Reference], used: Sequence[Reference], fitted: Sequence[Reference], **columns: Floats
) -> tuple[ReferenceRecord, ...]:
    """`fitted` is `used` at its fitted angles. `columns` are further keys, with a value for each used reference."""
    results: dict[Reference, dict[str, Any]] = {}
    for index, (stated, corrected) in enumerate(zip(used, fitted, strict=True)):
        results[stated] = {key: float(values[index]) for key, values in columns.items()}
        results[stated]["fitted_angle_deg"] = None if corrected is stated else corrected.angle_deg
    return tuple(
        ReferenceRecord(
            source=reference.label,
            angle_deg=reference.angle_deg,
            snr_db=reference.snr_db,
            **results.get(reference, {"residual_deg": None}),
        )
        for reference in references
    )


def _outlier_notes(phases: _PhaseFit, used: Sequence[Reference]) -> list[str]:
    """A response follows a reference whose angle was mistyped, so only the plain fit shows which it is."""
    median_deg = float(np.median(phases.reference_residuals_deg))
    return [
        f"{reference.label} is {residual_deg:.0f}° rms from a wave from {reference.angle_deg:g}°, where others are "
        f"{median_deg:.0f}° from theirs; check its angle, or leave it out"
        for reference, residual_deg in zip(used, phases.reference_residuals_deg, strict=True)
        if residual_deg > max(OUTLIER_RESIDUAL_DEG, OUTLIER_MEDIAN_RATIO * median_deg)
    ]


def _limit_notes(calibration: Calibration, angle_error_deg: float) -> list[str]:
    notes = []
    stated_m = np.array(calibration.valid_for.positions_m)
    fitted_m = np.array(calibration.positions_m)
    scale_error = np.polyfit(stated_m, fitted_m, 1)[0] - 1 if stated_m.ndim == 1 else 0.0
    if abs(scale_error) > SUSPECT_SCALE_ERROR and not angle_error_deg:
        notes.append(
            f"the array's length has changed by {scale_error:+.1%}, which wrong angles would also do; unless they are "
            "exact, pass --angle-error-deg"
        )
    if calibration.delay_samples is None:
        notes.append("no reference is wide enough to show delays, so sigma_deg grows away from their frequency")
    return notes
