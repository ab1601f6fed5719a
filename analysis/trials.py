"""The paper's arrays, and random snapshots from known directions."""

import numpy as np

from ..estimation.geometry import SPEED_OF_LIGHT_M_S, Complexes, Floats, Geometry

_LAYOUTS = {"r1": (0, 5, 10.5, 16.5, 23, 30, 37.5, 45.5), "r2": (0, 0.4, 2.4, 4, 9.2, 10.4, 13.6, 16.4)}
_FREQUENCY_HZ = 1e9

#: The paper gives positions in half wavelengths, so any frequency will do.
PAPER_ARRAYS = {
    f"{name}-{count}": Geometry(
        tuple(r * SPEED_OF_LIGHT_M_S / _FREQUENCY_HZ / 2 for r in layout[:count]), _FREQUENCY_HZ
    )
    for name, layout in _LAYOUTS.items()
    for count in (3, 5, 8)
}


def draw_snapshots(
    rng: np.random.Generator, geometry: Geometry, angle_deg: Floats, snr_db: float
) -> tuple[Complexes, Complexes]:
    """One snapshot from each angle, [elements, angles], and the unit-power signal in each."""
    signal = np.exp(2j * np.pi * rng.random(angle_deg.size))
    noise = rng.standard_normal((geometry.elements, 2 * angle_deg.size)).view(complex) / np.sqrt(2)
    return geometry.steering(np.sin(np.radians(angle_deg))) * signal + noise * 10 ** (-snr_db / 20), signal
