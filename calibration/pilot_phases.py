"""The channels' phases as a pilot has shown them lately, and what remains unknown of them."""

import itertools
import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.dsp.signatures import phase_change

#: A change of more standard deviations than this is not noise.
NOISE_SIGMAS = 5.0
#: A jump: two channels have parted by this much, beyond noise, within two windows.
JUMP_RAD = math.radians(6)
#: A signal at another frequency is the pilot, retuned, only if its phases are the same to this.
STRANGER_RAD = math.radians(1)
#: A smaller step is followed, but stays in the error bars with this time constant, in case it was an echo.
STEP_MEMORY_S = 60.0
#: The time constants of the rate of drift, and of the channels' usual levels.
DRIFT_MEMORY_S, LEVEL_MEMORY_S = 10.0, 20.0
#: While the pilot is unheard, the phases may drift this many times as far as expected.
DRIFT_MARGIN = 2.0
#: A channel may also drift this fast with no sign of it before, as it warms or cools, but only this far.
UNSEEN_DRIFT_RAD_S, UNSEEN_DRIFT_RAD = math.radians(0.05), math.radians(6)
#: The channels' levels, in nepers rms, move against one another by more than this when a second wave arrives.
LARGEST_RIPPLE = 0.03
#: As two waves beat, the ripple passes through nothing. They are gone once it has been absent for this long.
CALM_S = 5.0
#: A bearing's error looks back over this many windows at most.
REMEMBERED_WINDOWS = 1000


@dataclass(frozen=True, eq=False)
class PilotMeasurement:
    #: Each channel's phase error, and its variance by noise.
    phasors: Complexes
    variances: Floats
    log_levels: Floats
    #: The shares of noise and of a second wavefront, which bias the levels and the phases.
    noise_share: float
    second_power_ratio: float
    #: Whether a signal stands out at the pilot's own frequency.
    shows_pilot: bool

    @property
    def variance(self) -> float:
        return float(self.variances.mean())

    def beyond_noise(self, phasors: Complexes, variance: float | Floats) -> Floats:
        """The radians by which it differs from these phases, less what the noise of both explains."""
        change, noise = phase_change(self.phasors, phasors), NOISE_SIGMAS * np.sqrt(self.variances + variance)
        return change - np.clip(change, -noise, noise)


class PilotPhases:
    def __init__(self, first: PilotMeasurement, averaging_s: float, window_s: float) -> None:
        self._averaging_s, self._window_s = averaging_s, window_s
        #: Each channel's phase error, and its variance by noise. Jumps are judged against the trusted pair.
        self.phasors, self.variance = self._trusted = first.phasors, first.variance
        self.unheard_s = 0.0
        #: How long the trusted pair has had to drift. The clock stops at a jump, which time must not excuse.
        self._trusted_s, self._has_jumped = 0.0, False
        self._past_variances: deque[float] = deque(maxlen=REMEMBERED_WINDOWS)
        self._step_variance = 0.0
        self._lag_rad: Floats = np.zeros(first.phasors.size)
        self._drift = _Drift(first)
        self._usual_levels, self._calm_s = first.log_levels, CALM_S

    def end_window(self) -> None:
        self.unheard_s += self._window_s
        self._trusted_s += 0.0 if self._has_jumped else self._window_s
        self._past_variances.append(self.variance)
        self._step_variance *= math.exp(-2 * self._window_s / STEP_MEMORY_S)

    def follow(self, measured: PilotMeasurement) -> None:
        # A measurement counts as well as it is known, and for more as the average grows old.
        weight = min(max(self.variance / (self.variance + measured.variance), self.unheard_s / self._averaging_s), 1.0)
        if step_variance := self.step_variance(measured):
            weight = 1.0  # Averaging would lag behind it.
        change = phase_change(measured.phasors, self.phasors)
        # A second wave that grows slowly moves the phases as a drift does, but the levels too.
        if self._follow_levels(measured):
            self._trusted, self._trusted_s = (self.phasors, self.variance), self.unheard_s
            self._drift.add(weight * change, self.unheard_s, self.variance)
        else:
            step_variance = max(step_variance, _spread(phase_change(measured.phasors, self._trusted[0])))
        self._step_variance = max(self._step_variance, step_variance, (measured.second_power_ratio / 2) ** 2)
        self.phasors, self.unheard_s, self._has_jumped = self.phasors * np.exp(1j * weight * change), 0.0, False
        self.variance = (1 - weight) ** 2 * self.variance + weight**2 * measured.variance
        # A drift that hides in each window's noise still shows in the mean of what the average leaves.
        self._lag_rad = (1 - weight) * (self._lag_rad + weight * change)

    def take_back(self) -> None:
        """A jump may have begun before the window that showed it."""
        self.phasors, self.variance = self._trusted
        self._has_jumped = True

    def is_jump(self, measured: PilotMeasurement) -> bool:
        change = measured.beyond_noise(*self._trusted)
        if not measured.shows_pilot:
            return bool(np.ptp(change) > STRANGER_RAD)
        seen, unseen = self._drift.over(self._trusted_s, self.variance), _unseen_drift_rad(self._trusted_s)
        low, high = DRIFT_MARGIN * (np.minimum(seen, 0) - unseen), DRIFT_MARGIN * (np.maximum(seen, 0) + unseen)
        return bool(np.ptp(change - np.clip(change, low, high)) > JUMP_RAD)

    def step_variance(self, measured: PilotMeasurement) -> float:
        """0 unless the phases have moved by more than noise."""
        has_moved = measured.beyond_noise(self.phasors, self.variance).any()
        return _spread(phase_change(measured.phasors, self.phasors)) if has_moved else 0.0

    def ripple(self, measured: PilotMeasurement) -> float:
        """How far the channels' levels have moved against one another, beyond noise, in nepers rms."""
        by_noise = 3 * math.sqrt(measured.variance + self.variance)
        return float(np.std(measured.log_levels - self._usual_levels)) - by_noise

    def variance_over(self, seconds: float) -> float:
        """Of the phases that corrected the latest samples. After a fade they were known less well than now."""
        past = list(itertools.islice(reversed(self._past_variances), math.ceil(seconds / self._window_s)))
        return max(self.variance, sum(past) / max(len(past), 1))

    @property
    def possible_variance(self) -> float:
        """Of the steps that were followed lately, of the lag behind a drift, and of a drift that goes on unheard."""
        variance = self._step_variance + max(_spread(self._lag_rad) - self.variance, 0.0)
        if seconds := self.unheard_s:
            variance += _spread(self._drift.over(seconds, self.variance)) + _unseen_drift_rad(seconds) ** 2
        return variance

    def _follow_levels(self, measured: PilotMeasurement) -> bool:
        """True while they show no second wave."""
        is_rippled = self.ripple(measured) > LARGEST_RIPPLE + measured.noise_share
        self._calm_s = 0.0 if is_rippled else self._calm_s + self.unheard_s
        change = measured.log_levels - self._usual_levels
        # Until the usual levels are known, they are the plain mean.
        weight = max(self.unheard_s / LEVEL_MEMORY_S, 1 / (len(self._past_variances) + 1))
        self._usual_levels = self._usual_levels + min(weight, 1.0) * change
        return self._calm_s >= CALM_S


class _Drift:
    """How fast each channel's phase has been moving."""

    def __init__(self, first: PilotMeasurement) -> None:
        self._moved_rad: Floats = np.zeros(first.phasors.size)
        self._moved_s, self._start_variance = 0.0, first.variance

    def add(self, moved_rad: Floats, seconds: float, variance_before: float) -> None:
        kept = math.exp(-seconds / DRIFT_MEMORY_S)
        self._moved_rad, self._moved_s = kept * self._moved_rad + moved_rad, kept * self._moved_s + seconds
        self._start_variance = kept * self._start_variance + (1 - kept) * variance_before

    def over(self, seconds: float, variance: float) -> Floats:
        """The radians that it would go on to move. Nothing, unless it has moved by more than noise."""
        is_real = np.abs(self._moved_rad).max() > 3 * math.sqrt(self._start_variance + variance)
        return self._moved_rad * (seconds / self._moved_s if is_real else 0.0)


def _unseen_drift_rad(seconds: float) -> float:
    return min(UNSEEN_DRIFT_RAD_S * seconds, UNSEEN_DRIFT_RAD)


def _spread(phases_rad: Floats) -> float:
    """The variance of phases whose mean is 0."""
    return float(phases_rad @ phases_rad) / (phases_rad.size - 1)
