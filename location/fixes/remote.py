"""Sites that lie so far from all the others that their place is probably mistyped."""

import numpy as np

from ..geodesy import geocentric_m
from .site import SiteBearing

#: A remote site is further than this from the middle of the sites, and so many times further than most of them.
REMOTE_M, REMOTE_TIMES = 50e3, 20


def remote_sites(bearings: list[SiteBearing]) -> dict[SiteBearing, float]:
    """Each with its distance in metres."""
    if len(bearings) < 3:
        return {}
    xyz_m = np.array([geocentric_m(bearing.place) for bearing in bearings])
    apart_m = np.linalg.norm(xyz_m - np.median(xyz_m, axis=0), axis=1)
    reach_m = max(REMOTE_M, REMOTE_TIMES * np.sort(apart_m)[len(bearings) // 2])
    return {bearing: float(own_m) for bearing, own_m in zip(bearings, apart_m, strict=True) if own_m > reach_m}
