"""Follows one burst, sample by sample, in the beam that it arrives in.

Each sample adds its log-likelihood ratio, burst against noise, to a score. The burst lasts until the score's peak.
A sample whose power lies outside the beam is another transmitter's, and counts against it however loud it is.
"""

import math

import numpy as np
from scipy.special import gammainccinv

from pdpdoa.common.array_types import Floats, Samples
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import Array

from ..eigenstructure import Eigenstructure

#: A burst has ended once its score has fallen so far, in nats, and its pause has passed.
ENDING_FALL = 12.0
#: A pause ends a burst if it is four times as long as the burst so far, but within these bounds.
PAUSE_TIMES, SHORTEST_PAUSE_S, LONGEST_PAUSE_S = 4, 10e-6, 200e-6
SHORTEST_PAUSE_LOOKS = 8
#: Another transmitter ends it sooner, by lasting for this share of the burst so far.
REPLACED_SHARE = 0.5
#: A sample wins at most what so many of noise lose, so that no stray impulse can prolong a burst.
MOST_GAIN = 4.0
#: A burst is followed down to about 5 dB over its beam's noise, but its edges are drawn about 20 dB under its level.
FOLLOWED_SNR, EDGE_SNR = 30.0, 1000.0
#: Noise makes a sample look like another transmitter's this often.
FOREIGN_CHANCE = 1e-3
#: The share of a burst's own power that may fall in each direction outside its beam.
LEAKAGE = 0.005
#: The beam, the level and the noise are brought up to date this often.
UPDATE_SAMPLES = 32
#: A follower's state. The score is counted from its peak, and the sums of power are those of the burst's own samples.
SCORE, SNR, NOISE, BEAM_SUM, COUNT, PEAK_BEAM_SUM, PEAK_COUNT, REST_SUM, REST_COUNT, SINCE_UPDATE = range(10)


@inline
def _gain(power: float, snr: float, loss: float) -> float:
    """The log-likelihood ratio of a beam's power over its noise. `loss` is ln(1 + snr)."""
    return min(power * snr / (1 + snr) - loss, MOST_GAIN * loss)


@kernel(reads("complex64", 2), "int64", "int64", reads("complex128"), "float64")
def _edges(iq: Array, first: int, last: int, weights: Array, noise: float) -> tuple[int, int, float, float]:
    power, start, stop = np.empty(last - first), 0, last - first
    for t in range(power.size):
        beam = 0j
        for n in range(len(iq)):
            beam += weights[n].conjugate() * iq[n, first + t]
        power[t] = (beam.real**2 + beam.imag**2) / noise
    for attempt in range(4):  # Each knows the burst's level better.
        summed = squares = 0.0
        for t in range(start, stop):
            summed, squares = summed + power[t], squares + power[t] ** 2
        loud = max(summed / (stop - start), 1.01)
        if attempt == 3:
            break
        quiet = max(loud / EDGE_SNR, 1.0)
        snr, score, best, since = loud / quiet - 1, 0.0, -np.inf, 0
        loss = math.log1p(snr)
        for t in range(power.size):
            if score < 0:
                score, since = 0.0, t
            score += _gain(power[t] / quiet, snr, loss)
            if score > best:
                best, start, stop = score, since, t + 1
    return first + start, first + stop, loud - 1, summed**2 / (squares + 1e-300)


@inline
def _update(summed: Array, beam: Array, state: Array, spare: int) -> None:
    energy = 1e-300
    for n in range(beam.size):
        energy += summed[n].real ** 2 + summed[n].imag ** 2
    for n in range(beam.size):
        beam[n] = summed[n] * (1 / math.sqrt(energy))
    state[NOISE] = max(state[REST_SUM] / (state[REST_COUNT] * spare), 1e-7)
    state[SNR] = max(state[PEAK_BEAM_SUM] / (state[PEAK_COUNT] * state[NOISE]) - 1, 0.01)


@kernel(
    reads("complex64", 2),
    reads("int64"),
    reads("float64"),
    reads("float64"),
    writes("complex128", 2),
    writes("float64"),
)
def _follow(iq: Array, places: Array, scale: Array, rules: Array, beams: Array, state: Array) -> tuple[int, int, bool]:
    """Returns where it has got to, where the burst stops so far, and whether that is final.

    `beams` holds the unit beam, the running sum that it is the direction of, and room for a sample.
    """
    start, stop, position, end, cut = places
    memory, foreign_limit, spare, shortest_pause, longest_pause, patience = rules
    beam, summed, x = beams[0], beams[1], beams[2]
    snr = min(state[SNR], FOLLOWED_SNR)
    loss = math.log1p(snr)
    while position < end and stop < cut:
        own, rest = 0j, 0.0
        for n in range(beam.size):
            x[n] = iq[n, position] * scale[n]
            own += beam[n].conjugate() * x[n]
            rest += x[n].real ** 2 + x[n].imag ** 2
        power, noise = own.real**2 + own.imag**2, state[NOISE]
        rest, position = rest - power, position + 1
        if not rest <= foreign_limit * (noise + power * (LEAKAGE + noise / state[PEAK_BEAM_SUM])):
            state[SCORE] -= max(loss / memory, 2 * ENDING_FALL / longest_pause)
        else:
            state[SCORE] += _gain(power / noise, snr, loss) / memory
            state[BEAM_SUM], state[COUNT] = state[BEAM_SUM] + power, state[COUNT] + 1
            state[REST_SUM], state[REST_COUNT] = state[REST_SUM] + rest, state[REST_COUNT] + 1
            for n in range(beam.size):
                summed[n] += x[n] * own.conjugate()
        if state[SCORE] > 0:
            stop, state[SCORE], state[PEAK_BEAM_SUM], state[PEAK_COUNT] = position, 0.0, state[BEAM_SUM], state[COUNT]
        pause = min(max(PAUSE_TIMES * (stop - start), shortest_pause), longest_pause)
        foreign = position - stop - (state[COUNT] - state[PEAK_COUNT])
        is_replaced = foreign > max(REPLACED_SHARE * (stop - start), shortest_pause)
        if is_replaced or position - stop > (pause if state[SCORE] < -ENDING_FALL else max(pause, patience)):
            return position, stop, True
        state[SINCE_UPDATE] += 1
        if state[SINCE_UPDATE] == UPDATE_SAMPLES:
            _update(summed, beam, state, spare)
            snr, state[SINCE_UPDATE] = min(state[SNR], FOLLOWED_SNR), 0
            loss = math.log1p(snr)
    return position, stop, False


class BurstBeam:
    """Starts from the wavefront of a span in which a burst begins. Places are columns of the caller's samples."""

    def __init__(self, wave: Eigenstructure, sample_rate_hz: float, correlation_length: float, patience: int) -> None:
        """After `patience` samples without a new peak, even the faintest burst has ended."""
        self._scale, self._beams = np.zeros(wave.live.size), np.zeros((3, wave.live.size), complex)
        self._scale[wave.live], self._beams[0, wave.live] = 1 / wave.amplitude, wave.vector
        spare, shortest = (
            wave.channels - 1,
            max(SHORTEST_PAUSE_S * sample_rate_hz, SHORTEST_PAUSE_LOOKS * correlation_length),
        )
        self.longest_pause = max(LONGEST_PAUSE_S * sample_rate_hz, shortest)
        limit = gammainccinv(spare, FOREIGN_CHANCE)
        self._rules = np.array([correlation_length, limit, spare, shortest, self.longest_pause, patience])
        self._state: Floats = np.zeros(SINCE_UPDATE + 1)
        self._state[NOISE], self._state[REST_COUNT] = wave.noise, wave.window.samples
        self._state[REST_SUM] = wave.noise * spare * wave.window.samples

    def edges(self, iq: Samples, first: int, last: int) -> tuple[int, int, float, float]:
        """The likeliest start and stop between these, the SNR there, and how many samples share its energy."""
        return _edges(iq, first, last, self._beams[0] * self._scale, self._state[NOISE])  # type: ignore[no-any-return]

    def outside(self, iq: Samples) -> float:
        """The power of these samples in each direction outside the beam, over the noise."""
        x = iq * self._scale[:, None]
        inside = self._beams[0].conj() @ x
        return float(
            (np.vdot(x, x) - np.vdot(inside, inside)).real / (inside.size * self._rules[2] * self._state[NOISE])
        )

    def begin(self, samples: int, snr: float) -> None:
        """With what `edges` has found so far."""
        state = self._state
        state[SNR], state[COUNT], state[PEAK_COUNT] = snr, samples, samples
        state[BEAM_SUM] = state[PEAK_BEAM_SUM] = samples * (1 + snr) * state[NOISE]
        self._beams[1] = self._beams[0] * state[BEAM_SUM]

    def follow(self, iq: Samples, start: int, stop: int, position: int, end: int, cut: int) -> tuple[int, int, bool]:
        """From `position` until the samples `end`, the burst reaches `cut`, or it is over. As `_follow` otherwise."""
        places = np.array([start, stop, position, end, cut])
        return _follow(iq, places, self._scale, self._rules, self._beams, self._state)  # type: ignore[no-any-return]

    def age(self) -> None:
        """Let what comes count for more than what was, since a long burst may move or fade."""
        self._state[BEAM_SUM : REST_COUNT + 1] /= 4
        self._beams[1] /= 4
