"""The compiled estimator of a plane: project, polish, certify, and otherwise search. See docs/method.md.

One source gives two kernels. The plain one is for ideal elements and the horizon, and the compiler drops from it
all that only elevation and a measured response need. Angles are in turns.

A flat array feels only cos ε, so near its horizon Newton's steps in ε would settle slowly. If it looks to one side of
itself, the kernel's elevation is 1 − cos ε instead, as if that were radians.
"""

import math
from typing import Any

import numpy as np

from pdpdoa.common.simd.functions import asin_deg, atan2_cycles, sincos_cycles
from pdpdoa.common.simd.jit import Function, inline, reads
from pdpdoa.common.simd.lanes import (
    Array,
    Lanes,
    Mask,
    bits,
    copysign,
    fabs,
    invert,
    load,
    look_up,
    maximum,
    minimum,
    rint,
    select,
    splat,
    sqrt,
    store,
)

from .loop import GRID_STEP, SHARED_LIMITS, loop_kernel
from .plane_beam import TAU, beam_function
from .tiles import times_conjugate

#: Columns of `pairs`: the baseline in wavelengths, and the pair's weights in the projection and in the best fit of k.
BASELINE, WEIGHT, FIT_WEIGHT = 0, 3, 6
#: Columns of `cells`: the wrap's sign, the step in ‖p‖²/2 from the earlier cell, the k that unwrapping adds, and half
#: its square.
SIGN, SCORE_STEP, OFFSET, HALF_SQUARE = 0, 1, 2, 5
#: Entries of `limits`, after the loop's. The side is 1 or −1 for a flat array that looks only up or only down, and
#: else 0. The normal is the direction that the baselines do not span, or 0.
LOW, HIGH, LOWEST, HIGHEST, RISE, TOLERANCE, SIDE, LENGTH_WEIGHT, NORMAL = range(SHARED_LIMITS, SHARED_LIMITS + 9)


@inline
def _pick_cell(x: Array, own: Any, limits: Array, scratch: Array) -> tuple[Lanes, Lanes, Lanes]:
    """k by phase-difference projection on the tree's pairs."""
    _, ends, pairs, wraps, cells, _ = own
    for m in range(len(pairs)):
        one, other = 2 * ends[m, 1], 2 * ends[m, 0]
        real, imag = times_conjugate(load(x, one), load(x, one + 1), load(x, other), load(x, other + 1))
        store(scratch, m, atan2_cycles(imag, real))
    px = py = pz = kx = ky = kz = splat(0.0)
    for m in range(len(pairs)):
        phase = load(scratch, m)
        px, kx = px + phase * pairs[m, WEIGHT], kx + phase * pairs[m, FIT_WEIGHT]
        py, ky = py + phase * pairs[m, WEIGHT + 1], ky + phase * pairs[m, FIT_WEIGHT + 1]
        pz, kz = pz + phase * pairs[m, WEIGHT + 2], kz + phase * pairs[m, FIT_WEIGHT + 2]
    for m in range(len(pairs)):
        along = px * pairs[m, BASELINE] + py * pairs[m, BASELINE + 1] + pz * pairs[m, BASELINE + 2]
        store(scratch, m, load(scratch, m) - along)
    # Half the squared distance from a cell is a constant plus p̂·q + ‖p‖²/2. A k that is no unit vector adds to it.
    score = nearest = index = splat(0.0)
    best, own_excess = splat(np.inf), 0.5 * (kx * kx + ky * ky + kz * kz - 1.0)
    for cell in range(len(cells)):
        if cell:
            wrap = load(scratch, wraps[cell - 1, 1]) * cells[cell, SIGN] + cells[cell, SCORE_STEP]
            score = load(scratch, len(pairs) + wraps[cell - 1, 0]) + wrap
        store(scratch, len(pairs) + cell, score)
        if limits[LENGTH_WEIGHT]:
            excess = own_excess + cells[cell, HALF_SQUARE] + kx * cells[cell, OFFSET]
            excess = excess + ky * cells[cell, OFFSET + 1] + kz * cells[cell, OFFSET + 2]
            score += excess * excess * limits[LENGTH_WEIGHT]
        nearest, best, index = select(score < best, index, nearest), minimum(score, best), index + 1.0
    offset = look_up(cells, nearest, OFFSET)
    return kx + offset[0], ky + offset[1], kz + offset[2]


@inline
def _step(value: Lanes, slope: Lanes, concavity: Lanes, reach: Lanes, low: float, high: float) -> Lanes:
    """Newton's step uphill, no longer than `reach` and not out of the field."""
    size = select(concavity > 0.0, minimum(fabs(slope / concavity), reach), reach)
    return maximum(minimum(value + copysign(size, slope), high), low) - value


def _pick(general: bool) -> Function:
    def pick(x: Array, own: Any, limits: Array, scratch: Array) -> tuple[Lanes, Lanes]:
        kx, ky, kz = _pick_cell(x, own, limits, scratch)
        # What the baselines do not span makes k a unit vector.
        missing = sqrt(maximum(1.0 - kx * kx - ky * ky - kz * kz, 0.0))
        kx, ky, kz = kx + missing * limits[NORMAL], ky + missing * limits[NORMAL + 1], kz + missing * limits[NORMAL + 2]
        angle, elevation = atan2_cycles(kx, ky), splat(0.0)
        if general and limits[RISE]:
            level = sqrt(kx * kx + ky * ky)
            elevation = (1.0 - level) * (1 / TAU) if limits[SIDE] else atan2_cycles(kz, level)
        return angle - rint(angle - 0.5 * (limits[LOW] + limits[HIGH])), elevation

    return inline(pick)


def _polish(general: bool) -> Function:
    beam = beam_function(general)

    def polish(
        x: Array, own: Any, limits: Array, scratch: Array, start: Any, moving: Mask, hopeless: Lanes, steps: int
    ) -> Any:
        """Climb from `start` in the `moving` lanes. Returns the angle, elevation and power, and the unsettled lanes.

        Newton's method runs on the logarithm, which is nearly a parabola over most of a lobe.
        A lane whose power stays below `hopeless` is given up.
        """
        elements, table = own[0], own[5]
        angle = maximum(minimum(start[0], limits[HIGH]), limits[LOW])
        elevation = maximum(minimum(start[1], limits[HIGHEST]), limits[LOWEST])
        power, reach, rise = splat(0.0), splat(0.75 * limits[GRID_STEP]), splat(limits[RISE])
        step1 = step2 = splat(0.0)
        is_flat = limits[SIDE] != 0 or limits[RISE] == 0
        for left in range(steps - 1, -1, -1):
            tilt = splat(0.0), splat(1.0)
            if general:
                tilt = (splat(0.0), 1.0 - elevation * TAU) if is_flat else sincos_cycles(elevation)
            here, slope1, slope2, bend1, both, bend2 = beam(x, elements, table, scratch, angle, tilt, is_flat)
            before1, before2, pull, inverse = step1, step2, slope1, 1.0 / here
            cave1, span = (slope1 * slope1 * inverse - bend1) * TAU, reach
            if general and limits[RISE]:
                cave12, cave2 = (slope1 * slope2 * inverse - both) * TAU, (slope2 * slope2 * inverse - bend2) * TAU
                # The angle follows the elevation to its own best, unless the field's edge holds it.
                free = (cave1 > 0.0) & (select(slope1 > 0.0, limits[HIGH] - angle, angle - limits[LOW]) > 0.0)
                follows = select(free, cave12 / cave1, 0.0)
                slope, cave = slope2 - follows * slope1, cave2 - follows * cave12
                step2 = _step(elevation, slope, cave, rise, limits[LOWEST], limits[HIGHEST])
                pull = slope1 - cave12 * step2
                # Toward the zenith, a step of angle moves the direction ever less.
                span = minimum(reach / maximum(tilt[1], 0.01), 0.15)
            step1 = _step(angle, pull, cave1, span, limits[LOW], limits[HIGH])
            gain, largest = step1 * (slope1 + 0.5 * TAU * bend1 * step1), fabs(step1)
            if general:
                gain += step2 * (slope2 + TAU * (both * step1 + 0.5 * bend2 * step2))
                largest = maximum(fabs(step2), largest)
                if not left:  # A long last step would leave the power a guess.
                    kept = select(largest > limits[TOLERANCE], 0.0, 1.0)
                    step1, step2, gain = step1 * kept, step2 * kept, gain * kept
                elevation = select(moving, elevation + step2, elevation)
                rise = select(step2 * before2 < 0.0, 0.5 * rise, rise)
            angle, power = select(moving, angle + step1, angle), select(moving, here + TAU * gain, power)
            moving = moving & (largest > limits[TOLERANCE]) & (power > hopeless)
            if not bits(moving):
                break
            reach = select(step1 * before1 < 0.0, 0.5 * reach, reach)  # Ends any swinging between two flanks.
        elevation_deg = elevation * 360.0
        if general and limits[SIDE]:
            elevation_deg = asin_deg(sqrt(maximum(elevation, 0.0) * math.pi)) * (2 * limits[SIDE])
        return (angle - rint(angle)) * 360.0, elevation_deg, power, moving

    return inline(polish)


@inline
def _doubt(x: Array, power: Lanes, energy: Lanes, certain_share: float) -> Mask:
    """A line's second try would let through the twin peaks that a thin array has within one lobe."""
    return invert(power >= energy * certain_share)


def _kernel(general: bool) -> Function:
    matrix, indices = reads("float32", 2), reads("int64", 2)
    own_types = matrix, indices, matrix, indices, matrix, matrix
    name, most_steps, hope = ("estimate_general", (10, 20), 0.9) if general else ("estimate_plain", (3, 8), 0.99)
    return loop_kernel(name, own_types, (_pick(general), _polish(general), _doubt), most_steps, hope)


estimate_plain = _kernel(general=False)
estimate_general = _kernel(general=True)
