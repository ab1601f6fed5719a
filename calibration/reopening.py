"""Finds out whether a receiver keeps its phases when it is reopened."""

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
NOISE_SIGMAS = 8.0


def try_reopening(calibration: Calibration, before: Reference, measure_anew: Callable[[], Reference]) -> Calibration:
    """The calibration with the answer in it. `measure_anew` reopens the receiver and measures `before` again."""
    variances = []
    for _ in range(TRIES):
        after = measure_anew()
        change = phase_change(after.response, before.response)
        by_noise = before.phase_variance + after.phase_variance
        if np.ptp(change) > NEW_PHASES_RAD + NOISE_SIGMAS * math.sqrt(by_noise) or _delays_differ(before, after):
            return calibration.model_copy(update={"survives_reopen": False})
        variances.append(np.var(change, ddof=1) - by_noise)
    # Smaller changes will come at every start too.
    c0, c1, c2 = calibration.phase_variance_rad2
    variance = c0 + max(float(np.mean(variances)), 0.0), c1, c2
    return calibration.model_copy(update={"survives_reopen": True, "phase_variance_rad2": variance})


def _delays_differ(before: Reference, after: Reference) -> bool:
    if before.delay_samples is None or after.delay_samples is None:
        return False
    by_noise = NOISE_SIGMAS * math.sqrt(before.delay_variance + after.delay_variance)
    return bool(np.ptp(after.delay_samples - before.delay_samples) > NEW_DELAY_SAMPLES + by_noise)
