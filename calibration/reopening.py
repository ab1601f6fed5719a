"""Tests whether a receiver keeps its phases and delays, by reopening it and measuring one reference again."""

import math
from collections.abc import Callable

import numpy as np

from pdpdoa.dsp.signatures import phase_change

from .file import Calibration
from .reference import Reference

#: Some receivers wake in one of only two states. This many tries miss that once in 128 times.
TRIES = 7
#: Two channels that part by more than this, beyond noise, have new phases.
NEW_PHASES_RAD = math.radians(5)
#: The same for their delays.
NEW_DELAY_SAMPLES = 0.1
#: Both tests allow this many standard deviations for noise.
NOISE_SIGMAS = 8.0


def try_reopening(calibration: Calibration, before: Reference, measure_anew: Callable[[], Reference]) -> Calibration:
    """The calibration with `survives_reopen` set. `measure_anew` reopens the receiver and measures `before` again."""
    excess_variances = []
    for _ in range(TRIES):
        after = measure_anew()
        change_rad = phase_change(after.response, before.response)
        noise_variance = before.phase_variance + after.phase_variance
        phases_differ = np.ptp(change_rad) > NEW_PHASES_RAD + NOISE_SIGMAS * math.sqrt(noise_variance)
        if phases_differ or _delays_differ(before, after):
            return calibration.model_copy(update={"survives_reopen": False})
        excess_variances.append(np.var(change_rad, ddof=1) - noise_variance)
    # Smaller changes will come at every start too, so they add to the calibration's variance.
    constant, linear, quadratic = calibration.phase_variance_rad2
    variance = (constant + max(float(np.mean(excess_variances)), 0.0), linear, quadratic)
    return calibration.model_copy(update={"survives_reopen": True, "phase_variance_rad2": variance})


def _delays_differ(before: Reference, after: Reference) -> bool:
    if before.delay_samples is None or after.delay_samples is None:
        return False
    noise_samples = NOISE_SIGMAS * math.sqrt(before.delay_variance + after.delay_variance)
    return bool(np.ptp(after.delay_samples - before.delay_samples) > NEW_DELAY_SAMPLES + noise_samples)
