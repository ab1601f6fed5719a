"""Probable errors of units: numbers that are valid, and far from what most users mean.

Each function returns what to write instead, or None. None of them is a reason to refuse a configuration.
"""

import math
from collections.abc import Sequence

import numpy as np

from pdpdoa.common.units import hertz_spelt, in_hertz, spelt
from pdpdoa.estimation.arrays.layout import SPEED_OF_LIGHT_M_S, Positions, as_xyz, distances

#: Neighbouring antennas usually stand about this many wavelengths apart.
USUAL_SPACING = 0.4
#: Only an interferometer's nearest antennas are more wavelengths apart than this.
WIDEST_SPACING = 5.0
#: An array of fewer wavelengths across than this measures next to nothing.
SMALL_APERTURE = 5e-3
#: No receiver that pdpdoa drives is slower, and hardly any signal is narrower.
SMALL_HZ = 1000.0
_UNITS = {3: "kHz", 6: "MHz", 9: "GHz"}


def _spacing_m(positions_m: Positions) -> float:
    return float(np.sort(distances(as_xyz(positions_m)), axis=1)[:, 1].min())


def _nearest(ratio: float, exponents: Sequence[int]) -> int:
    return min(exponents, key=lambda exponent: abs(exponent - math.log10(ratio)))


def meant(key: str, value: float, exponent: int, unit: str = "Hz") -> str:
    """What to write, if the number was meant in a larger unit."""
    larger = _UNITS[exponent].replace("Hz", unit)
    name = key.rpartition(".")[2]
    return f"{key}: {value:.9g} is in {unit}; for {value:.9g} {larger}, write {name} = {spelt(value, exponent)}"


def frequency_unit_error(key: str, frequency_hz: float, positions_m: Positions) -> str | None:
    if distances(as_xyz(positions_m)).max() * frequency_hz / SPEED_OF_LIGHT_M_S >= SMALL_APERTURE:
        return None
    usual_hz = USUAL_SPACING * SPEED_OF_LIGHT_M_S / _spacing_m(positions_m)
    return meant(key, frequency_hz, _nearest(usual_hz / frequency_hz, list(_UNITS)))


def rate_unit_error(sample_rate_hz: float) -> str | None:
    exponent = 6 if sample_rate_hz < 100 else 3
    return meant("source.sample_rate_hz", sample_rate_hz, exponent, "S/s") if sample_rate_hz < 10 * SMALL_HZ else None


def bandwidth_unit_error(key: str, bandwidth_hz: float) -> str | None:
    return meant(key, bandwidth_hz, 3) if bandwidth_hz < SMALL_HZ else None


def offset_error(key: str, frequency_hz: float, tuning: tuple[float, float]) -> str | None:
    """A band's frequency that is meant from the tuner's."""
    if (
        not SMALL_HZ * 10 <= frequency_hz < tuning[1] / 2 < tuning[0] / 4
        or abs(1e3 * frequency_hz - tuning[0]) < tuning[1]
    ):
        return None
    return (
        f"{key}: is the frequency on the air, and not an offset from the tuning; for {in_hertz(frequency_hz)} above "
        f"it, write frequency_hz = {hertz_spelt(tuning[0] + frequency_hz)}"
    )


def length_unit_error(positions_m: Positions, radius_m: float | None, frequency_hz: float) -> str | None:
    spacing = _spacing_m(positions_m) * frequency_hz / SPEED_OF_LIGHT_M_S
    if spacing < WIDEST_SPACING:
        return None
    # Millimetres would make most sparse arrays too small to work, so centimetres get the benefit of the doubt.
    unit, divisor = ("centimetres", 100) if spacing < 150 else ("millimetres", 1000)
    section, key, value = ("array.circle", "radius_m", radius_m) if radius_m else ("array", "positions_m", positions_m)
    return (
        f"{section}.{key}: is in metres, so the nearest antennas are {spacing:.0f} wavelengths "
        f"apart at {in_hertz(frequency_hz)}; if you measured in {unit}, write {key} = "
        f"{np.round(np.divide(value, divisor), 9).tolist()}"
    )
