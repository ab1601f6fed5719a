"""Recognises the Kraken suite's calibration noise source, whose flag agrees only roughly with the samples.

The test is the complex correlation coefficient between each channel and the sum of the other channels.
"""

import math

import numpy as np

from pdpdoa.common.array_types import Samples

#: How long the noise may outlast its flag. The suite's own client waits as long.
NOISE_TAIL_S = 0.75
#: How long it may come before its flag: a packet and a little more.
NOISE_LEAD_S = 0.01
#: The suite aligns the noise to a degree. This allows for a signal from the antennas beside it.
MAX_PHASE_RAD = math.radians(25)
#: The noise source dominates every channel, so the magnitude of each correlation coefficient is above this.
MIN_CORRELATION = 0.5


def looks_like_noise_source(iq: Samples) -> bool:
    """Whether most of every channel is one signal with one phase, as it also is from a source at 0°."""
    with np.errstate(all="ignore"):  # Silence, and what is not finite, compare as False.
        centred = iq - iq.mean(axis=1, keepdims=True)
        others = centred.sum(axis=0) - centred
        norms = np.linalg.norm(centred, axis=1) * np.linalg.norm(others, axis=1)
        correlation = np.sum(centred * others.conj(), axis=1) / norms
        is_coherent = np.abs(correlation) > MIN_CORRELATION
        is_in_phase = np.abs(np.angle(correlation)) < MAX_PHASE_RAD
        return bool((is_coherent & is_in_phase).all())
