"""Fits a calibration to measured references."""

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
from .angles import fit_angles, fit_scatter
from .cabling import BETTER, WORST_RESIDUAL_DEG, Cabling, disagreement_deg
from .file import Calibration, ReferenceRecord, ResponseRecord, ValidFor
from .odd_one import naming_the_odd_one
from .phases import channel_phasors, position_terms, split_phases
from .reference import Reference

#: To fit positions, the unit vectors toward the references must differ by this much along every axis.
MIN_SPREAD = 0.3
#: A larger shift is likelier a wrong angle or cable than a misplaced element.
LARGEST_SHIFT_WAVELENGTHS = 0.25
#: Delays below this are not worth a filter: 1° at the edge of the stream.
NEGLIGIBLE_DELAY_SAMPLES = 0.005
WORST_DELAY_SPREAD_SAMPLES = 0.3
#: A refusal suggests --angle-error-deg if angles this rough would explain it.
ROUGH_ANGLE_DEG = 5.0
#: A fitted stretch of the whole array gets a note from this size on.
SUSPECT_STRETCH = 0.01
#: A reference gets a note if its residual is over this, and this many times the median.
STRAY_DEG, STRAY_FACTOR = 25.0, 3.0
ADVICE = "check the stated angles and positions_m, look for echoes, and do not restart the receiver between them"


@dataclass(frozen=True)
class Fit:
    calibration: Calibration
    #: What the user should know about its limits.
    notes: list[str]


@dataclass(frozen=True, eq=False)
class _Phases:
    """Each element's phase is a constant, plus what its shift adds if it is misplaced."""

    phasors: Complexes
    shift_wavelengths: Floats
    #: As in `Uncertainty`.
    variance: tuple[float, float, float]
    forward_variance: tuple[float, float, float]
    residual_deg: float
    each_residual_deg: Floats


def fit(
    references: Sequence[Reference],
    positions_m: Positions,
    channels: Sequence[int],
    fit_positions: bool = False,
    angle_error_deg: float = 0.0,
    fit_response: bool = False,
) -> Fit:
    """`angle_error_deg` is one standard deviation of the error in each stated angle."""
    stated_m, valid_for = np.array(positions_m), _common_tuning(references, positions_m, channels)
    delays, delay_variance = _combine_delays(references)
    references = [_at_centre(reference, delays) for reference in references]
    # An injected signal misses the antennas and their cables, so sources in the air overrule it.
    used = [reference for reference in references if reference.angle_deg is not None] or references
    with naming_the_odd_one(used, stated_m, angle_error_deg):
        notes = Cabling(stated_m, channels, angle_error_deg, fit_positions, fit_response).check(references, used)
        if fit_positions:
            _check_spread(used, stated_m)
        angles = fit_angles(used, stated_m, angle_error_deg, fit_positions)
        phases = _fit_phases(angles.references, stated_m, fit_positions, angles.used_freedom)
        if not fit_response:
            _check_agreement(phases, used, stated_m, fit_positions)
        _check_shifts(phases)

    frequency_hz = float(np.mean([reference.frequency_hz for reference in used]))
    levels = np.exp(np.mean([np.log(np.abs(reference.response)) for reference in used], axis=0))
    is_line = stated_m.ndim == 1
    calibration = Calibration(
        created=datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        valid_for=valid_for,
        **_gain_keys(levels * phases.phasors),
        delay_samples=None if delays is None else tuple(delays),
        positions_m=as_positions(stated_m + phases.shift_wavelengths * SPEED_OF_LIGHT_M_S / frequency_hz),
        phase_variance_rad2=phases.variance,
        forward_variance_rad2=phases.forward_variance,
        delay_variance_samples2=delay_variance,
        reference_offset_hz=frequency_hz - valid_for.frequency_hz,
        u_variance=angles.common_variance * is_line,
        angle_variance_rad2=angles.common_variance * (not is_line),
        stretch_variance=angles.stretch_variance,
        stretch_pivot_u=angles.stretch_pivot_u,
        residual_deg=phases.residual_deg,
        references=_records(references, used, angles.references, residual_deg=phases.each_residual_deg),
    )
    if fit_response:
        calibration = _with_response(calibration, references, used, angle_error_deg)
        notes += _strays(phases, used)
    return Fit(calibration, notes + _limits(calibration, angle_error_deg))


def _gain_keys(gains: Complexes) -> dict[str, Any]:
    gain_db = 20 * np.log10(np.abs(gains))
    phase_deg = np.angle(gains * gains[0].conj(), deg=True)
    return {"gain_db": tuple((gain_db - gain_db.mean()).tolist()), "phase_deg": tuple(phase_deg.tolist())}


def _with_response(
    plain: Calibration, references: Sequence[Reference], used: Sequence[Reference], angle_error_deg: float
) -> Calibration:
    """The response has gains and errors of its own, which take the place of the plain fit's."""
    frequency_hz = plain.valid_for.frequency_hz + plain.reference_offset_hz
    array = PlaneArray(plain.positions_m, frequency_hz, ALL_ROUND_DEG).widest()
    angles = fit_scatter(used, np.array(plain.positions_m), angle_error_deg)
    found = response.fit_response([r for r in angles.references if r.angle_deg is not None], array)
    each = {
        "residual_deg": found.residual_deg,
        "left_out_error_deg": found.left_out_deg,
        "plain_error_deg": found.plain_deg,
    }
    update = {
        "phase_variance_rad2": (0.0, 0.0, 0.0),
        "forward_variance_rad2": (0.0, 0.0, 0.0),
        "u_variance": 0.0,
        "stretch_variance": 0.0,
        "angle_variance_rad2": float(angles.common_variance),
        "residual_deg": math.sqrt(np.mean(found.residual_deg**2)),
        "references": _records(references, used, angles.references, **each),
        "response": ResponseRecord.of(
            found.deviation, math.hypot(found.expected_deg, math.degrees(angles.common_variance**0.5))
        ),
    }
    return plain.model_copy(update=_gain_keys(found.gains) | update)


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
    wide = [reference for reference in references if reference.delay_samples is not None]
    if not wide:
        return None, 0.0
    each = np.array([reference.delay_samples for reference in wide])
    weights = np.array([1 / reference.delay_variance for reference in wide])
    delays, variance = weights @ each / weights.sum(), float(1 / weights.sum())
    by_noise = 3 / np.sqrt(weights)[:, None]
    if ((each - by_noise).max(axis=0) - (each + by_noise).min(axis=0)).max() > WORST_DELAY_SPREAD_SAMPLES:
        worst = wide[np.abs(each - np.median(each, axis=0)).max(axis=1).argmax()]
        raise InputError(
            f"the references are inconsistent: their channel delays differ by {np.ptp(each, axis=0).max():.1f} "
            f"samples, most of all those of {worst.name}; was the receiver restarted between them?"
        )
    if np.abs(delays).max() < max(NEGLIGIBLE_DELAY_SAMPLES, 3 * math.sqrt(variance)):
        return np.zeros_like(delays), variance + float(np.mean(delays**2))
    return delays, variance


def _at_centre(reference: Reference, delays: Floats | None) -> Reference:
    """Take out the phase that the delays add away from the tuner's frequency."""
    if delays is None:
        return reference
    turns = (reference.frequency_hz - reference.tuning.frequency_hz) / reference.tuning.sample_rate_hz
    return dataclasses.replace(reference, response=reference.response * np.exp(2j * np.pi * turns * delays))


def _check_spread(references: Sequence[Reference], stated_m: Floats) -> None:
    """There must be one angle more than terms, as a check."""
    toward = position_terms(references, stated_m, True)[:, 1:]
    narrowest = np.linalg.svd(toward - toward.mean(axis=0))[2][-1]
    if len(np.unique(toward.round(3), axis=0)) < toward.shape[1] + 2 or np.ptp(toward @ narrowest) < MIN_SPREAD:
        angles = "3 or more angles, spread over 20°" if stated_m.ndim == 1 else "4 or more angles, spread over 100°"
        raise InputError(f"--fit-positions needs references at {angles} or more")


def _fit_phases(references: Sequence[Reference], stated_m: Floats, fit_positions: bool, used_freedom: float) -> _Phases:
    """Weighted least squares. What the references disagree by, beyond noise, adds to the variance of each."""
    typical, departures = split_phases(channel_phasors(references, stated_m))
    design = position_terms(references, stated_m, fit_positions)
    by_noise = np.array([reference.phase_variance for reference in references])
    freedom = (len(stated_m) - 1 - used_freedom) * (len(references) - design.shape[1])
    extra = 0.0
    for _ in range(2):  # The second pass weighs by the disagreement that the first has found.
        covariance = np.linalg.inv(design.T @ (design / (by_noise + extra)[:, None]))
        terms = departures / (by_noise + extra) @ design @ covariance
        left = departures - terms @ design.T
        spread = float(np.sum(left**2)) / max(freedom, 1)
        extra = max(spread - float(by_noise.mean()) * (1 + 3 / math.sqrt(max(freedom, 1))), 0.0)
    covariance = np.pad(covariance, (0, 3 - len(covariance)))
    shift_rad = np.pad(terms[:, 1:], ((0, 0), (0, 4 - terms.shape[1])))[:, : stated_m[0].size].reshape(stated_m.shape)
    return _Phases(
        phasors=typical * np.exp(1j * terms[:, 0]),
        shift_wavelengths=shift_rad / (2 * np.pi),
        variance=(covariance[0, 0] + extra, 2 * covariance[0, 1], covariance[1, 1]),
        forward_variance=(2 * covariance[0, 2], 2 * covariance[1, 2], covariance[2, 2]),
        residual_deg=math.degrees(math.sqrt(spread if freedom >= 1 else max(spread, by_noise.mean()))),
        each_residual_deg=np.degrees(np.sqrt(np.mean(left**2, axis=0))),
    )


def _check_agreement(phases: _Phases, used: Sequence[Reference], stated_m: Floats, fit_positions: bool) -> None:
    if len(used) < 2 or phases.residual_deg <= WORST_RESIDUAL_DEG:
        return
    advice = ADVICE + "; if elements may be misplaced, pass --fit-positions" * (not fit_positions)
    if disagreement_deg(used, stated_m, ROUGH_ANGLE_DEG) < min(BETTER * phases.residual_deg, WORST_RESIDUAL_DEG):
        advice = "they would agree if their angles were further off; if they may be, say so with --angle-error-deg"
    worst = f"most of all {used[int(np.argmax(phases.each_residual_deg))].name}"
    if len(used) == 2:
        worst = f"and only a third can tell whether {used[0].name} or {used[1].name} is to blame"
    raise InputError(
        f"the references are inconsistent: their phases leave a residual of {phases.residual_deg:.0f}°, "
        f"{worst}. Real antennas can do that: take a reference every 10° or 15°, and pass --fit-response. "
        f"Otherwise, {advice}"
    )


def _strays(phases: _Phases, used: Sequence[Reference]) -> list[str]:
    """A response bends to a reference whose angle was mistyped, so only the plain fit shows which it is."""
    usual_deg = float(np.median(phases.each_residual_deg))
    return [
        f"{reference.label} is {own_deg:.0f}° rms from a wave from {reference.angle_deg:g}°, where others are "
        f"{usual_deg:.0f}° from theirs; check its angle, or leave it out"
        for reference, own_deg in zip(used, phases.each_residual_deg, strict=True)
        if own_deg > max(STRAY_DEG, STRAY_FACTOR * usual_deg)
    ]


def _check_shifts(phases: _Phases) -> None:
    shift = np.linalg.norm(as_xyz(phases.shift_wavelengths), axis=1)
    if shift.max() > LARGEST_SHIFT_WAVELENGTHS:
        raise InputError(
            f"the references are inconsistent: they would move element {shift.argmax()} by {shift.max():.2f} "
            f"wavelengths; {ADVICE}"
        )


def _records(
    references: Sequence[Reference], used: Sequence[Reference], fitted: Sequence[Reference], **each: Floats
) -> tuple[ReferenceRecord, ...]:
    """`each` holds further keys, with a value for each used reference."""
    found: dict[Reference, dict[str, Any]] = {
        stated: {key: float(values[index]) for key, values in each.items()}
        | {"fitted_angle_deg": None if moved is stated else moved.angle_deg}
        for index, (stated, moved) in enumerate(zip(used, fitted, strict=True))
    }
    return tuple(
        ReferenceRecord(source=r.label, angle_deg=r.angle_deg, snr_db=r.snr_db, **found.get(r, {"residual_deg": None}))
        for r in references
    )


def _limits(calibration: Calibration, angle_error_deg: float) -> list[str]:
    notes = []
    stated_m, fitted_m = np.array(calibration.valid_for.positions_m), np.array(calibration.positions_m)
    stretch = np.polyfit(stated_m, fitted_m, 1)[0] - 1 if stated_m.ndim == 1 else 0.0
    if abs(stretch) > SUSPECT_STRETCH and not angle_error_deg:
        notes.append(
            f"the array's length has changed by {stretch:+.1%}, which wrong angles would also do; unless they are "
            "exact, pass --angle-error-deg"
        )
    if calibration.delay_samples is None:
        notes.append("no reference is wide enough to show delays, so sigma_deg grows away from their frequency")
    return notes
