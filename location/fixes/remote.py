"""Finds sites so far from the median of all sites that their coordinates are probably mistyped."""

import numpy as np

from ..geodesy import geocentric_m
from .site import SiteBearing

#: A site within this distance of the median position is never remote.
MIN_REMOTE_DISTANCE_M = 50e3
#: A remote site is also more than this many times as far from the median position as the typical site is.
MIN_REMOTE_DISTANCE_RATIO = 20
#: Of fewer sites, none can be told to be the odd one.
MIN_SITES = 3


def remote_sites(bearings: list[SiteBearing]) -> dict[SiteBearing, float]:
    """Each remote site with its distance from the median position, in metres."""
    if len(bearings) < MIN_SITES:
        return {}
    xyz_m = np.array([geocentric_m(bearing.place) for bearing in bearings])
    distances_m = np.linalg.norm(xyz_m - np.median(xyz_m, axis=0), axis=1)
    median_distance_m = np.sort(distances_m)[len(bearings) // 2]
    limit_m = max(MIN_REMOTE_DISTANCE_M, MIN_REMOTE_DISTANCE_RATIO * median_distance_m)
    return {
        bearing: float(distance_m)
        for bearing, distance_m in zip(bearings, distances_m, strict=True)
        if distance_m > limit_m
    }
