"""Tracks the channels' phases from a pilot: a transmitter at a known angle, in a band of its own.

Each window's principal eigenvector, divided by the pilot's steering vector, measures the channels' phase errors.
A change of level that all channels share is ignored. The phases are followed while they drift. When they jump, the
cause may be the receiver, another transmitter or an echo, and only the first may be followed.
"""

import logging
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from pdpdoa.common.array_types import Complexes, Samples
from pdpdoa.dsp import DEFAULT_FALSE_ALARM
from pdpdoa.dsp.bands.passband import Passband
from pdpdoa.dsp.eigenstructure import POOR_SECOND_POWER_RATIO, Eigenstructure
from pdpdoa.dsp.signatures import phase_change, signature_distance
from pdpdoa.dsp.squelch import holds_signal
from pdpdoa.dsp.window import Window
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.windows.lobes import LobeFinder

from .pilot_phases import JUMP_RAD, MAX_RIPPLE_NP, PilotMeasurement, PilotPhases
from .pilot_spectrum import FilteredPilot, PilotSpectrum
from .settings import CalibrationSettings

log = logging.getLogger(__name__)

#: The pilot is measured this often, or once in each of the estimator's windows if those are shorter.
MAX_WINDOW_S = 0.05
#: It is never measured in fewer samples.
MIN_WINDOW_SAMPLES = 32
#: A faded pilot is integrated until it gives the phases this well.
MAX_VARIANCE_RAD2 = math.radians(10) ** 2
#: After a jump it is integrated to this, for up to `CONFIRM_S`, so that noise does not decide what happened.
MAX_VARIANCE_AFTER_JUMP_RAD2 = math.radians(1) ** 2
#: What counts as a jump from a calibration file's phases, which have had long to drift.
JUMP_FROM_FILE_RAD = math.radians(30)
#: The receiver's new phases must hold for this long before they are followed.
CONFIRM_S = 1.0
#: A jump may be a signal from another direction if a steering vector explains all but this share of it.
OTHER_DIRECTION_SHARE = 0.1
#: An echo changes the channels' levels, in nepers, about as much as their phases, in radians. A jump whose level
#: ripple is over this many nepers for each radian may be an echo.
ECHO_RIPPLE_NP_PER_RAD = 0.25
#: A signature distance of up to this many times the phase variance is put down to noise.
NOISE_DISTANCE_RATIO = 5.0

JUMPED = "the pilot's phases have jumped; waiting to see whether they hold"
NOT_THE_PILOT = (
    "the phases in the pilot's band have jumped as another transmitter or an echo would make them; if it was the "
    "receiver, restart the daemon"
)


class PilotCheck(NamedTuple):
    has_jumped: bool = False
    #: The variance in rad², across the channels, of a phase change that is too small for a jump and not yet corrected.
    variance: float = 0.0


class PilotTracker:
    """Takes the pilot's band before any phase correction."""

    def __init__(
        self,
        settings: CalibrationSettings,
        model: ArrayModel,
        band: Passband,
        window_s: float,
        known_phasors: Complexes | None,
    ) -> None:
        """`known_phasors` are the channels' phase errors by a calibration that still holds."""
        self._band = band
        self._averaging_s = settings.pilot_averaging_s
        self._timeout_s = settings.pilot_timeout_s
        self._steering = np.exp(1j * np.angle(model.response(settings.pilot_angle_deg or 0.0)))
        if settings.pilot_injected:
            self._steering = np.ones(model.elements, complex)
        self._find_lobes = LobeFinder(model.widest())
        self._spectrum = PilotSpectrum(band)
        self._window_samples = max(round(min(window_s, MAX_WINDOW_S) * band.output_rate_hz), MIN_WINDOW_SAMPLES)
        self._window_s = self._window_samples / band.output_rate_hz
        self.forget_phases()
        self._known_phasors = known_phasors
        self.restart_window()
        #: Where the pilot lies, from the tuner's frequency.
        self.offset_hz = band.offset_hz

    def forget_phases(self) -> None:
        """Call when the receiver has new phases for a known reason. The pilot's spectrum is kept."""
        #: None until the pilot has been detected.
        self.phases: PilotPhases | None = None
        #: Why the phases cannot be trusted, if they cannot.
        self.fault: str | None = None
        self._known_phasors = None
        #: The first measurement after a jump, while it waits to be confirmed, and `phases.since_update_s` then.
        self._candidate: PilotMeasurement | None = None
        self._candidate_at_s = 0.0

    def restart_window(self) -> None:
        """Call after a gap in the samples."""
        #: The latest window's worth of samples, or a little more.
        self._buffer: deque[Samples] = deque()
        self._buffered_samples = 0
        #: How many have come since the last window ended.
        self._pending_samples = 0
        self._last_window_measured = False
        #: The results of `check` since the last push, by the number of samples.
        self._checks: dict[int, PilotCheck] = {}
        self._restart_integration()

    def push(self, iq: Samples) -> bool:
        """Returns True if a window has ended, so that the phases or the fault may be new."""
        self._checks.clear()
        window_ended = False
        start = 0
        while start < iq.shape[1]:
            part = iq[:, start : start + self._window_samples - self._pending_samples]
            self._append(part)
            start += part.shape[1]
            if self._pending_samples == self._window_samples:
                self._end_window(self._spectrum.filter(self._latest(self._window_samples)))
                self._pending_samples = 0
                window_ended = True
        return window_ended

    def check(self, seconds: float) -> PilotCheck:
        """Test the latest samples for a change of phase, without following it."""
        if not self._pending_samples and self._last_window_measured:
            return PilotCheck()
        wanted = max(round(seconds * self._band.output_rate_hz), MIN_WINDOW_SAMPLES)
        # Rounding up to a power of two lets bands that end a window together share the work.
        power_of_two = 1 << (wanted - 1).bit_length()
        return self._check_latest(min(power_of_two, self._window_samples, self._buffered_samples))

    def _check_latest(self, samples: int) -> PilotCheck:
        if not self.phases or samples < MIN_WINDOW_SAMPLES:
            return PilotCheck()
        if samples in self._checks:
            return self._checks[samples]
        filtered = self._spectrum.filter(self._latest(samples))
        window = Window.of(filtered.iq)
        eigen = self._detect(window, filtered.correlation_factor)
        measured = self._measure(eigen, filtered) if eigen else None
        if measured:
            check = PilotCheck(self.phases.is_jump(measured), self.phases.step_variance(measured))
        elif filtered.shows_pilot and self._holds_signal(window, filtered.correlation_factor):
            # A jump within the samples looks like two signals, so their later half is tried alone.
            check = self._check_latest(samples // 2)
        else:
            check = PilotCheck()
        self._checks[samples] = check
        return check

    def _holds_signal(self, window: Window, correlation_factor: float) -> bool:
        looks = window.samples / (correlation_factor * self._band.correlation_length)
        return holds_signal(window, looks, DEFAULT_FALSE_ALARM)

    def _append(self, iq: Samples) -> None:
        self._buffer.append(iq)
        self._buffered_samples += iq.shape[1]
        self._pending_samples += iq.shape[1]
        while self._buffered_samples - self._buffer[0].shape[1] >= self._window_samples:
            self._buffered_samples -= self._buffer.popleft().shape[1]

    def _latest(self, samples: int) -> Samples:
        return np.concatenate(self._buffer, axis=1)[:, -samples:]

    def _end_window(self, filtered: FilteredPilot) -> None:
        if self.phases:
            self.phases.end_window()
        eigen = self._integrate(filtered)
        measured = self._measure(eigen, filtered) if eigen else None
        self._last_window_measured = measured is not None
        if eigen and measured and self._try_to_follow(measured):
            self.fault = None
            self._candidate = None
            self._spectrum.learn(filtered)
            if eigen.centre_cycles is not None:
                self.offset_hz = self._band.offset_hz + self._band.from_centre_hz(eigen.centre_cycles)
        elif self.phases and not self.fault and self.phases.since_update_s > self._timeout_s:
            self.fault = f"the pilot has not been heard for {self._timeout_s:g} s"

    def _restart_integration(self) -> None:
        self._integrated = Window(self._steering.size)
        #: The largest among the integrated windows; see `FilteredPilot`.
        self._correlation_factor = 1.0

    def _integrate(self, filtered: FilteredPilot) -> Eigenstructure | None:
        """Add a window to the covariance. Once that gives the phases well enough, return it and begin another."""
        self._integrated.add(np.ascontiguousarray(filtered.iq))
        self._correlation_factor = max(self._correlation_factor, filtered.correlation_factor)
        eigen = self._detect(self._integrated, self._correlation_factor)
        integrated_s = self._integrated.samples / self._band.output_rate_hz
        is_examining_jump = self.fault in (JUMPED, NOT_THE_PILOT) and integrated_s < CONFIRM_S
        if eigen and is_examining_jump and eigen.noise_phase_variance > MAX_VARIANCE_AFTER_JUMP_RAD2:
            return None
        # Until the pilot has been detected, a long integration would find only the receiver's spurs.
        if eigen or not self.phases or integrated_s > self._timeout_s / 2:
            self._restart_integration()
        return eigen

    def _detect(self, window: Window, correlation_factor: float) -> Eigenstructure | None:
        """The window's eigenstructure, if its signal is strong enough to give the phases."""
        eigen = Eigenstructure.of(window, correlation_factor * self._band.correlation_length)
        if eigen and eigen.noise_phase_variance <= MAX_VARIANCE_RAD2:
            return eigen if holds_signal(window, eigen.looks, DEFAULT_FALSE_ALARM) else None
        return None

    def _measure(self, eigen: Eigenstructure, filtered: FilteredPilot) -> PilotMeasurement | None:
        """None if a channel is dead or there is a second signal."""
        if not eigen.live.all() or eigen.second_power_ratio > POOR_SECOND_POWER_RATIO:
            return None
        return PilotMeasurement(
            phasors=np.exp(1j * np.angle(eigen.vector)) * self._steering.conj(),
            variances=eigen.channel_phase_variance,
            log_levels=np.log(eigen.levels),
            noise_share=eigen.noise,
            second_power_ratio=eigen.second_power_ratio,
            shows_pilot=filtered.shows_pilot,
        )

    def _try_to_follow(self, measured: PilotMeasurement) -> bool:
        """Follow the measurement, and return True, if it is the pilot's and any change in it is the receiver's."""
        phases = self.phases
        if phases is None:
            return measured.shows_pilot and self._acquire(measured)
        if not phases.is_jump(measured):
            phases.update(measured)
            return True
        phases.roll_back()
        if (
            not measured.shows_pilot
            or _may_be_an_echo(measured, phases)
            or self._may_be_another_direction(measured, phases.phasors, phases.variance)
        ):
            self.fault = NOT_THE_PILOT
            self._candidate = None
            return False
        return self._confirm_jump(measured, phases)

    def _acquire(self, measured: PilotMeasurement) -> bool:
        """Start from this measurement, unless the calibration file says that it comes from another direction."""
        known = self._known_phasors
        if known is not None:
            differs = np.ptp(measured.change_beyond_noise(known, 0.0)) > JUMP_FROM_FILE_RAD
            if differs and self._may_be_another_direction(measured, known, 0.0):
                self.fault = "by the calibration file, what is heard in the pilot's band is not at pilot_angle_deg"
                return False
        self.phases = PilotPhases(measured, self._averaging_s, self._window_s)
        return True

    def _confirm_jump(self, measured: PilotMeasurement, old: PilotPhases) -> bool:
        """Adopt the new phases once they have held for `CONFIRM_S`. Another jump starts the wait again."""
        candidate = self._candidate
        if candidate is None or np.ptp(measured.change_beyond_noise(candidate.phasors, candidate.variances)) > JUMP_RAD:
            self.fault = JUMPED
            self._candidate = measured
            self._candidate_at_s = old.since_update_s
        if old.since_update_s - self._candidate_at_s < CONFIRM_S:
            return False
        jump_deg = np.degrees(np.ptp(phase_change(measured.phasors, old.phasors)))
        log.warning("calibration: the receiver's phases have jumped by %.0f°; following the new ones", jump_deg)
        self.phases = PilotPhases(measured, self._averaging_s, self._window_s)
        return True

    def _may_be_another_direction(self, measured: PilotMeasurement, old_phasors: Complexes, variance: float) -> bool:
        """Whether the signature, corrected by the old phases, lies close to some steering vector."""
        elements = old_phasors.size
        if elements < 3:
            return True  # Two elements have one phase difference, so some direction explains any jump.
        signature = measured.phasors * old_phasors.conj() * self._steering
        lobes = self._find_lobes(np.outer(signature, signature.conj()), np.ones(elements, bool))
        # A measured response has levels too, which these phasors lack.
        nearest = np.exp(1j * np.angle(self._find_lobes.model.steering(*lobes.best)))
        jump_distance = signature_distance(measured.phasors, old_phasors)
        noise_margin = NOISE_DISTANCE_RATIO * (measured.variance + variance)
        return bool(signature_distance(nearest, signature) < OTHER_DIRECTION_SHARE * jump_distance + noise_margin)


def _may_be_an_echo(measured: PilotMeasurement, phases: PilotPhases) -> bool:
    jump_rad = float(np.std(phase_change(measured.phasors, phases.phasors)))
    return phases.ripple_np(measured) > min(ECHO_RIPPLE_NP_PER_RAD * jump_rad, MAX_RIPPLE_NP)
