"""Compares the array that a recording says it was made with against the configuration's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Floats
from pdpdoa.config.schema import ArraySettings
from pdpdoa.estimation.arrays.layout import SPEED_OF_LIGHT_M_S, as_xyz, distances

#: The positions are measured to about this.
SAME_WAVELENGTHS = 0.01


def array_difference(keys: Mapping[str, Any], array: ArraySettings, frequency_hz: float) -> str | None:
    """In words. Metadata that cannot be understood shows none."""
    try:
        by_channel, is_ours = _recorded_m(keys)
    except (TypeError, ValueError, KeyError, IndexError, OverflowError):
        return None
    shared = [index for index, channel in enumerate(array.rows) if channel in by_channel]
    if len(shared) < 2:
        return None
    theirs_m, ours_m = np.array([by_channel[array.rows[index]] for index in shared]), as_xyz(array.positions_m)[shared]
    with np.errstate(all="ignore"):
        # Other programs lay their axes in other ways, so only their distances can be compared.
        apart_m = theirs_m - theirs_m.mean(axis=0) - ours_m + ours_m.mean(axis=0)
        worst_m = np.abs(apart_m if is_ours else distances(theirs_m) - distances(ours_m)).max()
        if not worst_m > SAME_WAVELENGTHS * SPEED_OF_LIGHT_M_S / frequency_hz:
            return None
        return (
            f"its own geometry differs from [array] by up to {worst_m:.3g} m: its positions span "
            f"{distances(theirs_m).max():.3g} m, and the {distances(ours_m).max():.3g} m of [array] are used"
        )


def _recorded_m(keys: Mapping[str, Any]) -> tuple[dict[int, Floats], bool]:
    if "pdpdoa:positions_m" in keys:
        points_m = as_xyz(keys["pdpdoa:positions_m"]).reshape(-1, 3)
        return dict(zip(keys.get("pdpdoa:channels", range(len(points_m))), points_m, strict=True)), True
    listed = enumerate(keys["spatial:element_geometry"])
    return {channel: np.array(own["point"], float).reshape(3) for channel, own in listed if "point" in own}, False
