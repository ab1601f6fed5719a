"""A polyphase filter bank: the stream as narrow bins, each with one complex value a frame.

Its filter is half power at a bin's edges, so that a bin's noise is independent from frame to frame, and it stops
within one bin of the centre, so that neither DC nor a strong neighbour leaks.
"""

import numpy as np
from scipy.fft import fft

from pdpdoa.common.array_types import Floats, Samples
from pdpdoa.common.simd.jit import kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, Array, load, splat, store

#: The filter's length in frames, its Kaiser taper, and its half-amplitude edge in bins.
TAPS, TAPER_BETA, EDGE_BINS = 8, 9.5, 0.56776
#: Nothing leaks into another bin with more than this share of its power.
LEAKAGE = 1e-9
#: So many cells of adjacent bins make one independent one, since their filters overlap.
BIN_MEMORY = 1.2
#: The most frames that are made at a time, so that they stay in the processor's cache.
BATCH_FRAMES = 8


def prototype(frames: Floats) -> Floats:
    """The filter so many frames from its middle."""
    taper = np.i0(TAPER_BETA * np.sqrt(np.maximum(1 - (2 * frames / TAPS) ** 2, 0)))
    return np.asarray(np.sinc(2 * EDGE_BINS * frames) * taper)


@kernel(reads("complex64", 2), reads("int64"), reads("float32", 3), writes("complex64", 3))
def _fold(held: Array, starts: Array, taps: Array, out: Array) -> None:
    """out[f, n] is the sum of channel n's `TAPS` frames from the fth on, times the taps, which I and Q each have."""
    size = taps.shape[2]
    for n in range(len(held)):
        samples = held[n, starts[n] :].view(np.float32)
        for frame in range(len(out)):
            folded = out[frame, n].view(np.float32)
            for at in range(0, size, LANES):
                summed = splat(0.0)
                for tap in range(TAPS):
                    summed += load(samples, (frame + tap) * size + at) * load(taps, (n, tap, at))
                store(folded, at, summed)


class FilterBank:
    """Bins ascend from the stream's lowest frequency, and their powers add up to the stream's."""

    def __init__(self, bins: int, delay_samples: Floats) -> None:
        """`delay_samples` is how late each channel is."""
        whole = np.rint(delay_samples).astype(np.int64)
        fraction, t = (delay_samples - whole)[:, None], np.arange(TAPS * bins)
        taps = prototype((t + 0.5 - fraction) / bins - TAPS / 2)
        taps *= (-1.0) ** t / np.sqrt(bins * np.sum(taps**2, axis=1, keepdims=True))  # The signs put DC in the middle.
        self._taps = np.repeat(taps, 2, axis=1).reshape(whole.size, TAPS, -1).astype(np.float32)
        self._bins, self._starts, self._span = bins, whole - whole.min(), TAPS * bins + int(np.ptp(whole))
        self._first_middle = TAPS * bins // 2 - int(whole.min())
        #: What each channel's bins must still be multiplied by, for the fraction of a sample in its delay.
        self.turns = np.exp(2j * np.pi * fraction * (np.arange(bins) / bins - 0.5)).astype(np.complex64)
        # Room for several batches, so that the filter's overlap is seldom moved.
        self._held = np.empty((whole.size, self._span + 3 * BATCH_FRAMES * bins), np.complex64)
        self._folded = np.empty((BATCH_FRAMES, whole.size, bins), np.complex64)
        self.restart(0)

    def restart(self, sample: int) -> None:
        """The next samples do not follow on from the last, and the first of them has this number."""
        self._start = self._stop = 0
        self._middle = sample + self._first_middle

    def frames_before(self, sample: int) -> int:
        """How many of the frames to come have their middle before this sample."""
        return max(-((self._middle - sample) // self._bins), 0)

    def missing(self, frames: int) -> int:
        """The samples that it still takes to make so many frames."""
        return max(self._span + (frames - 1) * self._bins - (self._stop - self._start), 0)

    @property
    def ready(self) -> int:
        """How many frames can be made now."""
        return max((self._stop - self._start - self._span) // self._bins + 1, 0)

    def fill(self, iq: Samples) -> Samples:
        """Returns the samples for which there was no room."""
        if self._stop == self._held.shape[1]:
            for row in self._held:
                row[: self._stop - self._start] = row[self._start :]
            self._start, self._stop = 0, self._stop - self._start
        count = min(iq.shape[1], self._held.shape[1] - self._stop)
        self._held[:, self._stop : self._stop + count] = iq[:, :count]
        self._stop += count
        return iq[:, count:]

    def take(self, frames: int) -> Samples:
        """[frames, channels, bins], which are the caller's until the next call."""
        _fold(self._held, self._starts + self._start, self._taps, self._folded[:frames])
        self._start, self._middle = self._start + frames * self._bins, self._middle + frames * self._bins
        return np.asarray(fft(self._folded[:frames], overwrite_x=True))
