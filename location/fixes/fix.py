"""From the bearings of a transmitter's sites to its position."""

import cmath
import dataclasses
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pdpdoa.common.array_types import Floats

from ..geodesy import course
from .correlation import correlation_length
from .emitters import Emitter
from .likelihood import WILD, Likelihood, Residuals
from .position import PositionReport
from .posterior import CHI2_95, Posterior, ellipse_of
from .remote import remote_sites
from .site import SiteBearing

#: The odds that all errors are so many times their sigmas. The worst is rarer than one wild site, or it would be
#: taken to explain that.
UNDERSTATED = {2: 0.06, 4: 0.02, 8: 0.005}
#: From this many sites on, a station's bearings show their own error. Its stated error counts as so many more.
TRAIL_SITES, STATED_SITES = 12, 4
FEWEST_INDEPENDENT = 3
#: `ambiguous`: the chance of another place above which the ellipse has to reach out to it.
AMBIGUOUS = 0.05
#: As logarithms: how much likelier the place must be than one beyond all reach, to be given, and to need no flag.
CROSSING, CLEAR_CROSSING = 0.5, 4.5
#: `poor_geometry`: the ellipse reaches over this share of the way to the sites.
POOR_REACH = 0.5
#: `poor_fit`: more than this share of the sites are wild.
POOR_WILD = 0.34


class Fix(NamedTuple):
    #: It stays the same for as long as the transmitter is remembered.
    number: int
    position: PositionReport
    bearings: list[SiteBearing]
    #: For each bearing, the lobe that the position rests on. None if it is wild, or if there is no position.
    lobes: list[int | None]


def locate(emitter: Emitter) -> Fix:
    bearings = emitter.bearings()
    fix = _fix(emitter, bearings)
    # One remote site stretches the search until the others seem to stand in one place, so they are asked alone too.
    if remote := remote_sites(bearings):
        near = _fix(emitter, [bearing for bearing in bearings if bearing not in remote])
        position, wild = near.position, [None] * len(remote)
        if position.latitude_deg is not None and (fix.position.flags or not position.flags):
            counts = {key: getattr(fix.position, key) for key in ("bearings", "stations", "sites")}
            position = dataclasses.replace(position, **counts, wild_sites=position.wild_sites + len(remote))
            return Fix(emitter.number, position, [*near.bearings, *remote], [*near.lobes, *wild])
    return fix


def _fix(emitter: Emitter, bearings: list[SiteBearing]) -> Fix:
    position = PositionReport(
        band=emitter.band,
        frequency_hz=emitter.frequency_hz,
        time_ns=emitter.time_ns,
        bearings=sum(bearing.bearings for bearing in bearings),
        stations=len({bearing.station or bearing for bearing in bearings}),
        flags=["too_few_sites" if len(bearings) < 2 else "no_crossing"],
        sites=len(bearings),
    )
    nowhere = Fix(emitter.number, position, bearings, [None] * len(bearings))
    if len(bearings) < 2:
        return nowhere
    posteriors, is_understated = _posteriors(bearings)
    posterior = posteriors[0][0]
    likelihood, (best, *rivals) = posterior.likelihood, posterior.answers
    crossing = _crossing(posterior, best.place)
    # Each site's bearing alone has the odds of not being wild.
    if crossing < CROSSING or posterior.log_evidence < math.log(likelihood.shares.sum() / WILD):
        return nowhere

    residuals = likelihood.residuals(best.place)
    ellipse = ellipse_of(posteriors, best.place) + CHI2_95 * _heading_covariance(bearings, likelihood, residuals)
    (minor_m2, major_m2), axes = np.linalg.eigh(ellipse)
    point = likelihood.chart.point(best.place)
    orientation_deg, scale = course(point, likelihood.chart.point(best.place + complex(*axes[:, 1])))
    lobes = [
        int(own.argmax()) if own.sum() > 0.5 else None for own in np.split(residuals.chance, likelihood.firsts[1:])
    ]
    ambiguity, range_m = 1 - best.chance, np.median(np.abs(likelihood.sites - best.place))
    is_wide = math.sqrt(major_m2) > POOR_REACH * range_m
    conditions = {
        "ambiguous": ambiguity > AMBIGUOUS,
        "poor_fit": is_understated or lobes.count(None) > POOR_WILD * len(lobes),
        "poor_geometry": crossing < CLEAR_CROSSING or (is_wide and ambiguity <= AMBIGUOUS),
    }
    rival = likelihood.chart.point(rivals[0].place) if rivals else (None, None)
    position = dataclasses.replace(
        position,
        latitude_deg=point[0],
        longitude_deg=point[1],
        semi_major_m=scale * math.sqrt(major_m2),
        semi_minor_m=scale * math.sqrt(minor_m2),
        orientation_deg=orientation_deg % 180,
        flags=[flag for flag, holds in conditions.items() if holds],
        alt_latitude_deg=rival[0],
        alt_longitude_deg=rival[1],
        ambiguity=round(ambiguity, 2),
        wild_sites=lobes.count(None),
    )
    return Fix(emitter.number, position, bearings, lobes)


def _posteriors(bearings: list[SiteBearing]) -> tuple[list[tuple[Posterior, float]], bool]:
    """One for each size of the errors, with its chance, the likeliest first; and whether they are understated."""
    stated = Posterior(Likelihood(bearings))
    tried = [(stated.log_evidence, 1, stated)]
    residuals = stated.likelihood.residuals(stated.answers[0].place)
    for times, odds in UNDERSTATED.items() if _misfits(stated.likelihood, residuals) else ():
        wider = Posterior(stated.likelihood.scaled(times**2))
        tried.append((wider.log_evidence + math.log(odds), times, wider))
        if tried[-1][0] < tried[-2][0] - 10:
            break
    tried.sort(key=lambda own: -own[0])
    (_, times, best), total = tried[0], np.logaddexp.reduce([own[0] for own in tried])
    residuals = best.likelihood.residuals(best.answers[0].place)
    variances, shares = _trail_errors(bearings, best.likelihood, residuals, times)
    if np.abs(np.log([variances, shares])).max() > 0.05:
        is_understated = times**2 * float(np.median(variances)) >= min(UNDERSTATED) ** 2
        return [(Posterior(best.likelihood.scaled(variances, shares)), 1.0)], is_understated
    is_understated = stated.log_evidence - total < math.log(0.5)
    return [(own, math.exp(log_odds - total)) for log_odds, _, own in tried], is_understated


def _misfits(likelihood: Likelihood, residuals: Residuals) -> bool:
    """If errors of twice the sigmas may fit better."""
    squares = np.minimum.reduceat(residuals.error_rad**2 / likelihood.variances, likelihood.firsts)
    return bool(np.minimum(squares, 16).sum() > 1.5 * len(squares))


def _trails(bearings: list[SiteBearing]) -> list[list[int]]:
    """Each station's sites, in the order in which it came to them."""
    trails = defaultdict(list)
    for index in sorted(range(len(bearings)), key=lambda index: bearings[index].first_ns or 0):
        trails[bearings[index].station].append(index)
    return list(trails.values())


def _trail_errors(
    bearings: list[SiteBearing], likelihood: Likelihood, residuals: Residuals, times: int
) -> tuple[Floats, Floats]:
    """For each site, the factor on its variance and the share that it counts, as a vehicle's many sites show them.

    Neighbouring sites may see the same reflections, or each its own. Nothing but the residuals can tell.
    """
    sigmas = np.add.reduceat(residuals.chance * residuals.error_rad / np.sqrt(likelihood.variances), likelihood.firsts)
    is_right = np.add.reduceat(residuals.chance, likelihood.firsts) > 0.5
    variances, shares = np.ones(len(bearings)), np.ones(len(bearings))
    for trail in _trails(bearings):
        own = sigmas[trail][is_right[trail]]
        if len(own) < TRAIL_SITES:
            continue
        length = correlation_length(own)
        free = max(len(own) / length - 2, 1)  # The fit has taken up two of the independent errors.
        measured = (float(np.mean(own**2)) * (free + 2) / free) ** (free / (free + STATED_SITES))
        # No single bearing is better than stated, though a site's mean may be.
        variances[trail] = max(measured, 1 / times**2 / np.mean([bearings[index].used for index in trail]))
        # The length is itself uncertain. However long it is, the trail's two ends and its middle differ.
        shares[trail] = max(1 / (1 + (length - 1) * (1 + 6 / free)), FEWEST_INDEPENDENT / len(trail))
    return variances, shares


def _heading_covariance(bearings: list[SiteBearing], likelihood: Likelihood, residuals: Residuals) -> Floats:
    """An array that is mounted askew turns all of a vehicle's bearings alike, however many sites they come from."""
    weighted = residuals.slopes.T * residuals.weight
    pulls = np.linalg.pinv(weighted @ residuals.slopes) @ np.add.reduceat(weighted, likelihood.firsts, axis=1)
    pulls *= np.radians([bearing.heading_error_deg for bearing in bearings])
    # Each site's own part is in its sigma already.
    shifts = np.array([pulls[:, trail].sum(axis=1) * math.sqrt(1 - 1 / len(trail)) for trail in _trails(bearings)])
    return shifts.T @ shifts


def _crossing(posterior: Posterior, place: complex) -> float:
    """How much likelier the place is than any beyond all reach in about its direction, as a logarithm."""
    likelihood = posterior.likelihood
    fan_rad = np.linspace(-3, 3, 25) * math.sqrt(np.median(likelihood.variances))
    fan_rad = np.concatenate([fan_rad, fan_rad / 8]) + cmath.phase(place)
    heights = likelihood.log(np.append(posterior.reach_m * np.exp(1j * fan_rad), place))
    return float(heights[-1] - heights[:-1].max())
