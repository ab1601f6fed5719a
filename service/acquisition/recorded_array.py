"""Compares the array geometry in a recording's SigMF metadata with the configuration's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Floats
from pdpdoa.config.schema import ArraySettings
from pdpdoa.estimation.arrays.layout import SPEED_OF_LIGHT_M_S, as_xyz, distances

#: Smaller differences are ignored, since positions are measured only to about this.
TOLERANCE_WAVELENGTHS = 0.01


def array_difference(keys: Mapping[str, Any], array: ArraySettings, frequency_hz: float) -> str | None:
    """A warning if the geometries differ. None if they agree, or if the metadata cannot be understood."""
    try:
        by_channel = _recorded_positions_m(keys)
    except (TypeError, ValueError, KeyError, IndexError, OverflowError):
        return None
    shared = [index for index, channel in enumerate(array.rows) if channel in by_channel]
    if len(shared) < 2:
        return None
    recorded_m = np.array([by_channel[array.rows[index]] for index in shared])
    configured_m = as_xyz(array.positions_m)[shared]
    with np.errstate(all="ignore"):
        if "pdpdoa:positions_m" in keys:
            differences_m = recorded_m - recorded_m.mean(axis=0) - configured_m + configured_m.mean(axis=0)
        else:
            # Other programs lay their axes in other ways, so only the distances between elements can be compared.
            differences_m = distances(recorded_m) - distances(configured_m)
        worst_m = np.abs(differences_m).max()
        if worst_m > TOLERANCE_WAVELENGTHS * SPEED_OF_LIGHT_M_S / frequency_hz:
            return (
                f"its own geometry differs from [array] by up to {worst_m:.3g} m: its positions span "
                f"{distances(recorded_m).max():.3g} m, and the {distances(configured_m).max():.3g} m "
                "of [array] are used"
            )
    return None


def _recorded_positions_m(keys: Mapping[str, Any]) -> dict[int, Floats]:
    """Each channel's position, from pdpdoa's keys or else from those of SigMF's spatial extension."""
    if "pdpdoa:positions_m" in keys:
        points_m = as_xyz(keys["pdpdoa:positions_m"]).reshape(-1, 3)
        channels = keys.get("pdpdoa:channels", range(len(points_m)))
        return dict(zip(channels, points_m, strict=True))
    return {
        channel: np.array(element["point"], float).reshape(3)
        for channel, element in enumerate(keys["spatial:element_geometry"])
        if "point" in element
    }
