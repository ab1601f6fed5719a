"""When references disagree, finds the one that is to blame."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from pdpdoa.common.array_types import Floats
from pdpdoa.common.errors import InputError

from .cabling import BETTER, WORST_RESIDUAL_DEG, disagreement_deg
from .reference import Reference

#: Each is left out in turn, which costs the square of their number. Among more, the fit's own residuals show it.
MOST_REFERENCES = 40


@contextlib.contextmanager
def naming_the_odd_one(references: Sequence[Reference], positions_m: Floats, angle_error_deg: float) -> Iterator[None]:
    """Adds it to a refusal."""
    try:
        yield
    except InputError as error:
        words = _odd_one(list(references), positions_m, angle_error_deg)
        raise InputError(f"{words}. With it, {error}" if words else str(error)) from None


def _odd_one(references: list[Reference], positions_m: Floats, angle_error_deg: float) -> str | None:
    if not 3 <= len(references) <= MOST_REFERENCES:
        return None
    rests = [[other for other in references if other is not own] for own in references]
    left_deg = [disagreement_deg(rest, positions_m, angle_error_deg) for rest in rests]
    best, second = np.argsort(left_deg)[:2]
    if left_deg[best] > min(WORST_RESIDUAL_DEG, BETTER * left_deg[second]):
        return None
    odd, advice = references[best], "check its angle, and that nothing was moved or restarted before it"
    if odd.angle_deg is not None:
        angles_deg = np.arange(-90.0, 91) if positions_m.ndim == 1 else np.arange(-180.0, 180)
        moved = (dataclasses.replace(odd, angle_deg=angle_deg) for angle_deg in angles_deg)
        each_deg = [disagreement_deg([*rests[best], own], positions_m, 0.0) for own in moved]
        if min(each_deg) < min(WORST_RESIDUAL_DEG / 2, 2 * left_deg[best] + 2):
            advice = f"it would fit at {angles_deg[np.argmin(each_deg)]:g}°, so check its angle"
    return f"{odd.name} disagrees with the others, which agree to {left_deg[best]:.1f}°; {advice}"
