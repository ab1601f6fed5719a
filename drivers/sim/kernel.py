"""The simulator's compiled signal generator: narrowband plane waves in white Gaussian noise.

    x[n] = gain[n] · (antenna[n] + Σ_m coupling[n, m] · antenna[m] + injected + noise[n])
    antenna[n] = Σ_e signal[e] · exp(2πj · phase of emitter e at antenna n)

Noise comes from a counter-based generator (SplitMix64 and the Box-Muller transform), and tones from the sample index.
So each sample depends on its index alone, and any split into blocks gives the same stream.
"""

import cmath
import math

import numpy as np

from pdpdoa.common.simd.functions import log, sincos_cycles
from pdpdoa.common.simd.jit import inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import (
    LANES,
    Array,
    Lanes,
    load,
    new_tile,
    ramp,
    select,
    splat,
    sqrt,
    store,
    store_complex,
)

# The columns of `emitters`. Angles are in cycles, frequencies in cycles a sample, and times in samples.
#: The RMS amplitude, where 1 is full scale.
AMPLITUDE = 0
#: 1 for white Gaussian noise, and 0 for a carrier.
IS_NOISE = 1
#: The carrier's offset from the tuned frequency.
OFFSET = 2
#: The angle of arrival at sample t is SWEEP_CENTRE − SWEEP_AMPLITUDE · cos(2π · SWEEP_RATE · t).
SWEEP_CENTRE = 3
#: Half of the sweep's span, and 0 for an emitter that stands still.
SWEEP_AMPLITUDE = 4
#: The frequency of the sweep, there and back.
SWEEP_RATE = 5
#: When the first burst begins.
START = 6
#: The length of a burst, which is infinite for a continuous emitter.
BURST = 7
#: The time from one burst's start to the next, which is infinite for a single burst.
PERIOD = 8
#: 1 if the signal bypasses the antennas, and reaches all channels alike.
IS_INJECTED = 9
#: The highest modulating frequency of FM, and 0 for an unmodulated carrier.
AUDIO = 10
#: The peak frequency deviation of FM.
DEVIATION = 11
#: The number of columns.
COLUMNS = 12

#: FM is modulated by tones at these multiples of `AUDIO`, which share the deviation equally.
AUDIO_TONES = 1.0, 0.613, 0.371
#: The increment of SplitMix64's counter: 2⁶⁴ over the golden ratio.
SPLITMIX_GAMMA = 0x9E3779B97F4A7C15


@inline
def _phase_ramp(rate: float, first: int) -> Lanes:
    """The phase in cycles of a tone of `rate` cycles a sample, over the tile that starts at sample `first`."""
    return ramp(0.0) * rate + (first * rate - np.floor(first * rate))  # Far quicker than %.


@inline
def _splitmix64(z: np.uint64) -> np.uint64:
    """The output function of the SplitMix64 generator."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def _gaussian(key: np.uint64, first: int, scratch: Array) -> tuple[Lanes, Lanes]:
    """Complex normal values of unit power, by the Box-Muller transform."""
    for lane in range(LANES):
        word = _splitmix64(key + np.uint64(first + lane) * np.uint64(SPLITMIX_GAMMA))
        # The top 31 bits give the radius, and the lowest 24 the phase.
        scratch[0, lane] = np.float32(np.int32(word >> np.uint64(33)))
        scratch[1, lane] = np.float32(np.int32(word & np.uint64(0xFFFFFF)))
    radius = sqrt(0.0 - log((load(scratch, 0) + 0.5) * 2.0**-31))
    sine, cosine = sincos_cycles(load(scratch, 1) * 2.0**-24)
    return radius * cosine, radius * sine


@inline
def _carrier(emitters: Array, e: int, first: int) -> tuple[Lanes, Lanes]:
    """The real and imaginary parts of emitter e's carrier, with any FM, at unit amplitude."""
    phase = _phase_ramp(emitters[e, OFFSET], first)
    if emitters[e, AUDIO]:
        for tone in range(len(AUDIO_TONES)):
            rate = AUDIO_TONES[tone] * emitters[e, AUDIO]
            modulation_index_cycles = emitters[e, DEVIATION] / (2 * math.pi * len(AUDIO_TONES) * rate)
            phase += sincos_cycles(_phase_ramp(rate, first))[0] * modulation_index_cycles
    sine, cosine = sincos_cycles(phase)
    return cosine, sine


@inline
def _envelope(amplitude: float, elapsed: float, burst: float, period: float, scratch: Array) -> Lanes:
    """The amplitude while an emitter is on and else 0, over the tile that starts `elapsed` samples after it does."""
    envelope = select(ramp(min(elapsed, 0.0)) >= 0.0, amplitude, 0.0)
    if burst < np.inf and not 0 <= elapsed % period < burst - LANES:
        # A burst may begin or end within this tile, so each lane gets a mask of 0 or 1.
        for lane in range(LANES):
            scratch[0, lane] = (elapsed + lane) % period < burst
        envelope *= load(scratch, 0)
    return envelope


@inline
def _add_plane_wave(
    antennas: Array, real: Lanes, imag: Lanes, emitters: Array, e: int, first: int, geometry: Array, steering: Array
) -> None:
    """Add emitter e's signal times its steering vector, which is computed for each sample if the emitter moves."""
    is_moving = emitters[e, SWEEP_AMPLITUDE] != 0
    sin_angle, cos_angle = splat(0.0), splat(0.0)
    if is_moving:
        _, sweep = sincos_cycles(_phase_ramp(emitters[e, SWEEP_RATE], first))
        sin_angle, cos_angle = sincos_cycles(splat(emitters[e, SWEEP_CENTRE]) - sweep * emitters[e, SWEEP_AMPLITUDE])
    for n in range(steering.shape[1]):
        if is_moving:
            phase = sin_angle * geometry[e, n, 0] + cos_angle * geometry[e, n, 1] + geometry[e, n, 2]
            sine, cosine = sincos_cycles(phase)
        else:
            sine, cosine = splat(steering[e, n].imag), splat(steering[e, n].real)
        store(antennas, 2 * n, load(antennas, 2 * n) + real * cosine - imag * sine)
        store(antennas, 2 * n + 1, load(antennas, 2 * n + 1) + real * sine + imag * cosine)


@kernel(
    "int64",
    reads("uint64"),
    "float32",
    reads("float64", 2),
    reads("float32", 3),
    reads("complex64", 2),
    reads("complex64"),
    writes("complex64", 2),
)
def render(
    first: int,
    keys: Array,
    noise_rms: float,
    emitters: Array,
    geometry: Array,
    coupling: Array,
    gains: Array,
    out: Array,
) -> None:
    """Fill whole tiles of `out` from sample `first` on.

    For an angle of arrival θ, the phase in cycles of emitter e at antenna n is geometry[e, n] · (sin θ, cos θ, 1).
    `coupling` is the mutual coupling matrix, or empty. `keys` seed the channels' noise and then the emitters'.
    """
    channels = len(out)
    scratch = new_tile(2)
    # Rows 2n and 2n + 1 are the real and imaginary parts of antenna n. The last two are the injected signal's.
    antennas = new_tile(2 * channels + 2)
    injected_row = 2 * channels

    # The steering vectors of the emitters that stand still.
    steering = np.empty(geometry.shape[:2], np.complex64)
    for e in range(len(emitters)):
        angle_rad = 2 * math.pi * emitters[e, SWEEP_CENTRE]
        sin_angle, cos_angle = math.sin(angle_rad), math.cos(angle_rad)
        for n in range(channels):
            phase = geometry[e, n, 0] * sin_angle + geometry[e, n, 1] * cos_angle + geometry[e, n, 2]
            steering[e, n] = cmath.exp(2j * math.pi * phase)

    for column in range(0, out.shape[1], LANES):
        index = first + column
        for row in range(2 * channels + 2):
            store(antennas, row, splat(0.0))

        for e in range(len(emitters)):
            elapsed = index - emitters[e, START]
            burst, period = emitters[e, BURST], emitters[e, PERIOD]
            if elapsed <= -LANES or (elapsed >= burst and burst <= elapsed % period < period - LANES):
                continue  # The whole tile lies before the start, or between bursts.
            envelope = _envelope(emitters[e, AMPLITUDE], elapsed, burst, period, scratch)
            if emitters[e, IS_NOISE]:
                real, imag = _gaussian(keys[channels + e], index, scratch)
            else:
                real, imag = _carrier(emitters, e, index)
            real, imag = real * envelope, imag * envelope
            if emitters[e, IS_INJECTED]:
                store(antennas, injected_row, load(antennas, injected_row) + real)
                store(antennas, injected_row + 1, load(antennas, injected_row + 1) + imag)
            else:
                _add_plane_wave(antennas, real, imag, emitters, e, index, geometry, steering)

        for n in range(channels):
            real, imag = _gaussian(keys[n], index, scratch)
            real = real * noise_rms + load(antennas, 2 * n) + load(antennas, injected_row)
            imag = imag * noise_rms + load(antennas, 2 * n + 1) + load(antennas, injected_row + 1)
            for m in range(len(coupling)):
                other_real, other_imag = load(antennas, 2 * m), load(antennas, 2 * m + 1)
                weight = coupling[n, m]
                real = real + other_real * weight.real - other_imag * weight.imag
                imag = imag + other_real * weight.imag + other_imag * weight.real
            gain = gains[n]
            store_complex(out, (n, column), real * gain.real - imag * gain.imag, real * gain.imag + imag * gain.real)
