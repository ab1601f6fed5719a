"""The calibration in force, and whether it still holds."""

import logging
import math

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats, Samples
from pdpdoa.drivers.source import Tuning
from pdpdoa.dsp.bands.passband import Passband
from pdpdoa.estimation.arrays.layout import Positions
from pdpdoa.estimation.arrays.measured import Deviation, MeasuredArray
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.uncertainty import Uncertainty

from .file import MAX_DELAY_SAMPLES, Calibration
from .library import CalibrationLibrary
from .pilot import PilotCheck, PilotTracker
from .settings import CalibrationSettings

log = logging.getLogger(__name__)

#: none: nothing says that one is needed. receiver: the receiver aligns itself. valid: a file that
#: holds. tracking: a pilot is followed. missing and void: bearings are flagged `uncalibrated`.
STATES = ("none", "receiver", "valid", "tracking", "missing", "void")
#: A channel's delay, as a standard deviation, where no reference has shown it.
UNKNOWN_DELAY_SAMPLES = 0.5
#: The same on a KrakenSDR, which trims its own to a fiftieth of a sample. Each metre of cable adds a hundredth.
ALIGNED_DELAY_SAMPLES = 0.05
#: That of a phase about which nothing is known.
RANDOM_PHASE_VARIANCE = math.pi**2 / 3
REOPENED = "the receiver was reopened"
RETUNED = "the receiver was retuned or its gain changed"
NEW_PHASES = "this receiver's phases change each time that it is opened, so it needs a pilot"
UNTESTED = (
    "nothing says that this receiver keeps its phases when it is opened, and if it does not, every bearing is "
    "wrong; run `pdpdoa calibrate` on a live reference, which finds out, or set calibration.survives_reopen"
)


class ActiveCalibration:
    def __init__(self, settings: CalibrationSettings, positions_m: Positions, channels: list[int]) -> None:
        self._settings, self._stated_m = settings, tuple(positions_m)
        self._library = CalibrationLibrary(settings.file, positions_m, channels)
        self._file: Calibration | None = None
        self._deviation: Deviation | None = None
        self._tuning: Tuning | None = None
        self._voided_by: str | None = None
        self.pilot: PilotTracker | None = None
        #: What to multiply the channels by, [channels, 1], or None for nothing.
        self.correction: Samples | None = None
        self.state, self.reason = "none", "no samples yet"

    @property
    def uncalibrated(self) -> bool:
        return self.state in ("missing", "void")

    @property
    def positions_m(self) -> Positions:
        return self._file.positions_m if self._file else self._stated_m

    def with_response(self, ideal: ArrayModel) -> ArrayModel:
        """The model with the measured response, if the calibration has one."""
        return MeasuredArray.of(ideal, self._deviation) if self._deviation else ideal

    @property
    def measured(self) -> list[bool]:
        """For each configured file, whether it has a measured response."""
        return [file.response is not None for file in self._library]

    @property
    def needs_raw_phases(self) -> bool:
        """Files of version 1 were made with a recording's stated phase offsets left in its samples."""
        return any(file.version == 1 for file in self._library)

    def delay_samples(self, sample_rate_hz: float) -> Floats:
        if not (self._file and self._file.delay_samples):
            return np.zeros(len(self.positions_m))
        scale = sample_rate_hz / self._file.valid_for.sample_rate_hz
        return np.asarray(np.clip(np.array(self._file.delay_samples) * scale, -MAX_DELAY_SAMPLES, MAX_DELAY_SAMPLES))

    def follow(self, tuning: Tuning, reopened: bool) -> None:
        """Take note of the receiver's first settings, of new ones, or of its restart."""
        before, self._tuning = self._tuning, tuning
        file = self._choose_file(tuning)
        if file is not self._file:
            self._take_up(file)
            self._voided_by = NEW_PHASES if self._survives_reopen is False else None
            # A receiver that does not align itself may take new phases at any retune, whatever file was made there.
            if before is not None and tuning.aligned is False:
                self._voided_by = self._voided_by or RETUNED
        elif before is not None and tuning != before:
            self._note_retune(before, tuning)
        elif reopened and not self._survives_reopen:
            self._voided_by = REOPENED
            if self.pilot:
                self.pilot.forget_phases()
        self._judge()

    def reload(self) -> bool:
        """Take up files that were replaced. True if the corrections are new."""
        self._library.reload()
        if self._tuning is None or (file := self._choose_file(self._tuning)) is self._file:
            return False
        self._take_up(file)
        # A SoapySDR device serves one program, so the file cannot have been made since we opened it.
        self._voided_by = NEW_PHASES if self._survives_reopen is False and self._tuning.aligned is False else None
        self._judge()
        return True

    def expect_pilot(self, geometry: ArrayModel, band: Passband, window_s: float) -> None:
        """Follow a pilot in this band, unless one is followed already."""
        if self.pilot is None:
            is_known = self._file and self.state == "valid" and self._survives_reopen
            phasors = np.exp(1j * np.angle(self._file.gains)) if self._file and is_known else None
            self.pilot = PilotTracker(self._settings, geometry, band, window_s, phasors)

    def hear_pilot(self, iq: Samples) -> None:
        """Take the pilot's band, before any correction."""
        if self.pilot and self.pilot.push(iq):
            if self.pilot.phases:
                self._correct(self.pilot.phases.phasors * (np.abs(self._file.gains) if self._file else 1))
            self._judge()

    def check_pilot(self, seconds: float) -> PilotCheck:
        """What the pilot shows of the latest stretch, which its own windows may not have reached yet."""
        return self.pilot.check(seconds) if self.pilot and self.state == "tracking" else PilotCheck()

    def uncertainty(self, offset_hz: float, spread_hz: float, seconds: float) -> Uncertainty:
        """What is unknown for the latest `seconds` of a signal `offset_hz` from the tuner, give or take `spread_hz`."""
        file, pilot = self._file, self.pilot if self.pilot and self.pilot.phases else None
        possible = self.check_pilot(seconds).variance + self._delay_phase_variance(offset_hz, spread_hz, pilot)
        c0, c1, c2 = file.phase_variance_rad2 if file else (0.0, 0.0, 0.0)
        if phases := pilot and pilot.phases:
            c0, possible = c0 + phases.variance_over(seconds), possible + phases.possible_variance
        if not file:
            return Uncertainty((c0, c1, c2), possible)
        common = file.u_variance + file.angle_variance_rad2  # A file has the one that suits its model.
        return Uncertainty(
            (c0, c1, c2), possible, common, file.stretch_variance, file.stretch_pivot_u, file.forward_variance_rad2
        )

    def _delay_phase_variance(self, offset_hz: float, spread_hz: float, pilot: PilotTracker | None) -> float:
        """An error of delay turns the phase in proportion to the distance from where that was measured."""
        assert self._tuning
        if pilot:
            distance_hz = offset_hz - pilot.offset_hz
        elif self._file:
            distance_hz = offset_hz - self._file.reference_offset_hz
        else:
            return 0.0
        if self._file and self._file.delay_samples is not None:
            sigma_s = math.sqrt(self._file.delay_variance_samples2) / self._file.valid_for.sample_rate_hz
        else:
            samples = ALIGNED_DELAY_SAMPLES if self._tuning.aligned else UNKNOWN_DELAY_SAMPLES
            sigma_s = samples / self._tuning.sample_rate_hz
        return min((2 * math.pi * sigma_s * math.hypot(distance_hz, spread_hz)) ** 2, RANDOM_PHASE_VARIANCE)

    @property
    def _survives_reopen(self) -> bool | None:
        """The user's word, or else what `calibrate` found, or else True if the receiver aligns itself."""
        aligned = True if self._tuning and self._tuning.aligned else None
        answers = self._settings.survives_reopen, self._file.survives_reopen if self._file else None, aligned
        return next((answer for answer in answers if answer is not None), None)

    def _choose_file(self, tuning: Tuning) -> Calibration | None:
        """Where none matches, a void one is still the best guess."""
        kept = self._file if self._file in self._library else None
        return self._library.matching(tuning) or kept or self._library.nearest(tuning)

    def _take_up(self, file: Calibration | None) -> None:
        self._file, self._deviation = file, file.response.deviation() if file and file.response else None
        self._drop_pilot()
        if self._survives_reopen is None and self._tuning and self._tuning.aligned is False:
            log.warning("calibration: %s", UNTESTED)

    def _note_retune(self, before: Tuning, tuning: Tuning) -> None:
        self._drop_pilot()
        if not tuning.aligned:
            self._voided_by = RETUNED
        elif self._file and self._file.valid_for.gain_db is None and tuning.gain_db != before.gain_db:
            self._voided_by = "the receiver's gain changed"

    def _drop_pilot(self) -> None:
        self.pilot = None
        if self._file:
            self._correct(self._file.gains)

    def _correct(self, gains: Complexes) -> None:
        self.correction = (1 / gains).astype(np.complex64)[:, None]

    def _judge(self) -> None:
        verdict = self._verdict()
        if verdict != (self.state, self.reason):
            self.state, self.reason = verdict
            log.log(logging.WARNING if self.uncalibrated else logging.INFO, "calibration: %s: %s", *verdict)

    def _verdict(self) -> tuple[str, str]:
        assert self._tuning
        if self.pilot and self.pilot.doubt:
            return "void", self.pilot.doubt
        if self.pilot and self.pilot.phases:
            return "tracking", "following the pilot"
        if self._file:
            difference = self._file.valid_for.other_tuning(self._tuning)
            problem = f"it was {difference}" if difference else self._voided_by
            return ("void", problem) if problem else ("valid", f"made {self._file.created[:40]}")
        if self._settings.pilot_band is not None:
            return ("void", self._voided_by) if self._voided_by else ("missing", "waiting for the pilot")
        if self._tuning.aligned is None:
            return "none", "none is configured"
        if self._tuning.aligned:
            return "receiver", "the receiver aligns its own channels"
        return "missing", "this receiver's phases are unknown until it is calibrated"
