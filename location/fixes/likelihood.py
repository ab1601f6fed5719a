"""The likelihood of a transmitter's position, given the sites' bearings: a robust Gaussian mixture with outliers.

With the probability ε, a site's bearing is an outlier, which is uniform over the circle. Otherwise it belongs to one
of the site's lobes, and its error has a contaminated normal density f: a Gaussian core with a wider Gaussian tail.
At the position p, the odds that site i is an inlier are

    odds_i(p) = (1 − ε) / ε · 2π · Σ P(lobe) · f(azimuth from the site to p − azimuth of the lobe)

and the likelihood ratio against all sites being outliers is Π (1 + odds_i)^w_i, with the site weights w. The terms of
that product with fewer than two inliers are subtracted, since one bearing fixes no position.
"""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pdpdoa.common.array_types import Complexes, Floats

from ..geodesy import Chart, centroid, line_of_sight_coefficients, place_monomials
from .site import SiteBearing

#: The prior probability ε that a site's bearing is an outlier.
OUTLIER_PROBABILITY = 0.02
#: This share of the inliers' errors comes from the wide Gaussian.
TAIL_PROBABILITY = 0.04
#: The standard deviation of the wide Gaussian, over that of the core.
TAIL_SIGMA_RATIO = 2.5
#: The error of a site's position. Without it, a transmitter right beside a site would suit any bearing.
SITE_POSITION_ERROR_M = 1.0
#: A lobe that is wider than this is as good as uniform.
MAX_VARIANCE_RAD2 = 3.0
#: A floor on the Gaussians' exponents. It keeps clear of denormal numbers, which are slow.
MIN_EXPONENT = -50
#: Above this log likelihood ratio many sites agree, and the terms with fewer than two inliers are negligible.
MANY_INLIERS_LOG_RATIO = 30
#: Subtracting those terms leaves at least this share of the product, so that the logarithm stays finite.
MIN_REMAINING_SHARE = 1e-14
#: Places are evaluated in batches of this many pairs of a lobe and a place, which stay in the processor's cache.
PAIRS_PER_BATCH = 24_000
#: A batch has at least this many places, however many lobes there are.
MIN_PLACES_PER_BATCH = 16

Array = NDArray[np.floating[Any]]


class Residuals(NamedTuple):
    """The model linearised at one place, with a row for each lobe."""

    error_rad: Floats
    #: The posterior probability that the lobe points at the transmitter.
    responsibility: Floats
    #: The weight for iteratively reweighted least squares: about the responsibility over the variance.
    weight: Floats
    #: The gradient of the azimuth by north and by east. [lobes, 2].
    jacobian_rad_m: Floats


class _Mixture(NamedTuple):
    """The mixture's components. Each is [lobes, places]."""

    error_rad: Floats
    variance_rad2: Floats
    core_odds: Floats
    tail_odds: Floats


class Likelihood:
    """A place is north + j·east in metres, on a `chart` that is centred on the sites."""

    def __init__(self, bearings: list[SiteBearing]) -> None:
        points = [bearing.place for bearing in bearings]
        self.chart = Chart(centroid(points))
        self.sites, north_rad = self.chart.place(points)
        #: The exponent of each site's likelihood. It is under 1 where neighbouring sites share their errors.
        self.site_weights = np.ones(len(bearings))

        # The lobes of all sites are in one flat array.
        lobe_counts = [len(bearing.lobes) for bearing in bearings]
        self.site_of_lobe = np.repeat(np.arange(len(bearings)), lobe_counts)
        self.first_lobe_of_site = np.cumsum([0, *lobe_counts[:-1]])
        lobes = [lobe for bearing in bearings for lobe in bearing.lobes]
        lobes_deg, sigmas_deg, probabilities = np.array(lobes).T
        self.variances_rad2 = np.radians(sigmas_deg) ** 2
        odds_scale = probabilities * (1 - OUTLIER_PROBABILITY) / OUTLIER_PROBABILITY * math.sqrt(2 * math.pi)
        self._odds_scale = odds_scale.astype(np.float32)[:, None]

        # Rotated by its lobe's azimuth, a line of sight splits into the parts along and across the line of bearing.
        self._line_of_sight = line_of_sight_coefficients(self.sites)[self.site_of_lobe]
        azimuths_rad = np.radians(lobes_deg) + north_rad[self.site_of_lobe]
        rotated = self._line_of_sight * np.exp(-1j * azimuths_rad)[:, None]
        # Single precision takes a third of the time.
        self._along = rotated.real.astype(np.float32)
        self._across = rotated.imag.astype(np.float32)

    def scaled(self, variance_factors: float | Floats, site_weights: Floats | None = None) -> Self:
        """A copy in which each site's variance is multiplied by its factor."""
        other = copy.copy(self)
        factor_of_lobe = np.broadcast_to(variance_factors, self.sites.shape)[self.site_of_lobe]
        other.variances_rad2 = self.variances_rad2 * factor_of_lobe
        if site_weights is not None:
            other.site_weights = site_weights
        return other

    def sum_by_site(self, of_lobes: Floats) -> Floats:
        """From [lobes, ...] to [sites, ...]."""
        return np.add.reduceat(of_lobes, self.first_lobe_of_site)

    def log_ratio(self, places: Complexes, blur_m: float | Floats = 0.0) -> Floats:
        """The log likelihood ratio at each place, against all sites being outliers.

        With `blur_m`, it approximates the mean over a neighbourhood that has this standard deviation.
        """
        inputs = np.vstack([place_monomials(places), np.broadcast_to(blur_m, places.shape)], dtype=np.float32)
        batch_places = max(PAIRS_PER_BATCH // len(self.site_of_lobe), MIN_PLACES_PER_BATCH)
        batches = [inputs[:, start : start + batch_places] for start in range(0, len(places), batch_places)]
        return np.concatenate([self._batch_log_ratio(monomials=batch[:-1], blur_m=batch[-1]) for batch in batches])

    def _batch_log_ratio(self, monomials: Array, blur_m: Array) -> Floats:
        mixture = self._mixture(monomials, blur_m)
        odds = mixture.core_odds + mixture.tail_odds
        if len(odds) > len(self.sites):
            odds = self.sum_by_site(odds)
        site_logs = np.log1p(odds)
        log_ratio = (self.site_weights.astype(np.float32) @ site_logs).astype(float)
        has_few_inliers = log_ratio < MANY_INLIERS_LOG_RATIO
        if has_few_inliers.any():
            weighted_logs = site_logs[:, has_few_inliers] * self.site_weights[:, None]
            log_product = weighted_logs.sum(axis=0)
            # Π(1 + odds) − 1 − Σ odds leaves the terms with at least two inliers.
            remainder = np.expm1(log_product) - np.expm1(weighted_logs).sum(axis=0)
            log_ratio[has_few_inliers] = np.log(np.maximum(remainder, MIN_REMAINING_SHARE * np.exp(log_product)))
        return log_ratio

    def residuals(self, place: complex) -> Residuals:
        monomials = place_monomials(np.array([place]))
        error_rad, variance_rad2, core_odds, tail_odds = (part[:, 0] for part in self._mixture(monomials, 0.0))
        normaliser = 1 + self.sum_by_site(core_odds + tail_odds)[self.site_of_lobe]
        precision = (core_odds + tail_odds / TAIL_SIGMA_RATIO**2) / normaliser / variance_rad2
        lines_of_sight_m = self._line_of_sight @ monomials
        squared_range_m2 = np.abs(lines_of_sight_m) ** 2 + SITE_POSITION_ERROR_M**2
        return Residuals(
            error_rad=error_rad,
            responsibility=(core_odds + tail_odds) / normaliser,
            weight=precision * self.site_weights[self.site_of_lobe],
            jacobian_rad_m=np.hstack([-lines_of_sight_m.imag, lines_of_sight_m.real]) / squared_range_m2,
        )

    def _mixture(self, monomials: Array, blur_m: float | Array) -> _Mixture:
        along_m = self._along @ monomials
        across_m = self._across @ monomials
        error_rad = np.arctan2(across_m, along_m)
        # An error of position subtends an angle that falls with range. The range is 0 at the site itself.
        subtended_rad2 = (SITE_POSITION_ERROR_M**2 + blur_m**2) / (along_m**2 + across_m**2 + 1e-6)
        bearing_rad2 = self.variances_rad2[:, None].astype(monomials.dtype)
        variance_rad2 = np.minimum(subtended_rad2 + bearing_rad2, MAX_VARIANCE_RAD2)
        peak_odds = self._odds_scale / np.sqrt(variance_rad2)
        exponent = -0.5 * error_rad**2 / variance_rad2
        core = np.exp(np.maximum(exponent, MIN_EXPONENT))
        tail = np.exp(np.maximum(exponent / TAIL_SIGMA_RATIO**2, MIN_EXPONENT))
        return _Mixture(
            error_rad,
            variance_rad2,
            core_odds=(1 - TAIL_PROBABILITY) * peak_odds * core,
            tail_odds=TAIL_PROBABILITY / TAIL_SIGMA_RATIO * peak_odds * tail,
        )
