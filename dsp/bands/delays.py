"""Aligns the channels of a whole stream with fractional-delay FIR filters (Kaiser-windowed sinc).

It adds no more latency than such a short filter has.
"""

import math
from typing import NamedTuple

import numpy as np

from pdpdoa.common.array_types import Floats, Samples
from pdpdoa.common.simd.jit import kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, Array, load, splat, store

from .passband import kaiser

#: The taps on each side of the middle one. The delay is then exact but for a sixteenth of the spectrum at each end.
HALF_TAPS = 21
#: The kernel makes this many floats of output at a time, in four sums that hide each other's latency.
CHUNK_FLOATS = 4 * LANES


@kernel(reads("complex64", 2), reads("float32", 2), reads("int64"), writes("complex64", 2))
def _filter(iq: Array, taps: Array, offsets: Array, out: Array) -> None:
    """out[n, m] = Σₖ taps[n, k] · iq[n, offsets[n] + m + k]. Real taps treat I and Q alike."""
    for n in range(len(out)):
        source = iq[n, offsets[n] :].view(np.float32)
        target = out[n].view(np.float32)
        if target.size < CHUNK_FLOATS:
            for at in range(target.size):
                target[at] = 0
                for k in range(taps.shape[1]):
                    target[at] += source[at + 2 * k] * taps[n, k]
            continue
        for start in range(0, target.size, CHUNK_FLOATS):
            at = min(start, target.size - CHUNK_FLOATS)  # The last chunk overlaps the one before.
            sum0 = sum1 = sum2 = sum3 = splat(0.0)
            for k in range(taps.shape[1]):
                sum0 += load(source, at + 2 * k) * taps[n, k]
                sum1 += load(source, at + 2 * k + LANES) * taps[n, k]
                sum2 += load(source, at + 2 * k + 2 * LANES) * taps[n, k]
                sum3 += load(source, at + 2 * k + 3 * LANES) * taps[n, k]
            store(target, at, sum0)
            store(target, at + LANES, sum1)
            store(target, at + 2 * LANES, sum2)
            store(target, at + 3 * LANES, sum3)


class FilterSupport(NamedTuple):
    """Which input samples a filter needs, over all channels."""

    #: The input sample to which the first output belongs.
    first_sample: int
    #: On how many input samples one output depends.
    span: int


def filter_support(delay_samples: Floats, half_length: int) -> FilterSupport:
    """The support of a filter that reaches `half_length` samples each way, and also undoes these delays."""
    first_sample = half_length - math.floor(delay_samples.min())
    return FilterSupport(first_sample, first_sample + half_length + math.ceil(delay_samples.max()) + 1)


class DelayFilter:
    """`delay_samples` is how late each channel is. An output appears once all its inputs have."""

    def __init__(self, delay_samples: Floats) -> None:
        self.first_sample, self.span = filter_support(delay_samples, HALF_TAPS if delay_samples.any() else 0)
        # An offset into the input undoes the whole samples of each delay, and the taps undo the fraction.
        whole_delays = np.rint(delay_samples).astype(np.int64)
        t = np.arange(-HALF_TAPS, HALF_TAPS + 1) - (delay_samples - whole_delays)[:, None]
        taps = np.sinc(t) * kaiser(t / (HALF_TAPS - 0.5))
        self._taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
        self._offsets = self.first_sample - HALF_TAPS + whole_delays
        self.reset()

    def reset(self) -> None:
        self._history: Samples = np.empty((len(self._taps), 0), np.complex64)

    def __call__(self, iq: Samples) -> Samples:
        if self.span == 1:  # No channel is delayed.
            return iq
        iq = np.concatenate([self._history, iq], axis=1)
        out = np.empty((len(iq), max(iq.shape[1] - self.span + 1, 0)), np.complex64)
        _filter(iq, self._taps, self._offsets, out)
        self._history = iq[:, out.shape[1] :]
        return out
