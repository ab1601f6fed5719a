"""Designs the sparse line with the fewest gross errors, by simulated annealing on a union bound.

The bound is Σ w P(ρ) over the sidelobes of the beam pattern. P(ρ) is the probability that noise lifts a lobe of height
ρ above the main lobe, and w weighs the lobe by how many sources have it inside the field. That is quick but only a
bound, so Monte Carlo simulation chooses among the best layouts of many runs.

Positions r are in half wavelengths, and the pattern is Σ exp(jπ r u), where u is an offset in sin θ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ive

from pdpdoa.common.array_types import Floats
from pdpdoa.common.errors import InputError
from pdpdoa.common.simd.jit import kernel, reads, writes
from pdpdoa.common.simd.lanes import Array
from pdpdoa.estimation.arrays.ideal import ideal_array
from pdpdoa.estimation.arrays.layout import MAX_ELEMENTS
from pdpdoa.estimation.arrays.line import LineArray
from pdpdoa.estimation.arrays.model import ArrayModel

from .trials import affordable_trials, simulate_gross_share

#: Points of the pattern that the whole search evaluates: some seconds' work, and the same result on any machine.
BUDGET_POINTS = 1.2e9
#: What a move costs beside its pattern, in points.
MOVE_OVERHEAD_POINTS = 40
#: The most annealing runs, each from a random layout.
MAX_RUNS = 48
#: The budget is split into no more runs than can each have this many moves for each element.
MIN_MOVES_PER_ELEMENT = 3000
#: A run has no more moves than this for each element, even if the budget allows it.
MAX_MOVES_PER_ELEMENT = 10_000
#: This many of the best layouts are simulated.
FINALISTS = 8
#: Snapshots in the simulation of each.
TRIALS = 200_000
#: What the calls of `advance` add up to, at most.
PROGRESS_STEPS = MAX_RUNS + FINALISTS
#: Two layouts are the same if no element differs by more than this many half wavelengths.
SAME_LAYOUT_TOLERANCE = 0.1

#: Above this SNR of all elements together, the probabilities underflow and the best layout no longer changes.
MAX_TOTAL_SNR = 400.0
#: The table of P(ρ) divides the heights from 0 to 1 into this many steps.
HEIGHT_STEPS = 1024
#: Terms of the Bessel series for Marcum's Q function.
MARCUM_TERMS = 400
#: The pattern has this many points to a unit of u for each half wavelength of aperture: 12 to its fastest ripple.
PATTERN_OVERSAMPLING = 6
#: A distant lobe is inside the field for few sources, but some lie near its edge, so it keeps this weight.
MIN_LOBE_WEIGHT = 0.05

#: The share of moves that put an element anywhere on the line. The others shift it.
JUMP_SHARE = 0.2
#: The longest shift, in half wavelengths.
MAX_SHIFT = 4.0
#: A shift is scaled by a uniform random number to this power, so that most are small.
SHIFT_EXPONENT = 12
#: The temperature falls geometrically during a run, to this share of its start.
FINAL_TEMPERATURE_SHARE = 0.002


@dataclass(frozen=True)
class Design:
    geometry: ArrayModel
    #: By simulation of `trials` snapshots.
    gross_share: float
    trials: int


def design_line(
    elements: int,
    aperture_m: float,
    frequency_hz: float,
    min_spacing_m: float | None,
    snr_db: float,
    fov_deg: tuple[float, float] | None,
    advance: Callable[[int], None] = lambda steps: None,
) -> Design:
    """The best line that spans the aperture. The default spacing is a fifth of a wavelength, or less on a short one."""
    if not 2 <= elements <= MAX_ELEMENTS:
        raise InputError(f"--elements must be from 2 to {MAX_ELEMENTS}, not {elements}")
    if not 0 < aperture_m < 1e9:
        raise InputError(f"--aperture-m must be a positive length, not {aperture_m:g}")
    end_pair = ideal_array([0, aperture_m], frequency_hz, fov_deg)
    assert isinstance(end_pair, LineArray)
    wavelength_m = end_pair.wavelength_m
    uniform_m = aperture_m / (elements - 1)
    spacing_m = min(wavelength_m / 5, uniform_m / 2) if min_spacing_m is None else min_spacing_m
    if not 0 <= spacing_m <= uniform_m * (1 + 1e-9):
        raise InputError(f"--min-spacing-m must be from 0 to {uniform_m:g} for {elements} elements in {aperture_m:g} m")

    # Positions are rounded to about a ten-thousandth of a wavelength, so the search leaves room for that.
    decimals = 4 - math.floor(math.log10(min(wavelength_m, uniform_m)))
    padded_spacing_m = spacing_m + 2 * 10.0**-decimals
    if elements > 2 and padded_spacing_m < uniform_m:
        finalists = _search(end_pair, elements, 2 * padded_spacing_m / wavelength_m, snr_db, advance)
        layouts_m = [np.append((r[:-1] * wavelength_m / 2).round(decimals), aperture_m) for r in finalists]
    else:
        layouts_m = [np.linspace(0, aperture_m, elements)]

    designs = []
    for layout_m in layouts_m:
        geometry = ideal_array(layout_m, frequency_hz, fov_deg)
        trials = affordable_trials(geometry, TRIALS)
        designs.append(Design(geometry, simulate_gross_share(geometry, snr_db, trials), trials))
        advance(1)
    return _choose(designs)


def _choose(designs: list[Design]) -> Design:
    """The first, and so the one with the lowest union bound, that is within a standard error of the best share."""
    best_share = min(design.gross_share for design in designs)

    def standard_error(trials: int) -> float:
        return math.sqrt((best_share + 1 / trials) / trials)

    return next(design for design in designs if design.gross_share <= best_share + standard_error(design.trials))


def _search(
    end_pair: LineArray, elements: int, spacing: float, snr_db: float, advance: Callable[[int], None]
) -> list[Floats]:
    """The best distinct layouts of all annealing runs, best first. They and `spacing` are in half wavelengths."""
    rng = np.random.default_rng(0)
    aperture = end_pair.aperture
    total_snr = min(elements * 10 ** (snr_db / 10), MAX_TOTAL_SNR)
    log_probabilities = _log_lobe_probabilities(total_snr)
    temperature = 0.1 * total_snr / elements**1.5 + 0.1

    width_u = end_pair.field[1] - end_pair.field[0]
    points = math.ceil(PATTERN_OVERSAMPLING * width_u * aperture) + 8
    offsets_u, step_u = np.linspace(0, width_u, points, retstep=True)
    total_moves = BUDGET_POINTS / (points + MOVE_OVERHEAD_POINTS)
    runs = int(np.clip(total_moves / (MIN_MOVES_PER_ELEMENT * elements), 1, MAX_RUNS))
    moves = int(min(total_moves / runs, MAX_MOVES_PER_ELEMENT * elements))

    results = []
    for _ in range(runs):
        # The length that the least spacing leaves over is shared out at random among the gaps.
        slack = np.sort(rng.uniform(0, aperture - spacing * (elements - 1), elements - 2))
        r = np.concatenate([[0, aperture], slack + spacing * np.arange(1, elements - 1)])
        pattern = sum(np.exp(1j * np.pi * position * offsets_u) for position in r)
        cost = _anneal(r, pattern, step_u, spacing, log_probabilities, rng.random((moves, 4)), temperature)
        results.append((cost, np.sort(r)))
        advance(MAX_RUNS // runs)

    distinct: list[Floats] = []
    for _, r in sorted(results, key=lambda result: result[0]):
        if all(_layout_difference(r, other) > SAME_LAYOUT_TOLERANCE for other in distinct):
            distinct.append(r)
    return distinct[:FINALISTS]


def _layout_difference(r: Floats, other: Floats) -> float:
    """The largest difference between their elements. A line and its reverse have one pattern, so both are tried."""
    reversed_r = r[-1] - r[::-1]
    return min(np.abs(r - other).max(), np.abs(reversed_r - other).max())


def _log_lobe_probabilities(total_snr: float) -> Floats:
    """ln P(ρ), for ρ from 0 to 1, with the last entry repeated for interpolation.

    P is the error probability of noncoherent detection of two signals whose correlation is ρ:
    Q₁(a, b) − I₀(ab) exp(−(a² + b²) / 2) / 2, where Q₁ is Marcum's Q function.
    """
    rho = np.linspace(0, 1, HEIGHT_STEPS + 1)[:-1]
    a = np.sqrt(total_snr / 2 * (1 - np.sqrt(1 - rho**2)))
    b = np.sqrt(total_snr / 2 * (1 + np.sqrt(1 - rho**2)))
    orders = np.arange(MARCUM_TERMS)[:, None]
    series = np.sum((a / b) ** orders * ive(orders, a * b), axis=0) - ive(0, a * b) / 2
    # A lobe as high as the main lobe wins half of the time.
    return np.append(np.log(series) - (b - a) ** 2 / 2, [math.log(0.5)] * 2)


@kernel(reads("complex128"), "float64", "float64", "float64", writes("complex128"))
def _move_element(pattern: Array, old_r: float, new_r: float, step_u: float, out: Array) -> None:
    """Write the pattern with one element moved. Its old and new phasors advance by a fixed rotation at each point."""
    old_phasor = 1 + 0j
    new_phasor = 1 + 0j
    old_rotation = np.exp(1j * np.pi * old_r * step_u)
    new_rotation = np.exp(1j * np.pi * new_r * step_u)
    for point in range(pattern.size):
        out[point] = pattern[point] + new_phasor - old_phasor
        old_phasor *= old_rotation
        new_phasor *= new_rotation


@kernel(reads("complex128"), reads("float64"))
def _log_union_bound(pattern: Array, log_probabilities: Array) -> float:
    """ln of the union bound, for a pattern sampled from no offset to the width of the field."""
    elements = pattern[0].real
    last = pattern.size - 1
    bound = 1e-300  # The logarithm stays finite if there is no sidelobe.
    # `left`, `middle` and `right` are the powers at three points in a row.
    middle = elements**2
    right = pattern[1].real ** 2 + pattern[1].imag ** 2
    for point in range(1, pattern.size):
        left, middle = middle, right
        right = pattern[point + 1].real ** 2 + pattern[point + 1].imag ** 2 if point < last else left
        if middle > left and middle >= right:
            # Parabolic interpolation gives the lobe's peak, and linear interpolation in the table its probability.
            peak_power = middle + (right - left) ** 2 / (8 * (2 * middle - left - right))
            index = min(math.sqrt(peak_power) / elements, 1.0) * (log_probabilities.size - 2)
            below = int(index)
            rise = log_probabilities[below + 1] - log_probabilities[below]
            log_probability = log_probabilities[below] + (index - below) * rise
            # The lobe lies on both sides of a source, and each is inside the field for 1 − point / last of them.
            bound += max(2 * (1 - point / last), MIN_LOBE_WEIGHT) * math.exp(log_probability)
    return math.log(bound)


@kernel(writes("float64"), writes("complex128"), "float64", "float64", reads("float64"), reads("float64", 2), "float64")
def _anneal(
    r: Array,
    pattern: Array,
    step_u: float,
    spacing: float,
    log_probabilities: Array,
    draws: Array,
    start_temperature: float,
) -> float:
    """One run of simulated annealing, which changes `r` in place and returns its final cost.

    The two ends come first in `r`, and stay. `draws` holds four uniform random numbers for each move.
    """
    aperture = r[1]
    trial_pattern = np.empty_like(pattern)
    cost = _log_union_bound(pattern, log_probabilities)
    for move in range(len(draws)):
        element_draw = draws[move, 0]
        size_draw = draws[move, 1]
        position_draw = draws[move, 2]
        acceptance_draw = draws[move, 3]

        element = 2 + int(element_draw * (r.size - 2))
        if size_draw < JUMP_SHARE:
            new_r = aperture * position_draw
        else:
            new_r = r[element] + (position_draw - 0.5) * min(aperture, MAX_SHIFT) * size_draw**SHIFT_EXPONENT * 2
        is_allowed = 0 < new_r < aperture
        for other in range(r.size):
            is_allowed &= other == element or abs(new_r - r[other]) >= spacing
        if not is_allowed:
            continue

        _move_element(pattern, r[element], new_r, step_u, trial_pattern)
        new_cost = _log_union_bound(trial_pattern, log_probabilities)
        # The Metropolis rule accepts a rise in cost with the probability exp(−rise / temperature).
        temperature = start_temperature * FINAL_TEMPERATURE_SHARE ** (move / len(draws))
        if new_cost < cost - temperature * math.log(acceptance_draw):
            pattern, trial_pattern = trial_pattern, pattern
            cost = new_cost
            r[element] = new_r
    return float(cost)
