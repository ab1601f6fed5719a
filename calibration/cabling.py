"""Detects mistakes of cabling, sign and mounting by comparing hypotheses.

Each mistake implies another layout of the channels. The references are fitted to every such layout, and a mistake is
named if its rms phase residual is both small and far below that of the stated layout.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdpdoa.common.array_types import Floats
from pdpdoa.common.errors import InputError

from .angles import ANTENNA_ERROR_LENGTH_DEG, fit_angles
from .mistakes import COUPLED_APERTURE_WAVELENGTHS, Mistake, aperture_wavelengths, gross_mistakes, simple_mistakes
from .phases import phase_residuals_rad
from .reference import Reference

#: A hypothesis explains a residual only if it leaves under this share of it.
MAX_RESIDUAL_RATIO = 0.45
#: A mistake is named only if it leaves a residual under this.
PLAUSIBLE_RESIDUAL_DEG = 15.0
#: Real antennas hide a mistake behind their residual, but seldom mimic one on all sides. So beyond this many degrees
#: of freedom, the two limits above widen with the square root of their number.
LENIENCE_FROM_DOF = 16
#: They widen by this factor at most.
MAX_LENIENCE = 1.65
#: Only strong coupling leaves a larger residual, so any size of array and any order of cables is then tried.
GROSS_RESIDUAL_DEG = 30.0
#: That search needs this many angles, since fewer would fit one of its layouts by chance.
MIN_GROSS_ANGLES = 6
#: Antennas do not change the phases by more than this many times what the wave's direction does.
MAX_PHASE_CHANGE_RATIO = 3.0
#: Residuals this small need no explanation.
HARMLESS_RESIDUAL_DEG = 3.0
#: Hypotheses whose residuals are within this factor cannot be told apart.
TIE_RATIO = 1.2
#: Nor can those whose residuals are within this difference.
TIE_DEG = 1.0
#: A message names at most this many tied mistakes.
MAX_NAMED_MISTAKES = 3
#: A mistake that fits this closely is no coincidence.
CERTAIN_RESIDUAL_DEG = 4.0
#: References with a larger residual would give bearings that are flagged `poor_fit`.
MAX_RESIDUAL_DEG = 10.0
#: Every mistake is tried on at most this many references. A few from all angles show one as well as hundreds do.
MAX_REFERENCES = 24


def rms_residual_deg(references: Sequence[Reference], positions_m: Floats, angle_error_deg: float) -> float:
    """The rms by which the references' phases disagree, once their angles are fitted within their error."""
    fitted = fit_angles(references, positions_m, angle_error_deg).references
    dof = (len(positions_m) - 1) * (len(references) - 1)
    return float(np.degrees(np.sqrt(np.sum(phase_residuals_rad(fitted, positions_m) ** 2) / dof)))


class _ScoredMistake(NamedTuple):
    residual_deg: float
    mistake: Mistake


@dataclass(frozen=True)
class _Finding:
    message: str
    #: True if a calibration is still worth having.
    is_tolerable: bool


class _Hypotheses:
    """The residuals of two or more references, with the stated layout and with each mistake."""

    def __init__(self, cabling: "Cabling", references: Sequence[Reference]) -> None:
        self._cabling = cabling
        self.references = _subsample(references)
        self.as_stated_deg = self._residual_deg(cabling.positions_m)

    @cached_property
    def simple(self) -> list[_ScoredMistake]:
        return self._score(simple_mistakes(self._cabling.positions_m, self._cabling.channels, self.references))

    def gross(self) -> list[_ScoredMistake]:
        return self._score(gross_mistakes(self._cabling.positions_m, self._cabling.channels, self.references))

    def undetectable_mistake(self) -> Mistake | None:
        """A mistake that these angles cannot rule out, since they would fit it as well."""
        for residual_deg, mistake in self.simple:
            if residual_deg < self.as_stated_deg + TIE_DEG and not mistake.is_slight:
                return mistake
        return None

    def _score(self, mistakes: Iterable[Mistake]) -> list[_ScoredMistake]:
        return [_ScoredMistake(self._residual_deg(mistake.positions_m), mistake) for mistake in mistakes]

    def _residual_deg(self, positions_m: Floats) -> float:
        return rms_residual_deg(self.references, positions_m, self._cabling.angle_error_deg)


@dataclass(frozen=True, eq=False)
class Cabling:
    """The array as the user has stated it."""

    positions_m: Floats
    channels: Sequence[int]
    angle_error_deg: float
    #: Either fit absorbs a slight rotation of the array.
    fits_positions: bool = False
    fits_response: bool = False

    def check(self, references: Sequence[Reference], used: Sequence[Reference]) -> list[str]:
        """Refuse a mistake that the references prove. Returns notes on what they only hint at, or cannot show.

        `used` are those that give the phases. Any others are injected.
        """
        of_used = _Hypotheses(self, used) if len(used) > 1 else None
        with_injected = _Hypotheses(self, references) if len(references) > len(used) else None
        finding = self._find_mistake(of_used, lenience=self._lenience(used)) if of_used else None
        if with_injected and not finding:
            # An injected signal misses the antennas, whose phases could resemble a mistake by chance.
            finding = self._find_mistake(with_injected, CERTAIN_RESIDUAL_DEG)
        if finding and not finding.is_tolerable:
            raise InputError(f"the references are inconsistent: {finding.message}")

        notes = [finding.message] if finding else []
        if of_used and self.fits_response:
            notes += self._check_phase_change(of_used)
        if notes:
            return notes
        if of_used and _count_angles(used) > 1:
            if mistake := of_used.undetectable_mistake():
                return [f"add a reference at another angle: these would fit as well if {mistake.description}"]
            return []
        return self._single_angle_notes(used[0], with_injected)

    def _single_angle_notes(self, reference: Reference, with_injected: _Hypotheses | None) -> list[str]:
        """One angle can only be compared with an injected signal, or else with the assumption of equal cables."""
        notes = ["it takes references at two angles to check the order of the cables and the sign of the angles"]
        equal_cables = dataclasses.replace(reference.in_phase(), angle_deg=None)
        if finding := self._find_mistake(with_injected or _Hypotheses(self, [reference, equal_cables])):
            notes.append(f"beware, unless the cables' own lengths explain it: {finding.message}")
        return notes

    def _lenience(self, references: Sequence[Reference]) -> float:
        """The factor that widens the limits. References within one correlation length count as one."""
        sectors = {(reference.angle_deg or 0.0) // ANTENNA_ERROR_LENGTH_DEG for reference in references}
        dof = (len(self.positions_m) - 1) * (len(sectors) - 1)
        return min(max(math.sqrt(dof / LENIENCE_FROM_DOF), 1.0), MAX_LENIENCE)

    def _find_mistake(
        self, hypotheses: _Hypotheses, max_residual_deg: float = PLAUSIBLE_RESIDUAL_DEG, lenience: float = 1.0
    ) -> _Finding | None:
        """The mistake that would make two or more references agree, if they do not as they are."""
        as_stated_deg = hypotheses.as_stated_deg
        if as_stated_deg < HARMLESS_RESIDUAL_DEG:
            return None
        candidates = self._candidates(hypotheses)
        best_deg = min(candidate.residual_deg for candidate in candidates)
        if best_deg > lenience * min(MAX_RESIDUAL_RATIO * as_stated_deg, max_residual_deg):
            return None
        tied = [mistake for residual_deg, mistake in candidates if residual_deg < TIE_RATIO * best_deg + TIE_DEG]
        if any(mistake.is_slight for mistake in tied):
            tied = [mistake for mistake in tied if mistake.is_slight]

        causes = ", or if ".join(mistake.description for mistake in tied[:MAX_NAMED_MISTAKES])
        message = f"the phases disagree by {as_stated_deg:.0f}°, and would agree to {best_deg:.1f}° if {causes}"
        if len(tied) > 1:
            message += "; a reference at another angle would tell which"
        # Where a rotation is not all that spoils the fit, the fit's refusal has the better advice.
        is_absorbed = self.fits_positions or self.fits_response
        alone_spoils_fit = best_deg <= MAX_RESIDUAL_DEG < as_stated_deg and not is_absorbed
        return _Finding(message, is_tolerable=tied[0].is_slight and not alone_spoils_fit)

    def _candidates(self, hypotheses: _Hypotheses) -> list[_ScoredMistake]:
        """The simple mistakes, and for a gross residual the gross mistakes that clearly fit better than those."""
        simple = hypotheses.simple
        has_enough_angles = _count_angles(hypotheses.references) >= MIN_GROSS_ANGLES
        if hypotheses.as_stated_deg > GROSS_RESIDUAL_DEG and has_enough_angles and not self.fits_positions:
            limit_deg = min(candidate.residual_deg for candidate in simple) / TIE_RATIO
            return simple + [candidate for candidate in hypotheses.gross() if candidate.residual_deg < limit_deg]
        return simple

    def _check_phase_change(self, hypotheses: _Hypotheses) -> list[str]:
        """A response follows any phases that change smoothly, so refuse those that no antennas would give."""
        as_stated_deg = hypotheses.as_stated_deg
        if as_stated_deg < GROSS_RESIDUAL_DEG:
            return []
        # With equal phases in every channel, the residual is the change that the directions alone make.
        in_phase = [reference.in_phase() for reference in hypotheses.references]
        scale = max(COUPLED_APERTURE_WAVELENGTHS / aperture_wavelengths(self.positions_m, in_phase), 1)
        allowed_deg = rms_residual_deg(in_phase, scale * self.positions_m, 0)
        if as_stated_deg > MAX_PHASE_CHANGE_RATIO * allowed_deg:
            raise InputError(
                f"the references are inconsistent: their angles allow the phases to change by {allowed_deg:.0f}°, "
                f"and they change by {as_stated_deg:.0f}°; check that angles are in degrees and positions in metres, "
                "and do not restart the receiver between them"
            )
        return [
            f"the phases are {as_stated_deg:.0f}° rms from those of ideal antennas at the stated places, so trust "
            "no bearing outside the sweep; unless the antennas couple strongly, check the size, cables and angles"
        ]


def _count_angles(references: Sequence[Reference]) -> int:
    return len({reference.angle_deg for reference in references})


def _subsample(references: Sequence[Reference]) -> list[Reference]:
    """At most `MAX_REFERENCES`, taken evenly in the order of angle."""
    if len(references) <= MAX_REFERENCES:
        return list(references)
    by_angle = sorted(references, key=lambda reference: reference.angle_deg or 0.0)
    return [by_angle[index] for index in np.linspace(0, len(by_angle) - 1, MAX_REFERENCES).round().astype(int)]
