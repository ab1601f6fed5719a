"""The compiled estimator of a line: project, polish, certify, and otherwise search. See docs/method.md."""

from typing import Any

import numpy as np

from pdpdoa.common.simd.functions import asin_deg, atan2_cycles, sincos_cycles
from pdpdoa.common.simd.jit import inline, reads
from pdpdoa.common.simd.lanes import (
    Array,
    Lanes,
    Mask,
    bits,
    copysign,
    fabs,
    invert,
    load,
    maximum,
    minimum,
    select,
    splat,
    sqrt,
    store,
)

from .loop import SHARED_LIMITS, loop_kernel
from .tiles import times_conjugate

#: Columns of `elements`: turns per unit of u, the same in radians and its square; and for the pair that ends at this
#: element, its length in turns per unit of u and its weights in the projection and in the best fit of u.
TURNS, RADIANS, RADIANS_SQUARED, PAIR_TURNS, PAIR_WEIGHT, FIT_WEIGHT = range(6)
#: Columns of `lines`: the step in ‖p‖²/2 from the line before, and the u that unwrapping adds.
SCORE_STEP, OFFSET_U = range(2)
#: Entries of `limits`, after the loop's.
LOW_U, HIGH_U, REACH_U, TOLERANCE_U = range(SHARED_LIMITS, SHARED_LIMITS + 4)


@inline
def _pick_line(x: Array, own: Any, limits: Array, projected: Array) -> tuple[Lanes, Lanes]:
    """u by phase-difference projection on the neighbouring pairs."""
    elements, lines, wrap_pair = own
    along = fitted = splat(0.0)
    for n in range(1, len(elements)):
        real, imag = times_conjugate(load(x, 2 * n), load(x, 2 * n + 1), load(x, 2 * n - 2), load(x, 2 * n - 1))
        phase = atan2_cycles(imag, real)
        store(projected, n - 1, phase)
        along += phase * elements[n, PAIR_WEIGHT]
        fitted += phase * elements[n, FIT_WEIGHT]
    for n in range(1, len(elements)):
        store(projected, n - 1, load(projected, n - 1) - along * elements[n, PAIR_TURNS])
    # Half the squared distance to line k is a constant plus p̂·q + ‖p‖²/2, and the next line's q
    # is one greater in one pair.
    score, best, offset = splat(0.0), splat(0.0), splat(lines[0, OFFSET_U])
    for k in range(1, len(lines)):
        score += load(projected, wrap_pair[k - 1]) + lines[k, SCORE_STEP]
        offset = select(score < best, lines[k, OFFSET_U], offset)
        best = minimum(score, best)
    return fitted + offset, splat(0.0)


@inline
def _polish(
    x: Array, own: Any, limits: Array, turned: Array, start: Any, moving: Mask, hopeless: Lanes, steps: int
) -> Any:
    """Climb |a(u)ᴴx|² in the `moving` lanes. Returns the angle, no elevation, that power, and the unsettled lanes.

    Newton's method runs on the logarithm, which is nearly a parabola over most of a lobe.
    A lane whose power stays below `hopeless` is given up.
    """
    elements, power = own[0], splat(0.0)
    reach = splat(limits[REACH_U])
    u = maximum(minimum(start[0], limits[HIGH_U]), limits[LOW_U])
    for _ in range(steps):
        for n in range(len(elements)):
            real, imag = load(x, 2 * n), load(x, 2 * n + 1)
            if elements[n, TURNS]:
                sine, cosine = sincos_cycles(u * elements[n, TURNS])
                real, imag = times_conjugate(real, imag, cosine, sine)
            store(turned, 2 * n, real)
            store(turned, 2 * n + 1, imag)
        re0 = im0 = re1 = im1 = re2 = im2 = splat(0.0)
        for n in range(len(elements)):  # A loop of its own, since one for both would not fit the registers.
            real, imag = load(turned, 2 * n), load(turned, 2 * n + 1)
            re0 += real
            im0 += imag
            re1 += real * elements[n, RADIANS]
            im1 += imag * elements[n, RADIANS]
            re2 += real * elements[n, RADIANS_SQUARED]
            im2 += imag * elements[n, RADIANS_SQUARED]
        here = re0 * re0 + im0 * im0
        slope = 2.0 * (re0 * im1 - im0 * re1)
        bend = 2.0 * (re1 * re1 + im1 * im1 - re0 * re2 - im0 * im2)
        concavity = slope * slope - bend * here
        size = select(concavity > 0.0, minimum(fabs(slope * here / concavity), reach), reach)
        target = maximum(minimum(u + copysign(size, slope), limits[HIGH_U]), limits[LOW_U])
        step = target - u
        u = select(moving, target, u)
        power = select(moving, here + step * (slope + 0.5 * bend * step), power)
        moving = moving & (fabs(step) > limits[TOLERANCE_U]) & (power > hopeless)
        if not bits(moving):
            break
        reach *= 0.8  # Ends any swinging between two flanks.
    return asin_deg(u), splat(0.0), power, moving


@inline
def _doubt(x: Array, power: Lanes, energy: Lanes, certain_share: float) -> Mask:
    """The lanes in which another lobe might have more power. `certain_share` is (1 + ρ) / 2.

    Noise in the elements' amplitudes lowers the coherence, but favours no lobe. So a second try weights the elements
    by those amplitudes w, under which 1 − ρ shrinks at most by min(w) / mean(w).
    """
    doubtful = invert(power >= energy * certain_share)
    if not bits(doubtful):
        return doubtful
    summed, least = splat(0.0), splat(np.inf)
    for n in range(len(x) // 2):
        amplitude = sqrt(load(x, 2 * n) * load(x, 2 * n) + load(x, 2 * n + 1) * load(x, 2 * n + 1))
        summed, least = summed + amplitude, minimum(amplitude, least)
    return doubtful & invert(power > summed * (summed - least * (len(x) // 2 * (1 - certain_share))))


_OWN_TYPES = reads("float32", 2), reads("float32", 2), reads("int64")
estimate = loop_kernel("estimate", _OWN_TYPES, (_pick_line, _polish, _doubt), (3, 8), 0.99)
