"""Compiled signal generators. Each sample depends on its index alone, so any split gives the same."""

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

#: Columns of `emitters`. Angles are in turns, rates in turns a sample, and times in samples.
AMPLITUDE, IS_NOISE, OFFSET, MIDDLE, SWING, SWEEP_RATE, START, BURST, PERIOD, IS_INJECTED = range(10)
AUDIO, DEVIATION, COLUMNS = range(10, 13)
#: FM is by a chord of tones at these multiples of `AUDIO`, which share the deviation equally.
CHORD = 1.0, 0.613, 0.371


@inline
def _turning(rate: float, first: int) -> Lanes:
    """The phase of a tone in a tile from this sample on."""
    return ramp(0.0) * rate + (first * rate - np.floor(first * rate))  # Far quicker than %.


@inline
def _mix(z: np.uint64) -> np.uint64:
    """The output function of the SplitMix64 generator."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def _gaussian(key: np.uint64, first: int, scratch: Array) -> tuple[Lanes, Lanes]:
    """Complex normal values of unit power, by the Box-Muller transform."""
    for lane in range(LANES):
        word = _mix(key + np.uint64(first + lane) * np.uint64(0x9E3779B97F4A7C15))
        scratch[0, lane] = np.float32(np.int32(word >> np.uint64(33)))
        scratch[1, lane] = np.float32(np.int32(word & np.uint64(0xFFFFFF)))
    radius = sqrt(0.0 - log((load(scratch, 0) + 0.5) * 2.0**-31))
    sine, cosine = sincos_cycles(load(scratch, 1) * 2.0**-24)
    return radius * cosine, radius * sine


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
    first: int, keys: Array, noise: float, emitters: Array, turns: Array, coupling: Array, gains: Array, out: Array
) -> None:
    """Fill whole tiles of `out` from sample `first` on.

    turns[e, n] gives channel n's phase for emitter e, as the factors of sin θ, cos θ and 1. `coupling` mixes the
    antennas' signals, unless it is empty. `keys` seed the channels' noise and then the emitters'.
    """
    channels = len(out)
    scratch, still = new_tile(2), np.empty(turns.shape[:2], np.complex64)
    waves = new_tile(2 * channels + 2)  # The last two rows hold what is injected behind the antennas.
    for e in range(len(emitters)):
        x, y = math.sin(2 * math.pi * emitters[e, MIDDLE]), math.cos(2 * math.pi * emitters[e, MIDDLE])
        for n in range(channels):
            still[e, n] = cmath.exp(2j * math.pi * (turns[e, n, 0] * x + turns[e, n, 1] * y + turns[e, n, 2]))
    for column in range(0, out.shape[1], LANES):
        index = first + column
        for row in range(2 * channels + 2):
            store(waves, row, splat(0.0))
        for e in range(len(emitters)):
            since, burst, period = index - emitters[e, START], emitters[e, BURST], emitters[e, PERIOD]
            if since <= -LANES or (since >= burst and burst <= since % period < period - LANES):
                continue
            level = select(ramp(min(since, 0.0)) >= 0.0, emitters[e, AMPLITUDE], 0.0)
            if burst < np.inf and not 0 <= since % period < burst - LANES:
                for lane in range(LANES):
                    scratch[0, lane] = (since + lane) % period < burst
                level *= load(scratch, 0)
            if emitters[e, IS_NOISE]:
                a, b = _gaussian(keys[channels + e], index, scratch)
            else:
                phase = _turning(emitters[e, OFFSET], index)
                for tone in range(len(CHORD) if emitters[e, AUDIO] else 0):
                    rate = CHORD[tone] * emitters[e, AUDIO]
                    swing = emitters[e, DEVIATION] / (2 * math.pi * len(CHORD) * rate)
                    phase += sincos_cycles(_turning(rate, index))[0] * swing
                b, a = sincos_cycles(phase)
            a, b = a * level, b * level
            if emitters[e, IS_INJECTED]:
                store(waves, 2 * channels, load(waves, 2 * channels) + a)
                store(waves, 2 * channels + 1, load(waves, 2 * channels + 1) + b)
                continue
            moving, u, v = emitters[e, SWING] != 0, splat(0.0), splat(0.0)
            if moving:
                _, sweep = sincos_cycles(_turning(emitters[e, SWEEP_RATE], index))
                u, v = sincos_cycles(splat(emitters[e, MIDDLE]) - sweep * emitters[e, SWING])
            for n in range(channels):
                sine, cosine = (
                    sincos_cycles(u * turns[e, n, 0] + v * turns[e, n, 1] + turns[e, n, 2])
                    if moving
                    else (splat(still[e, n].imag), splat(still[e, n].real))
                )
                store(waves, 2 * n, load(waves, 2 * n) + a * cosine - b * sine)
                store(waves, 2 * n + 1, load(waves, 2 * n + 1) + a * sine + b * cosine)
        for n in range(channels):
            real, imag = _gaussian(keys[n], index, scratch)
            real, imag = real * noise + load(waves, 2 * n), imag * noise + load(waves, 2 * n + 1)
            real, imag = real + load(waves, 2 * channels), imag + load(waves, 2 * channels + 1)
            for m in range(len(coupling)):
                a, b, c, d = load(waves, 2 * m), load(waves, 2 * m + 1), coupling[n, m].real, coupling[n, m].imag
                real, imag = real + a * c - b * d, imag + a * d + b * c
            c, d = gains[n].real, gains[n].imag
            store_complex(out, (n, column), real * c - imag * d, real * d + imag * c)
