"""Bayesian triangulation: a transmitter's position, 95 % error ellipse and quality flags, from its sites' bearings.

The position is the peak of the likelihood within the posterior's most probable mode. It is given only if it passes two
likelihood-ratio tests: against a transmitter at the edge of the search, where the lines of bearing are as good as
parallel, and against only one site being an inlier.
"""

import cmath
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..geodesy import azimuth_and_distance
from .emitters import Emitter
from .error_model import INLIER_RESPONSIBILITY, fit_error_model, heading_bias_covariance
from .likelihood import OUTLIER_PROBABILITY, Likelihood, Residuals
from .position import PositionReport
from .posterior import CHI2_95, Posterior, credible_ellipse
from .remote import remote_sites
from .site import SiteBearing

#: It takes two lines of bearing to cross.
MIN_SITES = 2
#: A position is given only if its log likelihood ratio against the edge of the search is at least this.
MIN_CROSSING_LOG_RATIO = 0.5
#: Under this ratio, it is flagged `poor_geometry`.
CLEAR_CROSSING_LOG_RATIO = 4.5
#: It is also flagged `poor_geometry` if the semi-major axis exceeds this share of the median range to the sites.
MAX_AXIS_TO_RANGE = 0.5
#: It is flagged `ambiguous` if the other modes hold more probability than this, so that the ellipse must reach them.
MAX_AMBIGUITY = 0.05
#: It is flagged `poor_fit` if more than this share of the sites are outliers.
MAX_OUTLIER_SHARE = 0.34
#: The edge of the search is probed at these offsets from the position's azimuth, in units of a typical sigma.
EDGE_PROBE_SIGMAS = np.linspace(-3, 3, 25)
#: A second fan of probes is this many times narrower.
FINE_PROBE_RATIO = 8


class Fix(NamedTuple):
    #: It stays the same for as long as the transmitter is remembered.
    number: int
    position: PositionReport
    bearings: list[SiteBearing]
    #: For each bearing, the lobe that the position rests on. None for an outlier, or if there is no position.
    lobes: list[int | None]


def locate(emitter: Emitter) -> Fix:
    bearings = emitter.bearings()
    fix = _triangulate(emitter, bearings)
    remote = remote_sites(bearings)
    if not remote:
        return fix
    # One remote site widens the search until the others seem to stand in one place, so they are also solved alone.
    near = _triangulate(emitter, [bearing for bearing in bearings if bearing not in remote])
    if near.position.latitude_deg is None or (near.position.flags and not fix.position.flags):
        return fix
    position = dataclasses.replace(
        near.position,
        bearings=fix.position.bearings,
        stations=fix.position.stations,
        sites=fix.position.sites,
        wild_sites=near.position.wild_sites + len(remote),
    )
    return Fix(emitter.number, position, [*near.bearings, *remote], near.lobes + [None] * len(remote))


def _triangulate(emitter: Emitter, bearings: list[SiteBearing]) -> Fix:
    if len(bearings) < MIN_SITES:
        return _without_position(emitter, bearings, "too_few_sites")
    posteriors, is_understated = fit_error_model(bearings)
    posterior = posteriors[0].posterior
    likelihood = posterior.likelihood
    best, *other_modes = posterior.modes
    crossing_log_ratio = _crossing_log_ratio(posterior, best.place)
    # Any one site alone, with all the others as outliers, has about its prior odds of being an inlier.
    one_inlier_log_evidence = math.log(likelihood.site_weights.sum() / OUTLIER_PROBABILITY)
    if crossing_log_ratio < MIN_CROSSING_LOG_RATIO or posterior.log_evidence < one_inlier_log_evidence:
        return _without_position(emitter, bearings, "no_crossing")

    residuals = likelihood.residuals(best.place)
    bias_covariance_m2 = heading_bias_covariance(bearings, likelihood, residuals)
    ellipse_m2 = credible_ellipse(posteriors, best.place) + CHI2_95 * bias_covariance_m2
    (minor_m2, major_m2), axes = np.linalg.eigh(ellipse_m2)
    point = likelihood.chart.point(best.place)
    # A step of one chart metre along the major axis gives its true azimuth, and the chart's scale there.
    orientation_deg, chart_scale = azimuth_and_distance(
        point, likelihood.chart.point(best.place + complex(*axes[:, 1]))
    )

    lobes = _inlier_lobes(likelihood, residuals)
    outliers = lobes.count(None)
    ambiguity = 1 - best.probability
    median_range_m = np.median(np.abs(likelihood.sites - best.place))
    is_wide = math.sqrt(major_m2) > MAX_AXIS_TO_RANGE * median_range_m
    flags = []
    if ambiguity > MAX_AMBIGUITY:
        flags.append("ambiguous")
    if is_understated or outliers > MAX_OUTLIER_SHARE * len(lobes):
        flags.append("poor_fit")
    if crossing_log_ratio < CLEAR_CROSSING_LOG_RATIO or (is_wide and ambiguity <= MAX_AMBIGUITY):
        flags.append("poor_geometry")

    runner_up = likelihood.chart.point(other_modes[0].place) if other_modes else (None, None)
    position = dataclasses.replace(
        _bare_report(emitter, bearings, flags),
        latitude_deg=point[0],
        longitude_deg=point[1],
        semi_major_m=chart_scale * math.sqrt(major_m2),
        semi_minor_m=chart_scale * math.sqrt(minor_m2),
        orientation_deg=orientation_deg % 180,
        alt_latitude_deg=runner_up[0],
        alt_longitude_deg=runner_up[1],
        ambiguity=round(ambiguity, 2),
        wild_sites=outliers,
    )
    return Fix(emitter.number, position, bearings, lobes)


def _bare_report(emitter: Emitter, bearings: list[SiteBearing], flags: list[str]) -> PositionReport:
    """The fields that need no position. A site without a station's name counts as a station."""
    return PositionReport(
        band=emitter.band,
        frequency_hz=emitter.frequency_hz,
        time_ns=emitter.time_ns,
        bearings=sum(bearing.bearings for bearing in bearings),
        stations=len({bearing.station or bearing for bearing in bearings}),
        flags=flags,
        sites=len(bearings),
    )


def _without_position(emitter: Emitter, bearings: list[SiteBearing], flag: str) -> Fix:
    return Fix(emitter.number, _bare_report(emitter, bearings, [flag]), bearings, [None] * len(bearings))


def _inlier_lobes(likelihood: Likelihood, residuals: Residuals) -> list[int | None]:
    """For each site, its most probable lobe, or None if the site is an outlier."""
    by_site = np.split(residuals.responsibility, likelihood.first_lobe_of_site[1:])
    return [int(of_lobes.argmax()) if of_lobes.sum() > INLIER_RESPONSIBILITY else None for of_lobes in by_site]


def _crossing_log_ratio(posterior: Posterior, place: complex) -> float:
    """The log likelihood ratio of the place against the best one at the edge of the search, in about its direction."""
    likelihood = posterior.likelihood
    offsets_rad = EDGE_PROBE_SIGMAS * math.sqrt(np.median(likelihood.variances_rad2))
    azimuths_rad = np.concatenate([offsets_rad, offsets_rad / FINE_PROBE_RATIO]) + cmath.phase(place)
    edge_places = posterior.search_radius_m * np.exp(1j * azimuths_rad)
    log_ratios = likelihood.log_ratio(np.append(edge_places, place))
    return float(log_ratios[-1] - log_ratios[:-1].max())
