"""Infers how large the bearings' errors really are, since the stated ones may be too small or correlated.

A common scale of the errors is handled by Bayesian model averaging over a few multiples of the stated sigmas. A
station with many sites, such as a vehicle, instead gets its variance and its effective sample size from its residuals.
A heading bias that all of a station's bearings share is propagated linearly into the position's covariance.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pdpdoa.common.array_types import Floats

from .correlation import correlation_length
from .likelihood import Likelihood, Residuals
from .posterior import Posterior, WeightedPosterior
from .site import SiteBearing

#: The prior odds that all errors are this many times their stated sigmas. The largest multiple is rarer than one
#: outlier, or it would be taken to explain that outlier.
SIGMA_SCALE_PRIOR_ODDS = {2: 0.06, 4: 0.02, 8: 0.005}
#: Those multiples are tried only if the sites' mean squared residual, in sigmas, exceeds this.
MAX_MEAN_CHI2 = 1.5
#: A site adds at most this to that mean, which limits the influence of an outlier.
MAX_SITE_CHI2 = 16
#: No larger multiple is tried once the log posterior odds have fallen by more than this from one to the next.
MAX_LOG_ODDS_DROP = 10
#: The errors count as understated if the stated sigmas are less probable than this.
MIN_STATED_PROBABILITY = 0.5
#: A site is an inlier if its lobes' responsibilities add up to more than this.
INLIER_RESPONSIBILITY = 0.5

#: From this many inlying sites on, a station's residuals show the size of its errors.
MIN_SITES_FOR_VARIANCE = 12
#: That estimate is shrunk toward the stated variance, which counts as this many degrees of freedom.
PRIOR_DEGREES_OF_FREEDOM = 4
#: North and east, each of which takes a degree of freedom from the residuals.
FITTED_PARAMETERS = 2
#: A correlation length is itself uncertain, so its excess over 1 is raised by this over the degrees of freedom.
CORRELATION_MARGIN = 6
#: However correlated a station's errors are, the two ends of its route and the middle count as independent.
MIN_EFFECTIVE_SITES = 3
#: The posterior is computed again if the logarithm of a site's variance factor or weight is further from 0 than this.
MAX_NEGLIGIBLE_LOG_CHANGE = 0.05


class ErrorModel(NamedTuple):
    #: One for each scale of the errors that was tried, the likeliest first.
    posteriors: list[WeightedPosterior]
    #: Whether the errors are probably at least twice the stated ones.
    is_understated: bool


class _ScaleHypothesis(NamedTuple):
    sigma_scale: int
    #: The log evidence plus the log prior odds.
    log_odds: float
    posterior: Posterior


def fit_error_model(bearings: list[SiteBearing]) -> ErrorModel:
    stated = Posterior(Likelihood(bearings))
    hypotheses = _scale_hypotheses(stated)
    best = hypotheses[0]
    variance_factors, site_weights = _station_corrections(bearings, best)
    if np.abs(np.log([variance_factors, site_weights])).max() > MAX_NEGLIGIBLE_LOG_CHANGE:
        corrected = Posterior(best.posterior.likelihood.scaled(variance_factors, site_weights))
        variance_scale = best.sigma_scale**2 * float(np.median(variance_factors))
        is_understated = variance_scale >= min(SIGMA_SCALE_PRIOR_ODDS) ** 2
        return ErrorModel([WeightedPosterior(corrected, 1.0)], is_understated)

    log_total = np.logaddexp.reduce([hypothesis.log_odds for hypothesis in hypotheses])
    posteriors = [
        WeightedPosterior(hypothesis.posterior, math.exp(hypothesis.log_odds - log_total)) for hypothesis in hypotheses
    ]
    is_understated = stated.log_evidence - log_total < math.log(MIN_STATED_PROBABILITY)
    return ErrorModel(posteriors, is_understated)


def _scale_hypotheses(stated: Posterior) -> list[_ScaleHypothesis]:
    """The stated sigmas and, if they fit badly, multiples of them. The likeliest comes first."""
    hypotheses = [_ScaleHypothesis(1, stated.log_evidence, stated)]
    if not _fits_badly(stated):
        return hypotheses
    for sigma_scale, prior_odds in SIGMA_SCALE_PRIOR_ODDS.items():
        previous = hypotheses[-1]
        wider = Posterior(stated.likelihood.scaled(sigma_scale**2))
        log_odds = wider.log_evidence + math.log(prior_odds)
        hypotheses.append(_ScaleHypothesis(sigma_scale, log_odds, wider))
        if log_odds < previous.log_odds - MAX_LOG_ODDS_DROP:
            break
    return sorted(hypotheses, key=lambda hypothesis: -hypothesis.log_odds)


def _fits_badly(posterior: Posterior) -> bool:
    """A χ² test at the main mode, on the lobe of each site that fits best."""
    likelihood = posterior.likelihood
    residuals = likelihood.residuals(posterior.modes[0].place)
    site_chi2 = np.minimum.reduceat(residuals.error_rad**2 / likelihood.variances_rad2, likelihood.first_lobe_of_site)
    return bool(np.minimum(site_chi2, MAX_SITE_CHI2).sum() > MAX_MEAN_CHI2 * len(site_chi2))


def _routes(bearings: list[SiteBearing]) -> list[list[int]]:
    """The indices of each station's sites, in the order in which it came to them."""
    routes = defaultdict(list)
    for index in sorted(range(len(bearings)), key=lambda index: bearings[index].first_ns or 0):
        routes[bearings[index].station].append(index)
    return list(routes.values())


def _station_corrections(bearings: list[SiteBearing], hypothesis: _ScaleHypothesis) -> tuple[Floats, Floats]:
    """For each site, the factor on its variance and its weight, from the residuals along its station's route.

    Neighbouring sites may or may not see the same multipath, and only the residuals can tell.
    """
    likelihood = hypothesis.posterior.likelihood
    residuals = likelihood.residuals(hypothesis.posterior.modes[0].place)
    sigmas_rad = np.sqrt(likelihood.variances_rad2)
    standardised = likelihood.sum_by_site(residuals.responsibility * residuals.error_rad / sigmas_rad)
    is_inlier = likelihood.sum_by_site(residuals.responsibility) > INLIER_RESPONSIBILITY
    variance_factors = np.ones(len(bearings))
    site_weights = np.ones(len(bearings))
    for route in _routes(bearings):
        errors = standardised[route][is_inlier[route]]
        if len(errors) < MIN_SITES_FOR_VARIANCE:
            continue
        length_sites = correlation_length(errors)
        degrees_of_freedom = max(len(errors) / length_sites - FITTED_PARAMETERS, 1)
        unbiased_factor = float(np.mean(errors**2)) * (degrees_of_freedom + FITTED_PARAMETERS) / degrees_of_freedom
        shrunk_factor = unbiased_factor ** (degrees_of_freedom / (degrees_of_freedom + PRIOR_DEGREES_OF_FREEDOM))
        # No single bearing is better than stated, though the mean of a site's bearings may be.
        bearings_per_site = np.mean([bearings[index].used for index in route])
        variance_factors[route] = max(shrunk_factor, 1 / hypothesis.sigma_scale**2 / bearings_per_site)
        cautious_length_sites = 1 + (length_sites - 1) * (1 + CORRELATION_MARGIN / degrees_of_freedom)
        site_weights[route] = max(1 / cautious_length_sites, MIN_EFFECTIVE_SITES / len(route))
    return variance_factors, site_weights


def heading_bias_covariance(bearings: list[SiteBearing], likelihood: Likelihood, residuals: Residuals) -> Floats:
    """What the stations' heading biases add to the covariance of the position, in m².

    An array that is mounted askew rotates all of a vehicle's bearings alike, so that error does not average out.
    """
    jacobian = residuals.jacobian_rad_m
    weighted = jacobian.T * residuals.weight
    # (JᵀWJ)⁻¹JᵀW is how far the position moves for each radian of a site's bearing. [2, sites].
    gains_m_rad = np.linalg.pinv(weighted @ jacobian) @ np.add.reduceat(weighted, likelihood.first_lobe_of_site, axis=1)
    site_shifts_m = gains_m_rad * np.radians([bearing.heading_error_deg for bearing in bearings])
    # Each site's sigma includes the bias as an independent error, so that share is taken off.
    station_shifts_m = np.array(
        [site_shifts_m[:, route].sum(axis=1) * math.sqrt(1 - 1 / len(route)) for route in _routes(bearings)]
    )
    return station_shifts_m.T @ station_shifts_m
