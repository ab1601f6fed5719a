"""Estimates how many channels a raw file interleaves, by epoch folding of its lag-1 phase steps.

Let z[n] = x[n+1] conj(x[n]) / |x[n+1] conj(x[n])| be the phase step from one stored value to the next. For a narrowband
signal on K interleaved channels, z has the period K. Folding z at a trial period P gives the coherent power

    C(P) = mean over p < P of |mean over m of z[mP + p]|²,

which is high at K and its multiples. Noise alone gives about P / N from N steps, with a deviation of about sqrt(P) / N.
The estimate is the period with the most power beyond that.
"""

import math
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Samples

#: All periods up to this, or up to the expected count if that is more, are tried.
MAX_TRIAL_PERIOD = 64
#: An excerpt must hold the longest trial period this many times.
MIN_FOLDS = 16
#: Keeps the estimate of the incoherent power above zero for a signal without noise.
INCOHERENT_POWER_FLOOR = 1e-3
#: Power counts only beyond this many standard deviations of what noise gives.
MARGIN_SIGMAS = 12.0
#: There is no estimate unless the best score is this many times the power that noise gives at the expected count.
MIN_SCORE_RATIO = 12.0
#: The same ratio for believing a divisor of the expected count, which takes a much stronger signal.
MIN_DIVISOR_SCORE_RATIO = 400.0
#: The expected period is absent if it adds less power than the best one by this factor, noise aside.
ABSENT_POWER_RATIO = 1000
#: A single channel is believed only if its mean phase step is off zero by this many times the noise, in power.
MIN_ROTATION_RATIO = 100.0


def estimate_channel_count(values: Samples, expected: int, has_siblings: bool) -> int | None:
    """The channel count of consecutive stored values, or None if they hold too little signal to tell.

    In doubt the answer is `expected`. `has_siblings` says that the file is one of a numbered series.
    """
    with np.errstate(all="ignore"):
        steps = values[1:].astype(complex) * values[:-1].conj()
        steps = np.nan_to_num(steps / np.abs(steps), posinf=0, neginf=0)
    periods = np.arange(1, max(MAX_TRIAL_PERIOD, expected) + 1)
    if len(steps) < MIN_FOLDS * periods[-1]:
        return None
    powers = np.array([_folded_power(steps, int(period)) for period in periods])
    # This is the power that noise gives at a period of 1.
    noise = (1 - powers.max() + INCOHERENT_POWER_FLOOR) / len(steps)
    # The penalty grows with the period, so the true period beats its multiples, which have no more power.
    scores = powers - noise * (periods + MARGIN_SIGMAS * np.sqrt(periods))
    best = int(periods[scores.argmax()])
    if scores.max() < MIN_SCORE_RATIO * noise * expected:
        return None

    if expected % best != 0:
        # Two carriers that beat can add another period, but cannot remove the channels' period.
        shared_power = powers[math.gcd(best, expected) - 1]
        added_by_expected = powers[expected - 1] - shared_power
        added_by_best = powers[best - 1] - shared_power
        added_by_noise = noise * (expected + MARGIN_SIGMAS * math.sqrt(expected))
        is_expected_absent = added_by_expected < added_by_best / ABSENT_POWER_RATIO + added_by_noise
        return best if is_expected_absent and best % expected != 0 else expected

    # A carrier at 0 Hz that reaches all channels in phase has steps of zero, and so looks like a single channel.
    mean_step = steps.mean()
    is_rotating = abs(mean_step - abs(mean_step)) ** 2 > MIN_ROTATION_RATIO * noise
    is_strong = scores.max() > MIN_DIVISOR_SCORE_RATIO * noise * expected
    return best if is_strong and (best > 1 or is_rotating or has_siblings) else expected


def _folded_power(steps: np.ndarray[Any, Any], period: int) -> float:
    folds = steps[: len(steps) // period * period].reshape(-1, period)
    return np.mean(np.abs(folds.mean(axis=0)) ** 2)
