"""Gaussian process regression of each element's complex deviation from its ideal response, against angle.

A deviation is an unknown constant, plus mutual coupling, plus a smooth function of angle, plus white scatter:

    K = coupling_power·K_coupling + smooth_power·Matérn(correlation_length) + I,

in units of the scatter's variance. The constant has a flat prior (ordinary kriging), and the three hyperparameters
maximise the marginal likelihood. See Rasmussen and Williams, "Gaussian Processes for Machine Learning", sections 2.7
and 5.4.

In the subscripts of `einsum`, n is an element, r and s are references, and g is an angle to predict at.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pdpdoa.common.array_types import Complexes, Floats
from pdpdoa.estimation.arrays.layout import distances
from pdpdoa.estimation.arrays.plane import PlaneArray

from .smoothing import matern_covariance

#: A reference's level and phase are unknown. Once they are matched to the others', this share is left to fit.
COMMON_FACTOR_SIGMA = 0.1
#: The bounds of the hyperparameters, which are searched as base-10 logarithms.
LOG_BOUNDS = np.array(
    [
        (math.log10(3), math.log10(90)),  # The smooth part's correlation length in degrees.
        (-2, 6),  # The smooth part's power over the scatter's.
        (-4, 6),  # The coupling's power over the scatter's.
    ]
)
#: The search starts from the best combination of these values, in the same order.
LOG_STARTS = ((1.0, 1.6), (-0.5, 1.5, 4.0), (-3.0, 1.0, 4.0))
#: The size of its first simplex along each hyperparameter.
LOG_FIRST_STEPS = (0.25, 1, 1)
#: When it stops. Each evaluation inverts a matrix for every element.
NELDER_MEAD_LIMITS = {"maxfev": 60, "fatol": 0.05, "xatol": 0.1}
#: The floor of a misfit, which keeps the likelihood of exact references finite.
MIN_MISFIT = 1e-18


class Prediction(NamedTuple):
    #: The posterior mean, [elements, angles].
    deviations: Complexes
    #: The variance at each angle, as a mean over the elements and in units of the scatter's.
    variances: Floats


class _CommonFactors(NamedTuple):
    #: What to multiply each reference by.
    factors: Complexes
    #: The weighted sum of squares that is left.
    misfit: float
    #: What marginalising the factors adds to the negative log likelihood.
    log_determinant: float


class DeviationProcess:
    """The posterior for one choice of hyperparameters. `measured` is [elements, references]."""

    def __init__(self, array: PlaneArray, angle_deg: Floats, measured: Complexes, log_hyperparameters: Floats) -> None:
        self._array = array
        self._angle_deg = angle_deg
        self.correlation_length_deg, self._smooth_power, self._coupling_power = 10**log_hyperparameters
        # The power that one element picks up from another falls with the square of their distance.
        apart = distances(array.xyz) + np.diag(np.full(array.elements, np.inf))
        self._coupling_shares = apart**-2 / np.mean(np.sum(apart**-2, axis=1))

        count = angle_deg.size
        covariance = self._cross_covariance(angle_deg) + np.eye(count)
        self._inverse = np.linalg.inv(covariance)
        # Marginalising the constant leaves the precision K⁻¹ − K⁻¹1·1ᵀK⁻¹ / 1ᵀK⁻¹1.
        self._constant_weights = self._inverse.sum(axis=2)
        self._constant_precision = self._constant_weights.sum(axis=1, keepdims=True).real
        normalised = self._constant_weights / self._constant_precision
        self._precision = self._inverse - normalised[:, :, None] * self._constant_weights.conj()[:, None, :]

        common = self._fit_common_factors(measured)
        self._measured = measured * common.factors
        self._weights = np.einsum("nrs,ns->nr", self._precision, self._measured)
        dof = (array.elements - 1) * (count - 1)
        log_determinant = np.linalg.slogdet(covariance)[1].sum() + np.log(self._constant_precision).sum()
        #: Apart from a constant, and with the scatter's variance at its likeliest value.
        self.negative_log_likelihood = float(dof * math.log(common.misfit) + log_determinant + common.log_determinant)

    def predict(self, angle_deg: Floats) -> Prediction:
        cross = self._cross_covariance(angle_deg)
        weighted_sum = np.sum(self._constant_weights.conj() * self._measured, axis=1, keepdims=True)
        mean = weighted_sum / self._constant_precision + np.einsum("ngr,nr->ng", cross, self._weights)

        prior_variance = self._coupling_power + self._smooth_power + 1
        explained_variance = np.sum((cross @ self._inverse) * cross.conj(), axis=2).real
        constant_share = 1 - np.einsum("ngr,nr->ng", cross, self._constant_weights)
        constant_variance = np.abs(constant_share) ** 2 / self._constant_precision
        variance = prior_variance + np.mean(constant_variance - explained_variance, axis=0)
        return Prediction(mean, np.maximum(variance, 1.0))

    def leave_one_out(self) -> Prediction:
        """The prediction at each reference's angle from the other references alone, in closed form."""
        variances = 1 / np.diagonal(self._precision, axis1=1, axis2=2).real
        return Prediction(self._measured - self._weights * variances, variances.mean(axis=0))

    def _cross_covariance(self, angle_deg: Floats) -> Complexes:
        """Between these angles and the references', without the scatter, [elements, angles, references]."""
        steering = self._array.response(angle_deg)
        reference_steering = self._array.response(self._angle_deg)
        products = steering[:, :, None] * reference_steering.conj()[:, None, :]
        coupling = np.tensordot(self._coupling_shares, products, 1) * products.conj()
        smooth = matern_covariance(angle_deg, self._angle_deg, self.correlation_length_deg)
        return self._coupling_power * coupling + self._smooth_power * smooth

    def _fit_common_factors(self, measured: Complexes) -> _CommonFactors:
        """Ridge regression of a complex factor for each reference, with the factors' mean held at 1."""
        gram = np.einsum("nr,nrs,ns->rs", measured.conj(), self._precision, measured)
        ridge = max(gram.sum().real / measured.size, MIN_MISFIT) / COMMON_FACTOR_SIGMA**2
        regularised = gram + ridge * np.eye(len(gram))
        factors = np.linalg.solve(regularised, np.ones(len(gram)))
        log_determinant = np.linalg.slogdet(regularised)[1] + math.log(abs(factors.sum()))
        factors /= factors.mean()
        misfit = (factors.conj() @ gram @ factors).real + ridge * np.sum(np.abs(factors - 1) ** 2)
        return _CommonFactors(factors, max(float(misfit), MIN_MISFIT), float(log_determinant))


def fit_process(array: PlaneArray, angle_deg: Floats, measured: Complexes) -> DeviationProcess:
    """The process of the greatest marginal likelihood, by a coarse grid and then Nelder-Mead."""

    def cost(log_hyperparameters: Floats) -> float:
        return DeviationProcess(array, angle_deg, measured, log_hyperparameters).negative_log_likelihood

    start = min(map(np.array, itertools.product(*LOG_STARTS)), key=cost)
    options = {"initial_simplex": np.vstack([start, start + np.diag(LOG_FIRST_STEPS)]), **NELDER_MEAD_LIMITS}
    best = minimize(cost, start, method="Nelder-Mead", bounds=LOG_BOUNDS, options=options)
    return DeviationProcess(array, angle_deg, measured, best.x)
