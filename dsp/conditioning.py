"""Conditions a raw block of samples: peak and clipping detection, power in dBFS, and DC removal.

The DC estimate is an exponential moving average of Hann-weighted cell means: dc += weight · (cell mean − dc).
"""

import math

import numpy as np
from numpy.typing import NDArray

from pdpdoa.common.array_types import Floats, Samples
from pdpdoa.common.simd.functions import log
from pdpdoa.common.simd.jit import kernel, reads, writes
from pdpdoa.common.simd.lanes import LANES, Array, bits, load_complex, splat, store

#: The DC estimate is updated once in this many samples, counted from the stream's start and not from a block's edge.
DC_CELL_SAMPLES = 1024
#: The estimate's time constant. It makes a notch about 3 Hz wide at the centre frequency.
DC_AVERAGING_S = 0.1
#: The largest steady weight of one cell in the estimate. It applies at low sample rates, where a cell is long.
MAX_DC_WEIGHT = 0.25
#: A sample is clipped if it reaches this share of full scale.
CLIPPING_SHARE = 0.99
#: Where full scale is unknown, at least this many values must equal the peak, as on a clipped signal's flat top.
MIN_CLIPPED_VALUES = 3
#: A power under this is too near the underflow of single precision, and is summed in double precision.
MIN_FLOAT32_POWER = 1e-30
#: A power over this is too near the overflow of single precision, and is summed in double precision.
MAX_FLOAT32_POWER = 1e30


def _hann_weights(count: int) -> Floats:
    """Weights for a mean into which signals beside DC hardly leak."""
    weights = np.hanning(count + 2)[1:-1]
    return weights / weights.sum()


_CELL_WEIGHTS = _hann_weights(DC_CELL_SAMPLES)


@kernel(reads("complex64", 2))
def peak(iq: Array) -> float:
    """The largest |I| or |Q| of C-ordered samples; not finite if any of them is not."""
    # Floats without their sign bit sort as integers do, with infinity and NaN last.
    words = iq.reshape(iq.size).view(np.uint32)
    largest = np.uint32(0)
    for i in range(words.size):
        largest = max(largest, np.uint32(words[i] & np.uint32(0x7FFFFFFF)))
    return float(np.uint32(largest).view(np.float32))


def is_clipped(iq: Samples, largest: float, full_scale: float | None) -> bool:
    """Whether samples whose peak is `largest` touch the converter's limit.

    Float data may not state its full scale. It then counts as clipped if it has a flat top at or just under 1.
    """
    if full_scale is not None:
        return largest >= CLIPPING_SHARE * full_scale
    if not CLIPPING_SHARE <= largest <= 1.0:
        return False
    values_at_peak = int(np.count_nonzero(np.abs(iq.view(np.float32)) == largest))
    return values_at_peak >= MIN_CLIPPED_VALUES


@kernel(reads("complex64", 2), writes("float32"))
def _power_dbfs(iq: Array, out: Array) -> None:
    """out[t] = 10 log₁₀ of the mean of |iq[n, t]|² over the channels n."""
    for start in range(0, iq.shape[1], LANES):
        if start + LANES <= iq.shape[1]:
            power = splat(0.0)
            for n in range(len(iq)):
                real, imag = load_complex(iq, (n, start))
                power += real * real + imag * imag
            if not bits((power < MIN_FLOAT32_POWER) | (power > MAX_FLOAT32_POWER)):
                store(out, start, log(power * (1 / len(iq))) * (10 / math.log(10)))
                continue
        # The scalar path takes the block's tail, and powers beyond single precision.
        for t in range(start, min(start + LANES, iq.shape[1])):
            exact_power = 0.0
            for n in range(len(iq)):
                exact_power += np.float64(iq[n, t].real) ** 2 + np.float64(iq[n, t].imag) ** 2
            out[t] = 10 * np.log10(exact_power / len(iq))


def snapshot_power_dbfs(iq: Samples) -> NDArray[np.float32]:
    """Each snapshot's mean power per element."""
    out = np.empty(iq.shape[1], np.float32)
    _power_dbfs(iq, out)
    return out


@kernel(reads("complex64", 2), "int64", "float64", writes("complex128"), writes("complex128"), reorder_sums=True)
def _subtract_dc(iq: Array, samples_before: int, min_weight: float, dc: Array, cell_sums: Array) -> Array:
    """Returns the samples less `dc`, which it updates. `cell_sums` carries an unfinished cell to the next block."""
    out = np.empty(iq.shape, np.complex64)
    for n in range(iq.shape[0]):
        start = 0
        while start < iq.shape[1]:
            offset_in_cell = (samples_before + start) % DC_CELL_SAMPLES
            stop = min(start + DC_CELL_SAMPLES - offset_in_cell, iq.shape[1])
            raw = iq[n, start:stop]
            clean = out[n, start:stop]
            weights = _CELL_WEIGHTS[offset_in_cell:]
            channel_dc = np.complex64(dc[n])
            real = imag = 0.0
            for t in range(stop - start):
                real += raw[t].real * weights[t]
                imag += raw[t].imag * weights[t]
                clean[t] = raw[t] - channel_dc
            cell_sums[n] += complex(real, imag)
            if (samples_before + stop) % DC_CELL_SAMPLES == 0:
                # The estimate starts as the plain mean of all cells, so that it settles at once.
                weight = max(DC_CELL_SAMPLES / (samples_before + stop), min_weight)
                dc[n] += weight * (cell_sums[n] - dc[n])
                cell_sums[n] = 0
            start = stop
    return out


class DcRemover:
    """Subtracts each channel's slowly averaged mean."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._min_weight = min(DC_CELL_SAMPLES / (DC_AVERAGING_S * sample_rate_hz), MAX_DC_WEIGHT)
        self._samples_seen = 0

    def __call__(self, iq: Samples) -> Samples:
        if self._samples_seen == 0:
            self._dc = iq[:, :DC_CELL_SAMPLES] @ _hann_weights(min(iq.shape[1], DC_CELL_SAMPLES))
            self._cell_sums = np.zeros_like(self._dc)
        out: Samples = _subtract_dc(iq, self._samples_seen, self._min_weight, self._dc, self._cell_sums)
        self._samples_seen += iq.shape[1]
        return out
