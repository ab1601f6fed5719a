"""Scores a scene's answers against its truth."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from .product import Bearing, Product

#: An unflagged angle misleads if it misses every true one by more than this many sigmas.
MISLEADING_SIGMAS = 4.0
#: A miss of up to this never counts as misleading, however small the sigma.
MISLEADING_DEG = 1.0
#: An angle does not mislead if it states at least this probability of a wrong lobe.
STATED_AMBIGUITY = 0.01


def angle_error_deg(found_deg: Any, true_deg: Any) -> Any:
    return np.abs((np.asarray(found_deg, float) - true_deg + 180) % 360 - 180)


@dataclass
class Tally:
    """The counts of one scene. A true source counts once for each window in which it is on."""

    windows: int = 0
    true_sources: int = 0
    found_sources: int = 0
    false_sources: int = 0
    misleading_sources: int = 0
    #: Of each reported source that was paired with a true one, however far from it.
    errors_deg: list[float] = field(default_factory=list)
    sigmas_deg: list[float] = field(default_factory=list)
    remark: str = ""

    def add_window(self, bearings: Sequence[Bearing], truths_deg: Sequence[float], within_deg: float) -> None:
        """Pairs the window's reported sources with its true ones, by least squares (the Hungarian method)."""
        sources = [source for bearing in bearings for source in bearing["sources"]]
        errors_deg = angle_error_deg([source["angle_deg"] for source in sources], np.array(truths_deg)[:, None])
        found = 0
        for truth, reported in zip(*linear_sum_assignment(errors_deg**2), strict=True):
            self.add_error(errors_deg[truth, reported], sources[reported]["sigma_deg"])
            found += int(errors_deg[truth, reported] < within_deg)
        self.windows += 1
        self.true_sources += len(truths_deg)
        self.found_sources += found
        self.false_sources += len(sources) - found
        for bearing in bearings:
            self.count_misleading(bearing, truths_deg)

    def add_error(self, error_deg: float, sigma_deg: float) -> None:
        self.errors_deg.append(error_deg)
        self.sigmas_deg.append(sigma_deg)

    def count_misleading(self, bearing: Bearing, truths_deg: Sequence[float]) -> None:
        if bearing["flags"]:
            return
        for source in bearing["sources"]:
            miss_deg = angle_error_deg(source["angle_deg"], np.array(truths_deg)).min(initial=180)
            is_far = miss_deg > max(MISLEADING_SIGMAS * source["sigma_deg"], MISLEADING_DEG)
            self.misleading_sources += int(is_far and source["ambiguity"] < STATED_AMBIGUITY)

    def figures(self) -> dict[str, float | None]:
        """None where the scene has no such figure."""
        errors_deg, sigmas_deg = np.array(self.errors_deg), np.array(self.sigmas_deg)
        return {
            "found": self.found_sources / self.true_sources if self.true_sources else None,
            "false": self.false_sources / self.windows,
            "misleading": self.misleading_sources / self.windows if sigmas_deg.size else None,
            "median_deg": float(np.median(errors_deg)) if errors_deg.size else None,
            "rms_deg": math.sqrt(np.mean(errors_deg**2)) if errors_deg.size else None,
            "coverage": float(np.mean(errors_deg < 2 * sigmas_deg)) if sigmas_deg.size else None,
        }


#: It makes its signals with the generator, gives them to the product, and scores the answers.
Scene = Callable[[np.random.Generator, Product], Tally]


def by_window(bearings: Sequence[Bearing], window_s: float, windows: int) -> list[list[Bearing]]:
    """For each window, the bearings whose middle lies in it."""
    grouped: list[list[Bearing]] = [[] for _ in range(windows)]
    for bearing in bearings:
        grouped[min(int((bearing["start_s"] + bearing["stop_s"]) / 2 / window_s), windows - 1)].append(bearing)
    return grouped
