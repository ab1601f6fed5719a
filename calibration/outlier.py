"""When references disagree, finds a single outlier among them by leaving each out in turn."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from pdpdoa.common.array_types import Floats
from pdpdoa.common.errors import InputError

from .cabling import MAX_RESIDUAL_DEG, MAX_RESIDUAL_RATIO, rms_residual_deg
from .reference import Reference

#: Of two references that disagree, either may be the outlier.
MIN_REFERENCES = 3
#: The search costs the square of their number. Among more, the fit's residuals show the outlier.
MAX_REFERENCES = 40
#: Another angle is suggested for the outlier only if it brings the residual under this.
MAX_CORRECTED_RESIDUAL_DEG = MAX_RESIDUAL_DEG / 2
#: That residual must also be under this many times the others', plus the margin below.
CORRECTED_RESIDUAL_RATIO = 2
#: The margin lets an angle be suggested when the others agree almost exactly.
CORRECTED_RESIDUAL_MARGIN_DEG = 2


@contextlib.contextmanager
def naming_outlier(references: Sequence[Reference], positions_m: Floats, angle_error_deg: float) -> Iterator[None]:
    """If the block refuses the references, and one of them is to blame, add its name to the error."""
    try:
        yield
    except InputError as error:
        description = _describe_outlier(references, positions_m, angle_error_deg)
        raise InputError(f"{description}. With it, {error}" if description else str(error)) from None


def _describe_outlier(references: Sequence[Reference], positions_m: Floats, angle_error_deg: float) -> str | None:
    if not MIN_REFERENCES <= len(references) <= MAX_REFERENCES:
        return None
    without_deg = [rms_residual_deg(_without(references, each), positions_m, angle_error_deg) for each in references]
    best, second_best = np.argsort(without_deg)[:2]
    others_deg = without_deg[best]
    if others_deg > min(MAX_RESIDUAL_DEG, MAX_RESIDUAL_RATIO * without_deg[second_best]):
        return None

    outlier = references[best]
    advice = "check its angle, and that nothing was moved or restarted before it"
    if outlier.angle_deg is not None:
        angle_deg, corrected_deg = _best_angle(outlier, _without(references, outlier), positions_m)
        like_others_deg = CORRECTED_RESIDUAL_RATIO * others_deg + CORRECTED_RESIDUAL_MARGIN_DEG
        if corrected_deg < min(MAX_CORRECTED_RESIDUAL_DEG, like_others_deg):
            advice = f"it would fit at {angle_deg:g}°, so check its angle"
    return f"{outlier.name} disagrees with the others, which agree to {others_deg:.1f}°; {advice}"


def _without(references: Sequence[Reference], left_out: Reference) -> list[Reference]:
    return [reference for reference in references if reference is not left_out]


def _best_angle(outlier: Reference, others: Sequence[Reference], positions_m: Floats) -> tuple[float, float]:
    """The whole degree at which the outlier agrees best with the others, and the residual in degrees then."""
    angles_deg = np.arange(-90.0, 91) if positions_m.ndim == 1 else np.arange(-180.0, 180)
    trials = (dataclasses.replace(outlier, angle_deg=angle_deg) for angle_deg in angles_deg)
    residuals_deg = [rms_residual_deg([*others, trial], positions_m, 0.0) for trial in trials]
    return float(angles_deg[np.argmin(residuals_deg)]), min(residuals_deg)
