"""The SIMD loop over all snapshots, which lines and planes share. It maximises |aᴴx|², the likelihood of one source.

1. Pick a direction by phase-difference projection.
2. Polish it by Newton's method.
3. Certify it: with ρ the highest sidelobe, no other lobe can win if |aᴴx|² ≥ N‖x‖² (1 + ρ) / 2.
4. Otherwise search a grid, and polish its highest lobe and then every rival: each lobe whose ceiling could beat it.

Few lanes of a tile need the search, and few of those have a rival. To keep the lanes busy, both kinds wait in a queue
until they fill a tile (stream compaction). A queue is a ring of two slots, of which the second takes the overflow. Each
iteration polishes one slot, whose rows are the snapshots, a lobe of each, and the power that this lobe must beat.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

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

from .search import LOBE_ROWS, copy_lobe, lobe_start, scan
from .tiles import PROBE_SNAPSHOTS, RUN_SNAPSHOTS, energy_of, read_tile

#: The slot of the snapshots just read.
INPUT_SLOT = 0
#: The first of the two slots of snapshots that wait for the search.
SEARCH_QUEUE = 1
#: The first of the two slots of rival lobes that wait for the polish.
RIVAL_QUEUE = 3
#: The number of slots.
SLOTS = 5
#: The row after a slot's lobe, counted from the lobe's first: the power that the lobe must beat.
POWER_TO_BEAT = LOBE_ROWS

#: The entry of `params` with the step of the search grid.
GRID_STEP = 0
#: The entry with `Grid.rival_share`.
RIVAL_SHARE = 1
#: The entry with (1 + ρ) / 2, the coherence that certifies a lobe.
CERTAIN_SHARE = 2
#: The entry that is 1 if the field is all round, and otherwise 0.
IS_ALL_ROUND = 3
#: The number of these entries. The line's or the plane's follow them.
LOOP_PARAMS = 4

#: A pick is given up to the search if its power stays under this share of what would certify it.
MIN_PICK_SHARE = 0.9
#: With this many of a run's probe uncertified, projecting costs more than it saves.
MAX_PROBE_FAILURES = PROBE_SNAPSHOTS * 5 // 8
#: The most rivals of a snapshot that are polished. With more near-equal lobes, the answer is a guess anyway.
MAX_RIVALS = 48
#: Each group of this many knots of the grid allows one more rival.
KNOTS_PER_RIVAL = 16


@inline
def _scatter_results(out: Any, snapshot_ids: Array, slot: int, lane_bits: int, results: Array) -> None:
    """Write the results of the lanes in `lane_bits` to their snapshots, where they raise the coherence.

    The arrays of `out` and the rows of `results` are both the angles, the coherences and the elevations.
    """
    while lane_bits:
        lane = np.uint64(trailing_zeros(lane_bits))
        snapshot = snapshot_ids[np.uint64(slot), lane]
        if results[1, lane] > out[1][snapshot]:
            out[0][snapshot] = results[0, lane]
            out[1][snapshot] = results[1, lane]
            if out[2].size:
                out[2][snapshot] = results[2, lane]
        lane_bits &= lane_bits - 1  # Clears the lowest set bit.


@inline
def _enqueue(slots: Array, snapshot_ids: Array, x_rows: int, slot: int, lane: int, queue: int, position: int) -> Any:
    """Copy one lane's snapshot and its power to beat to a position in a queue. Returns the first row of its lobe."""
    # Unsigned indices spare Numba its check for negative ones.
    to_slot = np.uint64(queue + position // LANES % 2)
    to_lane = np.uint64(position % LANES)
    from_lane = np.uint64(lane)
    from_row = np.uint64(slot * (x_rows + LOBE_ROWS + 1))
    power_row = np.uint64(x_rows + POWER_TO_BEAT)
    to_row = to_slot * (power_row + np.uint64(1))
    for row in range(np.uint64(x_rows)):
        slots[to_row + row, to_lane] = slots[from_row + row, from_lane]
    slots[to_row + power_row, to_lane] = slots[from_row + power_row, from_lane]
    snapshot_ids[to_slot, to_lane] = snapshot_ids[np.uint64(slot), from_lane]
    return np.int64(to_row) + x_rows


class Stages(NamedTuple):
    """The parts of a kernel that depend on the kind of array."""

    #: Gives two coordinates from a tile's phases.
    pick: Function
    #: Gives the angles and elevations in degrees, the power, and the lanes that have not converged.
    polish: Function
    #: Gives the lanes in which another lobe might have more power.
    uncertified: Function


class PolishLimits(NamedTuple):
    """When the polish stops short of convergence."""

    #: The most Newton steps from a pick.
    steps_after_pick: int
    #: The most Newton steps from a peak of the grid.
    steps_in_search: int
    #: A rival is given up if its power stays under this share of the power to beat.
    min_rival_share: float


def loop_kernel(name: str, table_types: Sequence[Any], stages: Stages, limits: PolishLimits) -> Function:
    """The kernel for one kind of array. `table_types` are the Numba types of the tables that its stages read."""
    pick, polish, uncertified = stages
    max_steps = limits.steps_after_pick, limits.steps_in_search
    min_rival_share = limits.min_rival_share

    def estimate(
        iq: Array,
        channel_order: Array,
        tables: Any,
        scratch_rows: int,
        steering: Array,
        knots: Array,
        knot_directions: Array,
        params: Array,
        angles_deg: Array,
        coherences: Array,
        elevations_deg: Array,
    ) -> int:
        """Estimate every column of `iq`, whose rows must be contiguous. Returns how many were certified.

        `KernelConstants` describes the arguments in the middle. Each output has room for whole tiles, but
        `elevations_deg` may be empty.
        """
        count = iq.shape[1]
        x_rows = 2 * channel_order.size
        slot_rows = x_rows + LOBE_ROWS + 1
        all_knots = len(knot_directions)
        snapshot_ids = np.empty((SLOTS, LANES), np.uint64)  # The column of `iq` that each lane of each slot holds.
        work = new_tile(scratch_rows + 3 * all_knots + SLOTS * slot_rows)
        scores = rows_of(work, scratch_rows, 2 * all_knots)
        ceilings = rows_of(work, scratch_rows + 2 * all_knots, all_knots)
        slots = rows_of(work, scratch_rows + 3 * all_knots, SLOTS * slot_rows)

        zero: Any = np.int64(0)  # Numba would compile each helper once more for a literal.
        read = certified = probe_failures = zero
        # How many entries have joined each queue, and how many have left it.
        search_in = search_out = rivals_in = rivals_out = zero
        # The slot last scanned, the next of its knots to look at, and for each lane the ceiling that makes a rival
        # and how many more rivals are allowed.
        scanned_slot = zero
        knot = all_knots
        rival_threshold = rivals_left = splat(0.0)

        while True:
            scratch = rows_of(work, 0, scratch_rows)  # In the loop, since Numba frees `work` after its last use.
            # Queue the rivals of the slot last scanned, as far as there is room.
            while knot < all_knots and rivals_in - rivals_out < LANES:
                is_rival = load(ceilings, knot) > rival_threshold
                lane_bits = bits(is_rival)
                if lane_bits:
                    rivals_left -= select(is_rival, 1.0, 0.0)
                    rival_threshold = select(rivals_left > 0.0, rival_threshold, np.inf)
                while lane_bits:
                    lane = trailing_zeros(lane_bits)
                    row = _enqueue(slots, snapshot_ids, x_rows, scanned_slot, lane, zero + RIVAL_QUEUE, rivals_in)
                    copy_lobe(scores, knot_directions, knot, lane, slots, row, rivals_in % LANES)
                    lane_bits &= lane_bits - 1
                    rivals_in += 1
                knot += 1

            # Choose a slot. A queue goes first once it fills a tile, or when nothing more can join it.
            min_searches = LANES if read < count else 1
            min_rivals = min_searches if search_out >= search_in else LANES
            if rivals_in - rivals_out >= min_rivals:
                slot = RIVAL_QUEUE + rivals_out // LANES % 2
                filled = rivals_in - rivals_out
                rivals_out += LANES
            elif search_in - search_out >= min_searches:
                slot = SEARCH_QUEUE + search_out // LANES % 2
                filled = search_in - search_out
                search_out += LANES
            elif read < count:
                slot = zero + INPUT_SLOT
                filled = count - read
            else:
                return certified
            x = rows_of(slots, slot * slot_rows, x_rows)
            lobe = rows_of(slots, slot * slot_rows + x_rows, LOBE_ROWS + 1)
            energy = read_tile(iq, channel_order, read, x) if slot == INPUT_SLOT else energy_of(x)
            valid = (ramp(0.0) < filled) & (energy > 0.0)

            # Polish from the pick, from the highest lobe of the grid, or from the rival that was queued.
            is_probe = read % RUN_SNAPSHOTS < PROBE_SNAPSHOTS
            is_picked = slot == INPUT_SLOT and (is_probe or probe_failures < MAX_PROBE_FAILURES)
            if is_picked:
                start = pick(x, tables, params, scratch)
                min_power = energy * (MIN_PICK_SHARE * params[CERTAIN_SHARE])
            else:
                if slot < RIVAL_QUEUE:
                    grid = steering, knots, knot_directions
                    scan(x, grid, params[IS_ALL_ROUND] > 0, scratch, scores, ceilings, lobe)
                    store(lobe, POWER_TO_BEAT, splat(0.0))
                start = lobe_start(lobe, params[GRID_STEP])
                min_power = load(lobe, POWER_TO_BEAT) * min_rival_share
            steps = max_steps[0] if is_picked else max_steps[1]
            angle_deg, elevation_deg, power, unconverged = polish(
                x, tables, params, scratch, start, valid, min_power, steps
            )
            coherence = minimum(power / energy, 1.0)

            # Write the results, and queue the picks that are not certified for the search.
            if slot == INPUT_SLOT:
                for lane in range(LANES):
                    snapshot_ids[INPUT_SLOT, lane] = read + lane
                if is_picked:
                    failed = uncertified(x, power, energy, params[CERTAIN_SHARE])
                    failed = valid & (failed | unconverged | (power <= min_power))
                    coherence = select(failed, 0.0, coherence)  # So that the search beats it.
                    lane_bits = bits(failed)
                    search_in_before = search_in
                    while lane_bits:
                        lane = trailing_zeros(lane_bits)
                        _enqueue(slots, snapshot_ids, x_rows, slot, lane, zero + SEARCH_QUEUE, search_in)
                        lane_bits &= lane_bits - 1
                        search_in += 1
                    failures = search_in - search_in_before
                    if read % RUN_SNAPSHOTS == 0:
                        probe_failures = zero
                    if is_probe:
                        probe_failures += failures
                    certified += min(filled, LANES) - failures
                store(angles_deg, read, select(valid, angle_deg, np.nan))
                store(coherences, read, select(valid, coherence, np.nan))
                if elevations_deg.size:
                    store(elevations_deg, read, select(valid, elevation_deg, np.nan))
                read += LANES
            else:
                store(scratch, 0, angle_deg)
                store(scratch, 1, coherence)
                store(scratch, 2, elevation_deg)
                out = angles_deg, coherences, elevations_deg
                _scatter_results(out, snapshot_ids, slot, bits(power > load(lobe, POWER_TO_BEAT)), scratch)

            # After a scan, the next iterations queue the lobes that could beat the one just polished.
            if slot < RIVAL_QUEUE and not is_picked:
                store(lobe, POWER_TO_BEAT, power)
                rival_threshold = select(valid, maximum(power * params[RIVAL_SHARE], 0.0), np.inf)
                rivals_left = splat(MAX_RIVALS + all_knots // KNOTS_PER_RIVAL)
                scanned_slot = slot
                knot = zero

    # The compile cache goes by the name, and watches what the module imports.
    estimate.__module__ = polish.__module__
    estimate.__name__ = estimate.__qualname__ = name
    input_types = reads("complex64", 2, "A"), reads("int64"), types.Tuple(table_types), "int64"
    search_types = reads("float32", 3), reads("int64", 2), reads("float32", 2), reads("float32")
    output_types = [writes("float32")] * 3
    return kernel(*input_types, *search_types, *output_types)(estimate)
