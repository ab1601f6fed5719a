"""The calibration in force: its correction, whether it still holds, and the uncertainty that it leaves."""

import logging
import math
import time

import numpy as np

from pdpdoa.common.array_types import Complexes, Samples
from pdpdoa.drivers.source import Tuning
from pdpdoa.dsp.bands.passband import Passband
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.uncertainty import Uncertainty

from .file import Calibration
from .pilot import PilotCheck, PilotTracker
from .settings import CalibrationSettings

log = logging.getLogger(__name__)

STATES = (
    "none",  # Nothing says that a calibration is needed.
    "receiver",  # The receiver aligns itself.
    "valid",  # A file holds.
    "tracking",  # A pilot is followed.
    "missing",  # One is needed, so bearings are flagged `uncalibrated`.
    "void",  # There is one that no longer holds, so they are flagged likewise.
)
#: A channel's delay, as a standard deviation, where no reference has shown it.
UNKNOWN_DELAY_SAMPLES = 0.5
#: The same on a KrakenSDR, which trims its delays to a fiftieth of a sample. Each metre of cable adds a hundredth.
ALIGNED_DELAY_SAMPLES = 0.05
#: That of a phase that is uniform over the circle.
RANDOM_PHASE_VARIANCE = math.pi**2 / 3

REOPENED = "the receiver was reopened"
RETUNED = "the receiver was retuned or its gain changed"
NEW_PHASES = "this receiver's phases change each time that it is opened, so it needs a pilot"
UNTESTED = (
    "nothing says that this receiver keeps its phases when it is opened, and if it does not, every bearing is "
    "wrong; run `pdpdoa calibrate` on a live reference, which finds out, or set calibration.survives_reopen"
)


class ActiveCalibration:
    def __init__(self, settings: CalibrationSettings) -> None:
        self._settings = settings
        self._file: Calibration | None = None
        self._tuning: Tuning | None = None
        self._voided_by: str | None = None
        self._was_retuned = False
        #: When the tuning last changed and the receiver last restarted, by `time.monotonic`.
        self._tuned_at_s = self._reopened_at_s = -math.inf
        self.pilot: PilotTracker | None = None
        #: What to multiply the channels by, [channels, 1], or None for nothing.
        self.correction: Samples | None = None
        self.state, self.reason = "none", "no samples yet"

    @property
    def uncalibrated(self) -> bool:
        return self.state in ("missing", "void")

    def follow(self, tuning: Tuning, file: Calibration | None, read_at_s: float = -math.inf) -> None:
        """Take note of the receiver's tuning and of the file that was chosen for it. Either may be new.

        A file can come long after it was read, at `read_at_s`, and does not undo what has happened since.
        """
        before, self._tuning = self._tuning, tuning
        if tuning != before:
            self._tuned_at_s = time.monotonic()
            self._was_retuned = before is not None
        if file is not self._file:
            self._adopt(file)
            self._voided_by = self._why_new_file_is_void(tuning, read_at_s)
        elif before is not None and tuning != before:
            self._note_retune(before, tuning)
        self._update_state()

    def note_reopening(self) -> None:
        """The receiver was started again at the same tuning."""
        self._reopened_at_s = time.monotonic()
        if not self._survives_reopen:
            self._voided_by = REOPENED
            if self.pilot:
                self.pilot.forget_phases()
            self._update_state()

    def expect_pilot(self, model: ArrayModel, band: Passband, window_s: float) -> None:
        """Follow a pilot in this band, unless one is followed already."""
        if self.pilot is not None:
            return
        known_phasors = None
        if self._file and self.state == "valid" and self._survives_reopen:
            known_phasors = np.exp(1j * np.angle(self._file.gains))
        self.pilot = PilotTracker(self._settings, model, band, window_s, known_phasors)

    def push_pilot(self, iq: Samples) -> None:
        """Take the samples of the pilot's band, before any correction."""
        if self.pilot and self.pilot.push(iq):
            if self.pilot.phases:
                self._set_gains(self.pilot.phases.phasors * (np.abs(self._file.gains) if self._file else 1))
            self._update_state()

    def check_pilot(self, seconds: float) -> PilotCheck:
        """What the pilot shows of the latest `seconds`, which the tracker's windows may not have reached yet."""
        return self.pilot.check(seconds) if self.pilot and self.state == "tracking" else PilotCheck()

    def uncertainty(self, offset_hz: float, offset_sigma_hz: float, seconds: float) -> Uncertainty:
        """What is unknown for the latest `seconds` of a signal that lies about `offset_hz` from the tuner."""
        file = self._file
        pilot_phases = self.pilot.phases if self.pilot else None
        possible_variance = self.check_pilot(seconds).variance + self._delay_phase_variance(offset_hz, offset_sigma_hz)
        constant, linear, quadratic = file.phase_variance_rad2 if file else (0.0, 0.0, 0.0)
        if pilot_phases:
            constant += pilot_phases.variance_over(seconds)
            possible_variance += pilot_phases.possible_variance
        uncertainty = Uncertainty((constant, linear, quadratic), possible_variance)
        if file:
            # A file has only the one of these two that suits its model.
            uncertainty.common_variance = file.u_variance + file.angle_variance_rad2
            uncertainty.stretch_variance = file.stretch_variance
            uncertainty.stretch_pivot_u = file.stretch_pivot_u
            uncertainty.forward_variance = file.forward_variance_rad2
        return uncertainty

    def _delay_phase_variance(self, offset_hz: float, offset_sigma_hz: float) -> float:
        """An error of delay shifts the phase in proportion to the distance from where the phase was measured."""
        assert self._tuning
        if self.pilot and self.pilot.phases:
            distance_hz = offset_hz - self.pilot.offset_hz
        elif self._file:
            distance_hz = offset_hz - self._file.reference_offset_hz
        else:
            return 0.0
        if self._file and self._file.delay_samples is not None:
            sigma_s = math.sqrt(self._file.delay_variance_samples2) / self._file.valid_for.sample_rate_hz
        else:
            sigma_samples = ALIGNED_DELAY_SAMPLES if self._tuning.aligned else UNKNOWN_DELAY_SAMPLES
            sigma_s = sigma_samples / self._tuning.sample_rate_hz
        return min((2 * math.pi * sigma_s * math.hypot(distance_hz, offset_sigma_hz)) ** 2, RANDOM_PHASE_VARIANCE)

    @property
    def _survives_reopen(self) -> bool | None:
        """The user's word, or else what `calibrate` found, or else True if the receiver aligns itself."""
        if self._settings.survives_reopen is not None:
            return self._settings.survives_reopen
        if self._file and self._file.survives_reopen is not None:
            return self._file.survives_reopen
        return True if self._tuning and self._tuning.aligned else None

    def _adopt(self, file: Calibration | None) -> None:
        self._file = file
        self._drop_pilot()
        if self._survives_reopen is None and self._tuning and self._tuning.aligned is False:
            log.warning("calibration: %s", UNTESTED)

    def _why_new_file_is_void(self, tuning: Tuning, read_at_s: float) -> str | None:
        if read_at_s > self._tuned_at_s:
            if read_at_s < self._reopened_at_s and not self._survives_reopen:
                return REOPENED
            # The file was replaced, so it may have been made since the receiver was opened. That cannot be so with
            # a SoapySDR device, which serves one program at a time.
            return NEW_PHASES if self._survives_reopen is False and tuning.aligned is False else None
        if self._survives_reopen is False:
            return NEW_PHASES
        # A receiver that does not align itself may take new phases at any retune, whatever file was made there.
        return RETUNED if self._was_retuned and tuning.aligned is False else None

    def _note_retune(self, before: Tuning, tuning: Tuning) -> None:
        self._drop_pilot()
        if not tuning.aligned:
            self._voided_by = RETUNED
        elif self._file and self._file.valid_for.gain_db is None and tuning.gain_db != before.gain_db:
            self._voided_by = "the receiver's gain changed"

    def _drop_pilot(self) -> None:
        self.pilot = None
        if self._file:
            self._set_gains(self._file.gains)

    def _set_gains(self, gains: Complexes) -> None:
        self.correction = (1 / gains).astype(np.complex64)[:, None]

    def _update_state(self) -> None:
        state, reason = self._state_and_reason()
        if (state, reason) != (self.state, self.reason):
            self.state, self.reason = state, reason
            log.log(logging.WARNING if self.uncalibrated else logging.INFO, "calibration: %s: %s", state, reason)

    def _state_and_reason(self) -> tuple[str, str]:
        assert self._tuning
        if self.pilot and self.pilot.fault:
            return "void", self.pilot.fault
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
