"""Aligns the channels of a whole stream, with no more latency than a short filter has."""

import math

import numpy as np

from pdpdoa.common.array_types import Floats, Samples
from pdpdoa.common.simd.jit import kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, Array, load, splat, store

from .passband import kaiser

#: The taps on each side of the middle one. The delay is then exact but for a sixteenth of the spectrum at each end.
HALF_TAPS = 21


@kernel(reads("complex64", 2), reads("float32", 2), reads("int64"), writes("complex64", 2))
def _filter(iq: Array, taps: Array, offsets: Array, out: Array) -> None:
    """out[n, m] = Σₖ taps[n, k] · iq[n, offsets[n] + m + k]. Real taps treat I and Q alike."""
    for n in range(len(out)):
        row, to = iq[n, offsets[n] :].view(np.float32), out[n].view(np.float32)
        whole = to.size if to.size >= 4 * LANES else 0
        for start in range(0, whole, 4 * LANES):
            at = min(start, whole - 4 * LANES)  # The last stretch overlaps the one before.
            a = b = c = d = splat(0.0)  # So many sums at once hide each other's latency.
            for k in range(taps.shape[1]):
                a += load(row, at + 2 * k) * taps[n, k]
                b += load(row, at + 2 * k + LANES) * taps[n, k]
                c += load(row, at + 2 * k + 2 * LANES) * taps[n, k]
                d += load(row, at + 2 * k + 3 * LANES) * taps[n, k]
            store(to, at, a)
            store(to, at + LANES, b)
            store(to, at + 2 * LANES, c)
            store(to, at + 3 * LANES, d)
        for at in range(whole, to.size):
            to[at] = 0
            for k in range(taps.shape[1]):
                to[at] += row[at + 2 * k] * taps[n, k]


def margins(delay_samples: Floats, reach: int) -> tuple[int, int]:
    """For a filter that reaches so far each way: the input that its first output belongs to, and all that it needs."""
    first = reach - math.floor(delay_samples.min())
    return first, first + reach + math.ceil(delay_samples.max()) + 1


class DelayFilter:
    """`delay_samples` is how late each channel is. An output appears once all its inputs have."""

    def __init__(self, delay_samples: Floats) -> None:
        self.first_sample, self.span = margins(delay_samples, HALF_TAPS if delay_samples.any() else 0)
        whole = np.rint(delay_samples).astype(np.int64)
        t = np.arange(-HALF_TAPS, HALF_TAPS + 1) - (delay_samples - whole)[:, None]
        taps = np.sinc(t) * kaiser(t / (HALF_TAPS - 0.5))
        self._taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
        self._offsets = self.first_sample - HALF_TAPS + whole
        self.reset()

    def reset(self) -> None:
        self._held: Samples = np.empty((len(self._taps), 0), np.complex64)

    def __call__(self, iq: Samples) -> Samples:
        if self.span == 1:
            return iq
        iq = np.concatenate([self._held, iq], axis=1)
        out = np.empty((len(iq), max(iq.shape[1] - self.span + 1, 0)), np.complex64)
        _filter(iq, self._taps, self._offsets, out)
        self._held = iq[:, out.shape[1] :]
        return out
