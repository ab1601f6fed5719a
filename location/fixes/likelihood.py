"""How well each place on a chart explains the sites' bearings.

A bearing is near one of its lobes, or else it is wild and says nothing. Only explanations in which at least two
sites are right count, since one alone fixes no place.
"""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pdpdoa.common.array_types import Complexes, Floats

from ..geodesy import Chart, middle, place_terms, sight_terms
from .site import SiteBearing

#: The chance that a site's bearing is wild.
WILD = 0.02
#: This share of the others have errors that are so many times their sigma.
TAIL, TAIL_SIGMAS = 0.04, 2.5
#: A site's own place is known to about this. Without it, a transmitter right beside a site would suit any bearing.
PLACE_ERROR_M = 1.0
#: In rad². A lobe that is wider than this is as good as flat.
FLAT_VARIANCE = 3.0
#: So many pairs of a lobe and a place stay in the processor's cache.
PAIRS = 24_000

Array = NDArray[np.floating[Any]]


class Residuals(NamedTuple):
    """For each lobe, at one place."""

    error_rad: Floats
    #: The chance that the lobe is the right one, and that chance over its variance.
    chance: Floats
    weight: Floats
    #: Of the direction, by north and by east, in radians a metre. [lobes, 2].
    slopes: Floats


class Likelihood:
    def __init__(self, bearings: list[SiteBearing]) -> None:
        points = [bearing.place for bearing in bearings]
        self.chart = Chart(middle(points))
        self.sites, north_rad = self.chart.place(points)
        counts = [len(bearing.lobes) for bearing in bearings]
        #: Each lobe's site, and each site's first lobe.
        self.owners, self.firsts = np.repeat(np.arange(len(bearings)), counts), np.cumsum([0, *counts[:-1]])
        lobes_deg, sigmas_deg, chances = np.array([lobe for bearing in bearings for lobe in bearing.lobes]).T
        self._sights = sight_terms(self.sites)[self.owners]
        turned = self._sights * np.exp(-1j * (np.radians(lobes_deg) + north_rad[self.owners]))[:, None]
        # Single precision takes a third of the time.
        self._along, self._across = turned.real.astype(np.float32), turned.imag.astype(np.float32)
        self.variances = np.radians(sigmas_deg) ** 2
        self._odds = (chances * (1 - WILD) / WILD * math.sqrt(2 * math.pi)).astype(np.float32)[:, None]
        #: How much each site counts: less than 1 where neighbours share their errors.
        self.shares = np.ones(len(bearings))

    def scaled(self, variances: float | Floats, shares: Floats | None = None) -> Self:
        """With each site's variance multiplied."""
        other = copy.copy(self)
        other.variances = self.variances * np.broadcast_to(variances, self.sites.shape)[self.owners]
        other.shares = self.shares if shares is None else shares
        return other

    def log(self, places: Complexes, blur_m: float | Floats = 0.0) -> Floats:
        """Against all bearings being wild. With `blur_m`, it is about the mean over a spread of that size."""
        terms = np.vstack([place_terms(places), np.broadcast_to(blur_m, places.shape)], dtype=np.float32)
        step = max(PAIRS // len(self.owners), 16)
        return np.concatenate([self._log(terms[:, start : start + step]) for start in range(0, len(places), step)])

    def _log(self, terms: Array) -> Floats:
        _, _, core, tail = self._lobes(terms[:-1], terms[-1])
        odds = core + tail
        if len(odds) > len(self.sites):
            odds = np.add.reduceat(odds, self.firsts)
        each = np.log1p(odds)
        total = (self.shares.astype(np.float32) @ each).astype(float)
        # Less the explanations with one site or none. They cannot matter where many sites agree.
        if (few := total < 30).any():
            each = each[:, few] * self.shares[:, None]
            whole = each.sum(axis=0)
            total[few] = np.log(np.maximum(np.expm1(whole) - np.expm1(each).sum(axis=0), 1e-14 * np.exp(whole)))
        return total

    def residuals(self, place: complex) -> Residuals:
        terms = place_terms(np.array([place]))
        error_rad, variance, core, tail = (own[:, 0] for own in self._lobes(terms, 0.0))
        whole = 1 + np.add.reduceat(core + tail, self.firsts)[self.owners]
        weight = (core + tail / TAIL_SIGMAS**2) / whole / variance * self.shares[self.owners]
        lines = self._sights @ terms
        slopes = np.hstack([-lines.imag, lines.real]) / (np.abs(lines) ** 2 + PLACE_ERROR_M**2)
        return Residuals(error_rad, (core + tail) / whole, weight, slopes)

    def _lobes(self, terms: Array, blur_m: float | Array) -> tuple[Floats, Floats, Floats, Floats]:
        """For each lobe and place: the error and its variance, and the odds of the core and of the tail."""
        along_m, across_m = self._along @ terms, self._across @ terms
        error_rad = np.arctan2(across_m, along_m)
        variance = (PLACE_ERROR_M**2 + blur_m**2) / (along_m**2 + across_m**2 + 1e-6)
        variance = np.minimum(variance + self.variances[:, None].astype(terms.dtype), FLAT_VARIANCE)
        exponent, height = -0.5 * error_rad**2 / variance, self._odds / np.sqrt(variance)
        # The floors keep clear of denormal numbers, which are slow.
        core = (1 - TAIL) * height * np.exp(np.maximum(exponent, -50))
        tail = TAIL / TAIL_SIGMAS * height * np.exp(np.maximum(exponent / TAIL_SIGMAS**2, -50))
        return error_rad, variance, core, tail
