"""Follows the channels' phases from a pilot: a transmitter at a known angle, in a band of its own.

Its level is never evidence. Its phases are followed while they drift. When they jump, the cause may be the
receiver, another transmitter or an echo, and only the first may be followed.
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
from pdpdoa.dsp.signatures import phase_change
from pdpdoa.dsp.squelch import holds_signal
from pdpdoa.dsp.window import Window
from pdpdoa.estimation.arrays.model import ArrayModel
from pdpdoa.estimation.windows.lobes import LobeFinder

from .pilot_phases import JUMP_RAD, LARGEST_RIPPLE, NOISE_SIGMAS, PilotMeasurement, PilotPhases
from .pilot_spectrum import PilotSpectrum, Screened
from .settings import CalibrationSettings

log = logging.getLogger(__name__)

#: The pilot is looked at this often, or once a window if that is shorter, but never in fewer samples.
LONGEST_WINDOW_S, SHORTEST_WINDOW_SAMPLES = 0.05, 32
#: A faded pilot is summed until it gives the phases this well.
WORST_VARIANCE = math.radians(10) ** 2
#: After a jump it is summed further, for up to `CONFIRM_S`, so that noise does not decide what happened.
DECIDING_VARIANCE = math.radians(1) ** 2
#: A jump from a calibration file's phases, which have had long to drift.
JUMP_FROM_FILE_RAD = math.radians(30)
#: The receiver's new phases must hold for this long before they are followed.
CONFIRM_S = 1.0
#: A jump may be another direction if that leaves less than this share of it.
OTHER_DIRECTION = 0.1
#: An echo moves the channels' levels, in nepers, about as much as their phases. This share of that betrays it.
ECHO_RIPPLE = 0.25

JUMPED = "the pilot's phases have jumped; waiting to see whether they hold"
NOT_THE_PILOT = (
    "the phases in the pilot's band have jumped as another transmitter or an echo would make them; if it was the "
    "receiver, restart the daemon"
)


class PilotCheck(NamedTuple):
    has_jumped: bool = False
    #: Of a smaller change, which the corrections do not hold yet.
    variance: float = 0.0


class PilotTracker:
    """Feed it the pilot's band before any phase correction."""

    def __init__(
        self,
        settings: CalibrationSettings,
        geometry: ArrayModel,
        band: Passband,
        window_s: float,
        known: Complexes | None,
    ) -> None:
        """`known` is the channels' phasors by a calibration that still holds."""
        self._band, self._averaging_s, self._timeout_s = band, settings.pilot_averaging_s, settings.pilot_timeout_s
        self._steering = np.exp(1j * np.angle(geometry.response(settings.pilot_angle_deg or 0.0)))
        if settings.pilot_injected:
            self._steering = np.ones(geometry.elements, complex)
        self._find_lobes = LobeFinder(geometry.widest())
        self._spectrum = PilotSpectrum(band)
        self._window_samples = max(
            round(min(window_s, LONGEST_WINDOW_S) * band.output_rate_hz), SHORTEST_WINDOW_SAMPLES
        )
        self._window_s = self._window_samples / band.output_rate_hz
        self.forget_phases()
        self._known = known
        self.restart_window()
        #: Where the pilot lies, from the tuner's frequency.
        self.offset_hz = band.offset_hz

    def forget_phases(self) -> None:
        """The receiver has new phases for a known reason. The pilot's spectrum is still known."""
        #: None until the pilot has been heard.
        self.phases: PilotPhases | None = None
        #: Why the phases cannot be trusted, if they cannot.
        self.fault: str | None = None
        self._known = None
        self._candidate: PilotMeasurement | None = None
        self._candidate_s = 0.0

    def restart_window(self) -> None:
        """After a gap."""
        self._recent: deque[Samples] = deque()
        self._held = self._unjudged = 0
        self._was_measured = False
        self._checks: dict[int, PilotCheck] = {}
        self._sum, self._memory = Window(self._steering.size), 1.0

    def push(self, iq: Samples) -> bool:
        """True if a window has ended, so that the phases or the fault may be new."""
        self._checks.clear()
        start, ended = 0, False
        while start < iq.shape[1]:
            part = iq[:, start : start + self._window_samples - self._unjudged]
            self._hold(part)
            start += part.shape[1]
            if self._unjudged == self._window_samples:
                self._end_window(self._spectrum.screen(self._latest(self._window_samples)))
                self._unjudged, ended = 0, True
        return ended

    def check(self, seconds: float) -> PilotCheck:
        """Judge the latest samples without following them. Bands that end a window together share the work."""
        wanted = max(round(seconds * self._band.output_rate_hz), SHORTEST_WINDOW_SAMPLES)
        count = min(1 << (wanted - 1).bit_length(), self._window_samples, self._held)
        is_judged = not self._unjudged and self._was_measured
        return PilotCheck() if is_judged else self._check(count)

    def _check(self, count: int) -> PilotCheck:
        if not self.phases or count < SHORTEST_WINDOW_SAMPLES:
            return PilotCheck()
        if count not in self._checks:
            screened = self._spectrum.screen(self._latest(count))
            window, check = Window.of(screened.iq), PilotCheck()
            wave = self._heard(window, screened.memory)
            if wave and (measured := self._measure(wave, screened)):
                check = PilotCheck(self.phases.is_jump(measured), self.phases.step_variance(measured))
            elif screened.shows_pilot and not self._is_quiet(window, screened.memory):
                check = self._check(count // 2)  # A jump within the stretch makes two wavefronts of it.
            self._checks[count] = check
        return self._checks[count]

    def _is_quiet(self, window: Window, memory: float) -> bool:
        return not holds_signal(window, window.samples / (memory * self._band.correlation_length), DEFAULT_FALSE_ALARM)

    def _hold(self, iq: Samples) -> None:
        self._recent.append(iq)
        self._held, self._unjudged = self._held + iq.shape[1], self._unjudged + iq.shape[1]
        while self._held - self._recent[0].shape[1] >= self._window_samples:
            self._held -= self._recent.popleft().shape[1]

    def _latest(self, count: int) -> Samples:
        return np.concatenate(self._recent, axis=1)[:, -count:]

    def _end_window(self, screened: Screened) -> None:
        if self.phases:
            self.phases.end_window()
        wave = self._add_to_sum(screened)
        measured = self._measure(wave, screened) if wave else None
        self._was_measured = measured is not None
        if wave and measured and self._judge(measured):
            self.fault = self._candidate = None
            self._spectrum.learn(screened)
            if (turns := wave.centre_cycles) is not None:
                self.offset_hz = self._band.offset_hz + self._band.from_centre_hz(turns)
        elif self.phases and not self.fault and self.phases.unheard_s > self._timeout_s:
            self.fault = f"the pilot has not been heard for {self._timeout_s:g} s"

    def _add_to_sum(self, screened: Screened) -> Eigenstructure | None:
        """The sum's wavefront, once that gives the phases well enough. A new sum begins then."""
        self._sum.add(np.ascontiguousarray(screened.iq))
        self._memory = max(self._memory, screened.memory)
        wave, summed_s = self._heard(self._sum, self._memory), self._sum.samples / self._band.output_rate_hz
        is_deciding = self.fault in (JUMPED, NOT_THE_PILOT) and summed_s < CONFIRM_S
        if wave and is_deciding and wave.noise_phase_variance > DECIDING_VARIANCE:
            return None
        # Until the pilot has been heard, a long sum would find only the receiver's spurs.
        if wave or not self.phases or summed_s > self._timeout_s / 2:
            self._sum, self._memory = Window(self._steering.size), 1.0
        return wave

    def _heard(self, window: Window, memory: float) -> Eigenstructure | None:
        """The window's wavefront, if that is strong enough to give the phases."""
        wave = Eigenstructure.of(window, memory * self._band.correlation_length)
        if (
            wave
            and wave.noise_phase_variance <= WORST_VARIANCE
            and holds_signal(window, wave.looks, DEFAULT_FALSE_ALARM)
        ):
            return wave
        return None

    def _measure(self, wave: Eigenstructure, screened: Screened) -> PilotMeasurement | None:
        if not wave.live.all() or wave.second_power_ratio > POOR_SECOND_POWER_RATIO:
            return None
        return PilotMeasurement(
            phasors=np.exp(1j * np.angle(wave.vector)) * self._steering.conj(),
            variances=wave.channel_phase_variance,
            log_levels=np.log(wave.levels),
            noise_share=wave.noise,
            second_power_ratio=wave.second_power_ratio,
            shows_pilot=screened.shows_pilot,
        )

    def _judge(self, measured: PilotMeasurement) -> bool:
        """Follow the measurement if it is the pilot's and the receiver's. True if so."""
        phases = self.phases
        if phases is None:
            return measured.shows_pilot and self._acquire(measured)
        if not phases.is_jump(measured):
            phases.follow(measured)
            return True
        phases.take_back()
        if (
            not measured.shows_pilot
            or _may_be_an_echo(measured, phases)
            or self._may_be_another_direction(measured, phases.phasors, phases.variance)
        ):
            self.fault, self._candidate = NOT_THE_PILOT, None
            return False
        return self._confirm(measured, phases)

    def _acquire(self, measured: PilotMeasurement) -> bool:
        known = self._known
        differs = known is not None and np.ptp(measured.beyond_noise(known, 0.0)) > JUMP_FROM_FILE_RAD
        if known is not None and differs and self._may_be_another_direction(measured, known, 0.0):
            self.fault = "by the calibration file, what is heard in the pilot's band is not at pilot_angle_deg"
            return False
        self.phases = PilotPhases(measured, self._averaging_s, self._window_s)
        return True

    def _confirm(self, measured: PilotMeasurement, old: PilotPhases) -> bool:
        first = self._candidate
        if first is None or np.ptp(measured.beyond_noise(first.phasors, first.variances)) > JUMP_RAD:
            self.fault, self._candidate, self._candidate_s = JUMPED, measured, old.unheard_s
        if old.unheard_s - self._candidate_s < CONFIRM_S:
            return False
        jump_deg = np.degrees(np.ptp(phase_change(measured.phasors, old.phasors)))
        log.warning("calibration: the receiver's phases have jumped by %.0f°; following the new ones", jump_deg)
        self.phases = PilotPhases(measured, self._averaging_s, self._window_s)
        return True

    def _may_be_another_direction(self, measured: PilotMeasurement, phasors: Complexes, variance: float) -> bool:
        """To two elements, any jump may be."""
        n, change = phasors.size, measured.phasors * phasors.conj()
        arriving = change * self._steering
        lobes = self._find_lobes(np.outer(arriving, arriving.conj()), np.ones(n, bool))
        # A measured response has levels too, which these phasors lack.
        nearest = np.exp(1j * np.angle(self._find_lobes.model.steering(*lobes.best)))
        best = abs(np.vdot(nearest, arriving) / n) ** 2
        by_noise = NOISE_SIGMAS * (measured.variance + variance)
        return bool(n < 3 or 1 - best < OTHER_DIRECTION * (1 - abs(change.mean()) ** 2) + by_noise)


def _may_be_an_echo(measured: PilotMeasurement, phases: PilotPhases) -> bool:
    jump_rad = float(np.std(phase_change(measured.phasors, phases.phasors)))
    return phases.ripple(measured) > min(ECHO_RIPPLE * jump_rad, LARGEST_RIPPLE)
