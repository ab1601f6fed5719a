"""Averages a pilot's measurements of the channels' phases, detects jumps, and bounds the error that remains.

The average is recursive, with the gain of a scalar Kalman filter, P / (P + R). A floor under the gain makes it an
exponential average in the steady state, and a step beyond noise restarts it.

"Ripple" is the rms change of the channels' levels against one another, in nepers. It is the sign of a second wave.
"""

import itertools
import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.dsp.signatures import phase_change

#: A change of phase of more standard deviations than this is not noise.
NOISE_SIGMAS = 5.0
#: The same for the ripple.
RIPPLE_NOISE_SIGMAS = 3
#: The same for the phase that a drift has accumulated.
DRIFT_NOISE_SIGMAS = 3
#: A change of phase is a jump if two channels part by this much, beyond noise, within two windows.
JUMP_RAD = math.radians(6)
#: A signal at another frequency is the pilot, retuned, only if its phases are the same to this.
RETUNED_PILOT_RAD = math.radians(1)
#: A smaller step than a jump is followed, but stays in the error bars with this time constant, in case it was an echo.
STEP_TIME_CONSTANT_S = 60.0
#: The time constant of the average rate of drift.
DRIFT_TIME_CONSTANT_S = 10.0
#: The time constant of the channels' average levels.
LEVEL_TIME_CONSTANT_S = 20.0
#: While the pilot is absent, the phases may drift this many times as far as expected.
DRIFT_MARGIN = 2.0
#: A channel may also drift this fast with no earlier sign of it, as it warms or cools.
THERMAL_DRIFT_RAD_S = math.radians(0.05)
#: That allowance stops growing here.
MAX_THERMAL_DRIFT_RAD = math.radians(6)
#: A larger ripple means that a second wave has arrived.
MAX_RIPPLE_NP = 0.03
#: As two waves beat, the ripple passes through zero. So the second is gone only after this long without ripple.
RIPPLE_HOLD_S = 5.0
#: A bearing's error looks back over this many windows at most.
MAX_HISTORY_WINDOWS = 1000


@dataclass(frozen=True, eq=False)
class PilotMeasurement:
    #: Each channel's phase error, and its variance by noise in rad².
    phasors: Complexes
    variances: Floats
    log_levels: Floats
    #: The noise's share of the power, which biases the levels.
    noise_share: float
    #: A second wave's power over the pilot's, which biases the phases.
    second_power_ratio: float
    #: Whether a signal stands out at the pilot's frequency.
    shows_pilot: bool

    @property
    def variance(self) -> float:
        return float(self.variances.mean())

    def change_beyond_noise(self, phasors: Complexes, variance: float | Floats) -> Floats:
        """The radians by which it differs from these phases, soft-thresholded at the noise of both."""
        change_rad = phase_change(self.phasors, phasors)
        noise_rad = NOISE_SIGMAS * np.sqrt(self.variances + variance)
        return change_rad - np.clip(change_rad, -noise_rad, noise_rad)


class PilotPhases:
    def __init__(self, first: PilotMeasurement, averaging_s: float, window_s: float) -> None:
        self._averaging_s = averaging_s
        self._window_s = window_s
        #: Each channel's phase error, and their variance by noise in rad².
        self.phasors = first.phasors
        self.variance = first.variance
        self.since_update_s = 0.0
        #: The estimate from before the latest update that showed no second wave. Jumps are measured from it.
        self._trusted_phasors = first.phasors
        self._trusted_variance = first.variance
        #: How long that has had to drift. This stops at a jump, so that waiting cannot make the jump look like drift.
        self._trusted_age_s = 0.0
        self._has_jumped = False
        self._variance_history: deque[float] = deque(maxlen=MAX_HISTORY_WINDOWS)
        self._step_variance = 0.0
        #: How far the average lags behind the measurements.
        self._lag_rad: Floats = np.zeros(first.phasors.size)
        self._drift = _DriftRate(first)
        self._mean_log_levels = first.log_levels
        self._since_ripple_s = RIPPLE_HOLD_S

    def end_window(self) -> None:
        """Advance the time by one window, whether or not it gave a measurement."""
        self.since_update_s += self._window_s
        if not self._has_jumped:
            self._trusted_age_s += self._window_s
        self._variance_history.append(self.variance)
        self._step_variance *= math.exp(-2 * self._window_s / STEP_TIME_CONSTANT_S)

    def update(self, measured: PilotMeasurement) -> None:
        step_variance = self.step_variance(measured)
        if step_variance:
            gain = 1.0  # Averaging would lag behind a step.
        else:
            kalman_gain = self.variance / (self.variance + measured.variance)
            gain = min(max(kalman_gain, self.since_update_s / self._averaging_s), 1.0)
        innovation_rad = phase_change(measured.phasors, self.phasors)

        # A second wave that grows slowly moves the phases as a drift does, but it moves the levels too.
        self._update_levels(measured)
        if self._since_ripple_s >= RIPPLE_HOLD_S:
            self._trusted_phasors = self.phasors
            self._trusted_variance = self.variance
            self._trusted_age_s = self.since_update_s
            self._drift.add(gain * innovation_rad, self.since_update_s, self.variance)
        else:
            step_variance = max(step_variance, _variance(phase_change(measured.phasors, self._trusted_phasors)))
        self._step_variance = max(self._step_variance, step_variance, (measured.second_power_ratio / 2) ** 2)

        self.phasors = self.phasors * np.exp(1j * gain * innovation_rad)
        self.variance = (1 - gain) ** 2 * self.variance + gain**2 * measured.variance
        # A drift that hides in each window's noise still shows in the mean of the innovations.
        self._lag_rad = (1 - gain) * (self._lag_rad + gain * innovation_rad)
        self.since_update_s = 0.0
        self._has_jumped = False

    def roll_back(self) -> None:
        """Return to the trusted estimate, since a jump may have begun before the window that showed it."""
        self.phasors = self._trusted_phasors
        self.variance = self._trusted_variance
        self._has_jumped = True

    def is_jump(self, measured: PilotMeasurement) -> bool:
        """Whether the phases have moved further from the trusted ones than noise and drift explain."""
        change_rad = measured.change_beyond_noise(self._trusted_phasors, self._trusted_variance)
        if not measured.shows_pilot:
            return bool(np.ptp(change_rad) > RETUNED_PILOT_RAD)
        expected_rad = self._drift.extrapolate_rad(self._trusted_age_s, self.variance)
        thermal_rad = _thermal_drift_rad(self._trusted_age_s)
        low_rad = DRIFT_MARGIN * (np.minimum(expected_rad, 0) - thermal_rad)
        high_rad = DRIFT_MARGIN * (np.maximum(expected_rad, 0) + thermal_rad)
        return bool(np.ptp(change_rad - np.clip(change_rad, low_rad, high_rad)) > JUMP_RAD)

    def step_variance(self, measured: PilotMeasurement) -> float:
        """The variance across the channels of the change of phase, or 0 if noise explains it."""
        has_moved = measured.change_beyond_noise(self.phasors, self.variance).any()
        return _variance(phase_change(measured.phasors, self.phasors)) if has_moved else 0.0

    def ripple_np(self, measured: PilotMeasurement) -> float:
        """The ripple against the average levels, less what noise explains."""
        noise_np = RIPPLE_NOISE_SIGMAS * math.sqrt(measured.variance + self.variance)
        return float(np.std(measured.log_levels - self._mean_log_levels)) - noise_np

    def variance_over(self, seconds: float) -> float:
        """The variance of the phases that corrected the latest samples. After a fade it was larger than it is now."""
        past = list(itertools.islice(reversed(self._variance_history), math.ceil(seconds / self._window_s)))
        return max(self.variance, sum(past) / max(len(past), 1))

    @property
    def possible_variance(self) -> float:
        """The variance of recent steps, of the lag behind a drift, and of any drift since the last update."""
        variance = self._step_variance + max(_variance(self._lag_rad) - self.variance, 0.0)
        if seconds := self.since_update_s:
            drift_rad = self._drift.extrapolate_rad(seconds, self.variance)
            variance += _variance(drift_rad) + _thermal_drift_rad(seconds) ** 2
        return variance

    def _update_levels(self, measured: PilotMeasurement) -> None:
        if self.ripple_np(measured) > MAX_RIPPLE_NP + measured.noise_share:
            self._since_ripple_s = 0.0
        else:
            self._since_ripple_s += self.since_update_s
        # The exponential average starts as a plain mean.
        gain = max(self.since_update_s / LEVEL_TIME_CONSTANT_S, 1 / (len(self._variance_history) + 1))
        self._mean_log_levels = self._mean_log_levels + min(gain, 1.0) * (measured.log_levels - self._mean_log_levels)


class _DriftRate:
    """How fast each channel's phase has been moving, as a ratio of exponentially weighted sums of phase and time."""

    def __init__(self, first: PilotMeasurement) -> None:
        self._moved_rad: Floats = np.zeros(first.phasors.size)
        self._elapsed_s = 0.0
        #: The variance of the phases that the movement is measured from.
        self._start_variance = first.variance

    def add(self, moved_rad: Floats, seconds: float, variance_before: float) -> None:
        decay = math.exp(-seconds / DRIFT_TIME_CONSTANT_S)
        self._moved_rad = decay * self._moved_rad + moved_rad
        self._elapsed_s = decay * self._elapsed_s + seconds
        self._start_variance = decay * self._start_variance + (1 - decay) * variance_before

    def extrapolate_rad(self, seconds: float, variance: float) -> Floats:
        """How far each phase would move in `seconds`. It is 0 unless one has moved by more than noise."""
        noise_rad = DRIFT_NOISE_SIGMAS * math.sqrt(self._start_variance + variance)
        is_significant = np.abs(self._moved_rad).max() > noise_rad
        return self._moved_rad * (seconds / self._elapsed_s if is_significant else 0.0)


def _thermal_drift_rad(seconds: float) -> float:
    return min(THERMAL_DRIFT_RAD_S * seconds, MAX_THERMAL_DRIFT_RAD)


def _variance(phases_rad: Floats) -> float:
    """The sample variance of phases whose mean has been removed."""
    return float(phases_rad @ phases_rad) / (phases_rad.size - 1)
