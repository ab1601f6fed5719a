"""Detects probable unit errors by order of magnitude, such as megahertz given as hertz, or centimetres as metres.

Each check returns what to write instead, or None. None of them is a reason to refuse a configuration.
"""

import math

import numpy as np

from pdpdoa.common.units import format_hertz, hertz_literal, number_literal
from pdpdoa.estimation.arrays.layout import SPEED_OF_LIGHT_M_S, Positions, as_xyz, distances

#: Neighbouring antennas usually stand about this many wavelengths apart.
USUAL_SPACING_WAVELENGTHS = 0.4
#: Only an interferometer's nearest antennas are more wavelengths apart than this.
MAX_PLAUSIBLE_SPACING_WAVELENGTHS = 5.0
#: From this spacing on, lengths are taken for millimetres. It is high, since that reading would make most sparse arrays
#: too small to work.
MIN_MILLIMETRE_SPACING_WAVELENGTHS = 150
#: An array of fewer wavelengths across than this measures next to nothing.
MIN_PLAUSIBLE_APERTURE_WAVELENGTHS = 5e-3
#: Hardly any signal is narrower.
MIN_PLAUSIBLE_BANDWIDTH_HZ = 1000.0
#: A lower sample rate was probably meant in kS/s or MS/s.
MIN_PLAUSIBLE_RATE_HZ = 10_000.0
#: A sample rate below this number is taken for MS/s, and a higher one for kS/s.
MAX_RATE_IN_MEGASAMPLES = 100
#: A band's frequency below this is not taken for an offset from the tuning.
MIN_OFFSET_HZ = 10_000.0
#: By their power of ten.
_UNITS = {3: "kHz", 6: "MHz", 9: "GHz"}


def _min_spacing_m(positions_m: Positions) -> float:
    # Each sorted row starts with the antenna's distance to itself.
    nearest_neighbour_m = np.sort(distances(as_xyz(positions_m)), axis=1)[:, 1]
    return float(nearest_neighbour_m.min())


def _larger_unit_advice(key: str, value: float, exponent: int, unit: str = "Hz") -> str:
    """What to write if the number was meant in a unit of 10**exponent."""
    larger = _UNITS[exponent].replace("Hz", unit)
    name = key.rpartition(".")[2]
    return (
        f"{key}: {value:.9g} is in {unit}; for {value:.9g} {larger}, write {name} = {number_literal(value, exponent)}"
    )


def frequency_unit_error(key: str, frequency_hz: float, positions_m: Positions) -> str | None:
    """If the array is tiny at this frequency, propose the unit that brings its spacing nearest to the usual one."""
    aperture_wavelengths = distances(as_xyz(positions_m)).max() * frequency_hz / SPEED_OF_LIGHT_M_S
    if aperture_wavelengths >= MIN_PLAUSIBLE_APERTURE_WAVELENGTHS:
        return None
    usual_hz = USUAL_SPACING_WAVELENGTHS * SPEED_OF_LIGHT_M_S / _min_spacing_m(positions_m)
    decades_too_low = math.log10(usual_hz / frequency_hz)
    nearest_exponent = min(_UNITS, key=lambda exponent: abs(exponent - decades_too_low))
    return _larger_unit_advice(key, frequency_hz, nearest_exponent)


def rate_unit_error(sample_rate_hz: float) -> str | None:
    if sample_rate_hz < MIN_PLAUSIBLE_RATE_HZ:
        exponent = 6 if sample_rate_hz < MAX_RATE_IN_MEGASAMPLES else 3
        return _larger_unit_advice("source.sample_rate_hz", sample_rate_hz, exponent, "S/s")
    return None


def bandwidth_unit_error(key: str, bandwidth_hz: float) -> str | None:
    if bandwidth_hz < MIN_PLAUSIBLE_BANDWIDTH_HZ:
        return _larger_unit_advice(key, bandwidth_hz, exponent=3)
    return None


def offset_error(key: str, frequency_hz: float, tuning: tuple[float, float]) -> str | None:
    """Detect a band's frequency that was given as an offset from the tuning."""
    tuned_hz, rate_hz = tuning
    fits_as_offset = MIN_OFFSET_HZ <= frequency_hz < rate_hz / 2
    is_tuned_far_above = rate_hz / 2 < tuned_hz / 4
    fits_as_kilohertz = abs(1e3 * frequency_hz - tuned_hz) < rate_hz
    if not (fits_as_offset and is_tuned_far_above) or fits_as_kilohertz:
        return None
    return (
        f"{key}: is the frequency on the air, and not an offset from the tuning; for {format_hertz(frequency_hz)} "
        f"above it, write frequency_hz = {hertz_literal(tuned_hz + frequency_hz)}"
    )


def length_unit_error(positions_m: Positions, radius_m: float | None, frequency_hz: float) -> str | None:
    """Detect an array that was measured in centimetres or millimetres. `radius_m` is given for a circle."""
    spacing_wavelengths = _min_spacing_m(positions_m) * frequency_hz / SPEED_OF_LIGHT_M_S
    if spacing_wavelengths < MAX_PLAUSIBLE_SPACING_WAVELENGTHS:
        return None
    is_centimetres = spacing_wavelengths < MIN_MILLIMETRE_SPACING_WAVELENGTHS
    unit, units_per_metre = ("centimetres", 100) if is_centimetres else ("millimetres", 1000)
    section, key = ("array.circle", "radius_m") if radius_m else ("array", "positions_m")
    corrected_m = np.round(np.divide(radius_m or positions_m, units_per_metre), 9).tolist()
    return (
        f"{section}.{key}: is in metres, so the nearest antennas are {spacing_wavelengths:.0f} wavelengths "
        f"apart at {format_hertz(frequency_hz)}; if you measured in {unit}, write {key} = {corrected_m}"
    )
