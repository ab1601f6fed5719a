"""Finds a burst's edges by CUSUM (Page's test) on the power in the beam that it arrives in.

Each sample adds its log-likelihood ratio, burst against noise, to a cumulative sum. For a Gaussian signal, and a beam
power p over the noise, that is p · snr / (1 + snr) − ln(1 + snr). The burst lasts until the sum's peak.

A sample whose power lies outside the beam is *foreign*: it is another transmitter's, and lowers the sum however loud
it is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from pdpdoa.common.array_types import Floats, Samples
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import Array

from ..eigenstructure import NOISE_FLOOR, Eigenstructure

#: A burst has ended once the sum has fallen this far below its peak, and the allowed pause has passed.
CUSUM_THRESHOLD_NATS = 12.0
#: The allowed pause is this many times as long as the burst so far, within the three bounds below.
PAUSE_RATIO = 4
#: A pause this short never ends a burst.
MIN_PAUSE_S = 10e-6
#: Nor does a pause of so few independent samples, which is the longer bound in a narrow band.
MIN_PAUSE_LOOKS = 8
#: However long the burst, no longer pause is allowed, unless the lower bounds ask for it.
MAX_PAUSE_S = 200e-6
#: Another transmitter ends a burst sooner, by lasting for this share of the burst so far.
MAX_FOREIGN_SHARE = 0.5
#: One sample's log-likelihood ratio is capped at what this many silent samples subtract, so that no stray impulse can
#: prolong a burst.
MAX_LLR_RATIO = 4.0
#: The running sum assumes no higher SNR than this, so it follows a burst down to about 5 dB over its beam's noise.
MAX_CUSUM_SNR = 30.0
#: The search for the edges assumes no higher SNR than this, so it draws them about 20 dB under a strong burst's level.
MAX_EDGE_SNR = 1000.0
#: The running sum assumes at least this SNR, since at 0 every log-likelihood ratio would be 0.
MIN_CUSUM_SNR = 0.01
#: The edges are searched this many times, each with the mean power between the edges of the time before.
EDGE_ITERATIONS = 3
#: The probability that noise makes a sample look foreign.
FOREIGN_FALSE_ALARM = 1e-3
#: The share of a burst's power that may fall in each direction outside its beam.
BEAM_LEAKAGE = 0.005
#: The beam, the SNR and the noise are estimated anew after this many samples.
UPDATE_SAMPLES = 32
#: `BurstBeam.discount_past` divides the sums so far by this.
DISCOUNT_DIVISOR = 4

# The indices into the state array of `_run_cusum`. Its sums and counts leave out foreign samples.
#: The cumulative sum less its peak, in nats.
CUSUM = 0
#: The burst's SNR in its beam.
SNR = 1
#: The noise power in any one direction.
NOISE = 2
#: The energy in the beam. The entries from here to `OFF_BEAM_SAMPLES` are those that are discounted.
BEAM_ENERGY = 3
#: The samples in that sum.
BEAM_SAMPLES = 4
#: `BEAM_ENERGY` as it was at the cumulative sum's peak.
ENERGY_AT_PEAK = 5
#: `BEAM_SAMPLES` as it was at the cumulative sum's peak.
SAMPLES_AT_PEAK = 6
#: The energy outside the beam.
OFF_BEAM_ENERGY = 7
#: The samples in that sum.
OFF_BEAM_SAMPLES = 8
#: The samples since the estimates were last updated.
SAMPLES_SINCE_UPDATE = 9
#: The length of the state array.
STATE_SIZE = 10


class Edges(NamedTuple):
    """The likeliest extent of a burst."""

    start: int
    stop: int
    #: The mean SNR in the beam between the two.
    snr: float
    #: How many samples share its energy: (Σ power)² / Σ power².
    effective_samples: float


class _Limits(NamedTuple):
    """The constants of `_run_cusum` for one burst. Lengths are in samples."""

    correlation_length: float
    #: A sample is foreign if its power outside the beam is over this many times that expected in one direction.
    foreign_threshold: float
    off_beam_dimensions: int
    min_pause: float
    max_pause: float
    #: After so long without a new peak, the burst has ended even if the sum has hardly fallen.
    timeout: int


@inline
def _log_likelihood_ratio(power: float, snr: float, penalty: float) -> float:
    """That of one sample, clipped. `power` is over the noise, and `penalty` is ln(1 + snr)."""
    return min(power * snr / (1 + snr) - penalty, MAX_LLR_RATIO * penalty)


@inline
def _likeliest_segment(power: Array, mean_power: float, start: int, stop: int) -> tuple[int, int]:
    """The segment with the largest sum of log-likelihood ratios, or the given one if no sum is a number."""
    background = max(mean_power / MAX_EDGE_SNR, 1.0)
    snr = mean_power / background - 1
    penalty = math.log1p(snr)
    cusum = 0.0
    best_cusum = -np.inf
    last_reset = 0
    for t in range(power.size):
        if cusum < 0:
            cusum = 0.0
            last_reset = t
        cusum += _log_likelihood_ratio(power[t] / background, snr, penalty)
        if cusum > best_cusum:
            best_cusum = cusum
            start, stop = last_reset, t + 1
    return start, stop


@kernel(reads("complex64", 2), "int64", "int64", reads("complex128"), "float64")
def _find_edges(iq: Array, first: int, last: int, weights: Array, noise: float) -> tuple[int, int, float, float]:
    """Returns the fields of `Edges`, for the beam of these weights between the columns `first` and `last`."""
    power = np.empty(last - first)
    for t in range(power.size):
        beam = 0j
        for n in range(len(iq)):
            beam += weights[n].conjugate() * iq[n, first + t]
        power[t] = (beam.real**2 + beam.imag**2) / noise

    start, stop = 0, power.size
    for iteration in range(EDGE_ITERATIONS + 1):  # The last one only measures the final segment.
        power_sum = squared_power_sum = 0.0
        for t in range(start, stop):
            power_sum += power[t]
            squared_power_sum += power[t] ** 2
        mean_power = max(power_sum / (stop - start), 1 + MIN_CUSUM_SNR)
        if iteration < EDGE_ITERATIONS:
            start, stop = _likeliest_segment(power, mean_power, start, stop)
    return first + start, first + stop, mean_power - 1, power_sum**2 / (squared_power_sum + 1e-300)


@inline
def _update_estimates(signature_sum: Array, beam: Array, state: Array, off_beam_dimensions: int) -> None:
    """Points the beam along Σ x y*, with y its output so far (a power iteration), and updates the noise and the SNR."""
    energy = 1e-300
    for n in range(beam.size):
        energy += signature_sum[n].real ** 2 + signature_sum[n].imag ** 2
    for n in range(beam.size):
        beam[n] = signature_sum[n] * (1 / math.sqrt(energy))
    state[NOISE] = max(state[OFF_BEAM_ENERGY] / (state[OFF_BEAM_SAMPLES] * off_beam_dimensions), NOISE_FLOOR)
    state[SNR] = max(state[ENERGY_AT_PEAK] / (state[SAMPLES_AT_PEAK] * state[NOISE]) - 1, MIN_CUSUM_SNR)


@kernel(
    reads("complex64", 2),
    reads("int64"),
    reads("float64"),
    reads("float64"),
    writes("complex128", 2),
    writes("float64"),
)
def _run_cusum(
    iq: Array, columns: Array, scale: Array, limits: Array, vectors: Array, state: Array
) -> tuple[int, int, bool]:
    """The kernel of `BurstBeam.run_cusum`. `limits` holds the fields of `_Limits`."""
    start, stop, position, end, max_stop = columns
    correlation_length, foreign_threshold, off_beam_dimensions, min_pause, max_pause, timeout = limits
    beam, signature_sum, x = vectors[0], vectors[1], vectors[2]
    snr = min(state[SNR], MAX_CUSUM_SNR)
    penalty = math.log1p(snr)
    while position < end and stop < max_stop:
        output = 0j
        total_power = 0.0
        for n in range(beam.size):
            x[n] = iq[n, position] * scale[n]
            output += beam[n].conjugate() * x[n]
            total_power += x[n].real ** 2 + x[n].imag ** 2
        position += 1
        power = output.real**2 + output.imag**2
        off_beam_power = total_power - power
        noise = state[NOISE]

        # Outside the beam there is noise, the burst's leakage, and what the error in the beam's estimate lets through.
        expected_power = noise + power * (BEAM_LEAKAGE + noise / state[ENERGY_AT_PEAK])
        if off_beam_power <= foreign_threshold * expected_power:
            state[CUSUM] += _log_likelihood_ratio(power / noise, snr, penalty) / correlation_length
            state[BEAM_ENERGY] += power
            state[BEAM_SAMPLES] += 1
            state[OFF_BEAM_ENERGY] += off_beam_power
            state[OFF_BEAM_SAMPLES] += 1
            for n in range(beam.size):
                signature_sum[n] += x[n] * output.conjugate()
        else:
            # A foreign sample counts as silence, or as enough to cross the threshold in half the longest pause.
            state[CUSUM] -= max(penalty / correlation_length, 2 * CUSUM_THRESHOLD_NATS / max_pause)

        if state[CUSUM] > 0:  # A new peak extends the burst to here.
            stop = position
            state[CUSUM] = 0.0
            state[ENERGY_AT_PEAK] = state[BEAM_ENERGY]
            state[SAMPLES_AT_PEAK] = state[BEAM_SAMPLES]

        burst_samples = stop - start
        samples_since_peak = position - stop
        allowed_pause = min(max(PAUSE_RATIO * burst_samples, min_pause), max_pause)
        has_fallen = state[CUSUM] < -CUSUM_THRESHOLD_NATS
        if not has_fallen:
            allowed_pause = max(allowed_pause, timeout)
        foreign_samples = samples_since_peak - (state[BEAM_SAMPLES] - state[SAMPLES_AT_PEAK])
        is_replaced = foreign_samples > max(MAX_FOREIGN_SHARE * burst_samples, min_pause)
        if is_replaced or samples_since_peak > allowed_pause:
            return position, stop, True

        state[SAMPLES_SINCE_UPDATE] += 1
        if state[SAMPLES_SINCE_UPDATE] == UPDATE_SAMPLES:
            state[SAMPLES_SINCE_UPDATE] = 0
            _update_estimates(signature_sum, beam, state, off_beam_dimensions)
            snr = min(state[SNR], MAX_CUSUM_SNR)
            penalty = math.log1p(snr)
    return position, stop, False


class BurstBeam:
    """One burst's beam and CUSUM. All positions are columns of the caller's samples."""

    def __init__(
        self, eigen: Eigenstructure, sample_rate_hz: float, correlation_length: float, timeout_samples: int
    ) -> None:
        """`eigen` describes a span in which the burst begins, and its principal eigenvector is the first beam.

        After `timeout_samples` without a new peak, even the faintest burst has ended.
        """
        #: Scales the live channels as in `eigen`, and zeroes the others.
        self._scale = np.zeros(eigen.live.size)
        self._scale[eigen.live] = 1 / eigen.amplitude
        #: Its rows are the unit beam, the running sum whose direction that is, and scratch space for a snapshot.
        self._vectors = np.zeros((3, eigen.live.size), complex)
        self._beam = self._vectors[0]
        self._signature_sum = self._vectors[1]
        self._beam[eigen.live] = eigen.vector

        self._off_beam_dimensions = eigen.channels - 1
        min_pause_samples = max(MIN_PAUSE_S * sample_rate_hz, MIN_PAUSE_LOOKS * correlation_length)
        self.max_pause_samples = max(MAX_PAUSE_S * sample_rate_hz, min_pause_samples)
        limits = _Limits(
            correlation_length=correlation_length,
            foreign_threshold=gammainccinv(self._off_beam_dimensions, FOREIGN_FALSE_ALARM),
            off_beam_dimensions=self._off_beam_dimensions,
            min_pause=min_pause_samples,
            max_pause=self.max_pause_samples,
            timeout=timeout_samples,
        )
        self._limits = np.array(limits)

        self._state: Floats = np.zeros(STATE_SIZE)
        self._state[NOISE] = eigen.noise
        self._state[OFF_BEAM_SAMPLES] = eigen.window.samples
        self._state[OFF_BEAM_ENERGY] = eigen.noise * self._off_beam_dimensions * eigen.window.samples

    def edges(self, iq: Samples, first: int, last: int) -> Edges:
        """The burst's likeliest extent between these columns."""
        return Edges(*_find_edges(iq, first, last, self._beam * self._scale, self._state[NOISE]))

    def off_beam_noise_ratio(self, iq: Samples) -> float:
        """The power of these samples in each direction outside the beam, over the noise."""
        x = iq * self._scale[:, None]
        output = self._beam.conj() @ x
        off_beam_energy = (np.vdot(x, x) - np.vdot(output, output)).real
        return float(off_beam_energy / (output.size * self._off_beam_dimensions * self._state[NOISE]))

    def begin(self, samples: int, snr: float) -> None:
        """Starts the CUSUM at its peak, after so many samples of burst as `edges` has found."""
        state = self._state
        state[SNR] = snr
        state[BEAM_SAMPLES] = state[SAMPLES_AT_PEAK] = samples
        state[BEAM_ENERGY] = state[ENERGY_AT_PEAK] = samples * (1 + snr) * state[NOISE]
        self._signature_sum[:] = self._beam * state[BEAM_ENERGY]

    def run_cusum(
        self, iq: Samples, start: int, stop: int, position: int, end: int, max_stop: int
    ) -> tuple[int, int, bool]:
        """Extends the burst from `start` to `stop` with the samples from `position` to `end`, up to `max_stop`.

        Returns the new position, the new stop, and whether the burst has ended there.
        """
        columns = np.array([start, stop, position, end, max_stop])
        position, stop, has_ended = _run_cusum(iq, columns, self._scale, self._limits, self._vectors, self._state)
        return position, stop, has_ended

    def discount_past(self) -> None:
        """Gives the coming samples more weight than the past ones, since a long burst may move or fade."""
        self._state[BEAM_ENERGY : OFF_BEAM_SAMPLES + 1] /= DISCOUNT_DIVISOR
        self._signature_sum /= DISCOUNT_DIVISOR
