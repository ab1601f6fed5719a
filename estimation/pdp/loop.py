"""The loop over all snapshots, which lines and planes share: project, polish, certify, and otherwise search.

Few lanes of a tile need the search, and few of those have a rival to their highest lobe. So both kinds wait in a
queue until they fill a tile. A queue has two slots, of which the second takes the overflow. Each turn of the loop
polishes one slot, whose rows are the snapshots, a lobe of each, and the power that it must beat.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros

from pdpdoa.common.simd.jit import Function, inline, kernel, reads, writes
from pdpdoa.common.simd.lanes import (
    LANES,
    Array,
    bits,
    load,
    maximum,
    minimum,
    new_tile,
    ramp,
    rows_of,
    select,
    splat,
    store,
)

from .search import LOBE_ROWS, lobe_start, note_lobe, scan
from .tiles import PROBE, RUN, energy_of, read_tile

#: The slots: that of the snapshots just read, and the first of each queue.
FRESH, DOUBTFUL, RIVALS, SLOTS = 0, 1, 3, 5
#: The first entries of every kernel's `limits`.
GRID_STEP, CONTENDING_SHARE, CERTAIN_SHARE, IS_ALL_ROUND, SHARED_LIMITS = range(5)
#: With so many of a run's probe in doubt, projecting costs more than it saves.
MOST_DOUBTS = PROBE * 5 // 8
#: Beyond so many near-equal lobes, and one more for every so many knots, the answer is a guess anyway.
MOST_RIVALS, KNOTS_PER_RIVAL = 48, 16


@inline
def _hand_back(out: Any, owners: Array, slot: int, chosen: int, results: Array) -> None:
    """Give each chosen lane's results to its snapshot, unless that has better ones."""
    while chosen:
        lane = np.uint64(trailing_zeros(chosen))
        owner = owners[np.uint64(slot), lane]
        if results[1, lane] > out[1][owner]:
            out[0][owner], out[1][owner] = results[0, lane], results[1, lane]
            if out[2].size:
                out[2][owner] = results[2, lane]
        chosen &= chosen - 1


@inline
def _enqueue(slots: Array, owners: Array, height: int, slot: int, lane: int, queue: int, place: int) -> Any:
    """Copy a slot's snapshot to a place in a queue. Returns the first row of the lobe there."""
    to, column, own = np.uint64(queue + place // LANES % 2), np.uint64(place % LANES), np.uint64(lane)
    first, last = np.uint64(slot * (height + LOBE_ROWS + 1)), np.uint64(height + LOBE_ROWS)
    into = to * (last + np.uint64(1))
    for row in range(np.uint64(height)):
        slots[into + row, column] = slots[first + row, own]
    slots[into + last, column], owners[to, column] = slots[first + last, own], owners[np.uint64(slot), own]
    return np.int64(into) + height


def loop_kernel(
    name: str, own_types: Sequence[Any], stages: Sequence[Function], most_steps: tuple[int, int], hope: float
) -> Function:
    """The kernel for an array's own constants and three stages.

    `pick` gives two coordinates from a tile's phases. `polish` takes at most so many steps after the pick and in the
    search, and gives up a rival that stays under the share `hope` of the power to beat. It returns angles and
    elevations in degrees, the power, and the unsettled lanes. `doubt` gives the lanes that it cannot certify.
    """
    pick, polish, doubt = stages

    def estimate(
        iq: Array,
        rows: Array,
        own: Any,
        scratch_rows: int,
        steering: Array,
        knots: Array,
        places: Array,
        limits: Array,
        angles_deg: Array,
        coherences: Array,
        elevations_deg: Array,
    ) -> int:
        """Estimate every column of `iq`, whose rows must be contiguous. Returns how many were certified.

        `rows` lists the channels in the order of the elements. Each output has room for whole tiles, or the last for
        nothing.
        """
        count, height, all_knots = iq.shape[1], 2 * rows.size, len(places)
        slot_rows, owners = height + LOBE_ROWS + 1, np.empty((SLOTS, LANES), np.uint64)
        work = new_tile(scratch_rows + 3 * all_knots + SLOTS * slot_rows)
        scores = rows_of(work, scratch_rows, 2 * all_knots)
        ceilings = rows_of(work, scratch_rows + 2 * all_knots, all_knots)
        slots = rows_of(work, scratch_rows + 3 * all_knots, SLOTS * slot_rows)
        zero: Any = np.int64(0)  # Numba would compile each helper once more for a literal.
        read = queued = searched = noted = polished = doubts = scanned = certified = zero
        knot, contending, room = all_knots, splat(0.0), splat(0.0)
        while True:
            scratch = rows_of(work, 0, scratch_rows)  # In the loop, since Numba frees `work` after its last use.
            # Queue the rivals of the slot last scanned, as far as there is room.
            while knot < all_knots and noted - polished < LANES:
                is_rival = load(ceilings, knot) > contending
                chosen = bits(is_rival)
                if chosen:
                    room -= select(is_rival, 1.0, 0.0)
                    contending = select(room > 0.0, contending, np.inf)
                while chosen:
                    lane = trailing_zeros(chosen)
                    row = _enqueue(slots, owners, height, scanned, lane, zero + RIVALS, noted)
                    note_lobe(scores, places, knot, lane, slots, row, noted % LANES)
                    chosen, noted = chosen & (chosen - 1), noted + 1
                knot += 1

            # A queue goes first once it is full, or when nothing more can join it.
            least = LANES if read < count else 1
            if noted - polished >= (least if searched >= queued else LANES):
                slot, filled, polished = RIVALS + polished // LANES % 2, noted - polished, polished + LANES
            elif queued - searched >= least:
                slot, filled, searched = DOUBTFUL + searched // LANES % 2, queued - searched, searched + LANES
            elif read < count:
                slot, filled = zero + FRESH, count - read
            else:
                return certified
            x, lobe = rows_of(slots, slot * slot_rows, height), rows_of(slots, slot * slot_rows + height, LOBE_ROWS + 1)
            energy = read_tile(iq, rows, read, x) if slot == FRESH else energy_of(x)
            live = (ramp(0.0) < filled) & (energy > 0.0)

            is_picked = slot == FRESH and (read % RUN < PROBE or doubts < MOST_DOUBTS)
            if is_picked:
                start, hopeless = pick(x, own, limits, scratch), energy * (0.9 * limits[CERTAIN_SHARE])
            else:
                if slot < RIVALS:
                    scan(x, (steering, knots, places), limits[IS_ALL_ROUND] > 0, scratch, scores, ceilings, lobe)
                    store(lobe, LOBE_ROWS, splat(0.0))
                start, hopeless = lobe_start(lobe, limits[GRID_STEP]), load(lobe, LOBE_ROWS) * hope
            steps = most_steps[0] if is_picked else most_steps[1]
            angle_deg, elevation_deg, power, unsettled = polish(x, own, limits, scratch, start, live, hopeless, steps)
            coherence = minimum(power / energy, 1.0)

            if slot == FRESH:
                for lane in range(LANES):
                    owners[FRESH, lane] = read + lane
                if is_picked:
                    doubtful = doubt(x, power, energy, limits[CERTAIN_SHARE])
                    doubtful = live & (doubtful | unsettled | (power <= hopeless))
                    coherence = select(doubtful, 0.0, coherence)  # So that the search beats it.
                    chosen, before = bits(doubtful), queued
                    while chosen:
                        _enqueue(slots, owners, height, slot, trailing_zeros(chosen), zero + DOUBTFUL, queued)
                        chosen, queued = chosen & (chosen - 1), queued + 1
                    doubts = doubts * (read % RUN > 0) + (queued - before) * (read % RUN < PROBE)
                    certified += min(filled, LANES) - (queued - before)
                store(angles_deg, read, select(live, angle_deg, np.nan))
                store(coherences, read, select(live, coherence, np.nan))
                if elevations_deg.size:
                    store(elevations_deg, read, select(live, elevation_deg, np.nan))
                read += LANES
            else:
                store(scratch, 0, angle_deg)
                store(scratch, 1, coherence)
                store(scratch, 2, elevation_deg)
                out = angles_deg, coherences, elevations_deg
                _hand_back(out, owners, slot, bits(power > load(lobe, LOBE_ROWS)), scratch)
            if slot < RIVALS and not is_picked:
                store(lobe, LOBE_ROWS, power)
                contending = select(live, maximum(power * limits[CONTENDING_SHARE], 0.0), np.inf)
                knot, scanned, room = zero, slot, splat(MOST_RIVALS + all_knots // KNOTS_PER_RIVAL)

    # The compile cache goes by the name, and watches what the module imports.
    estimate.__module__, estimate.__name__, estimate.__qualname__ = polish.__module__, name, name
    given = reads("complex64", 2, "A"), reads("int64"), types.Tuple(own_types), "int64"
    search = reads("float32", 3), reads("int64", 2), reads("float32", 2), reads("float32")
    return kernel(*given, *search, *[writes("float32")] * 3)(estimate)
