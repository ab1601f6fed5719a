"""Sorts bearings by the transmitter that they speak of and by the place that they come from, within bounds."""

import itertools
import math
from collections import Counter

from ..geodesy import geocentric_m
from .line_of_bearing import LineOfBearing
from .position import SCAN
from .site import FEWEST_USED, Site, SiteBearing, thinned

#: A station's bearings from within this distance come from one place, and two stations' from within the second.
SAME_SITE_M, SAME_MAST_M = 25.0, 1.0
#: Past this many, every other one of the older half goes.
MOST_SITES = 1000
#: Two receivers' idea of a narrow signal's frequency may differ by this much, but not by more than its width allows.
TUNING_ERROR_HZ, TUNING_WIDTHS = 3e3, 1.5
#: Jumps are no coincidence if they are less likely than this.
COINCIDENCE = 1e-3

Cell = tuple[int, ...]


class Emitter:
    """What is heard in one band, or by a scan on one frequency."""

    def __init__(self, number: int, first: LineOfBearing, site_error_deg: float | None) -> None:
        self.number, self.band, self._site_error_deg = number, first.band, site_error_deg
        self.frequency_hz, self.bandwidth_hz = first.frequency_hz, first.bandwidth_hz
        self.time_ns: int | None = None
        #: From the oldest to the newest, each with its place on a sphere.
        self._sites: dict[Site, tuple[float, ...]] = {}
        self._cells: dict[Cell, list[Site]] = {}
        self._latest: dict[str, Site] = {}
        self._tuned = 0

    @property
    def sightings(self) -> int:
        return sum(len(site.sightings) for site in self._sites)

    @property
    def sites(self) -> int:
        return len(self._sites)

    def mismatch(self, sighting: LineOfBearing) -> float:
        """Under 1 if the bearing may be of this transmitter."""
        if self.frequency_hz is None or sighting.frequency_hz is None:
            return 0.99
        widths_hz = self.bandwidth_hz or math.inf, sighting.bandwidth_hz or math.inf
        # The stations' bands need only overlap.
        allowed_hz = sum(widths_hz) / 2
        if self.band == SCAN:
            width_hz = min(widths_hz) if min(widths_hz) < math.inf else TUNING_ERROR_HZ
            allowed_hz = max(width_hz / 2, min(TUNING_WIDTHS * width_hz, TUNING_ERROR_HZ))
        return abs(sighting.frequency_hz - self.frequency_hz) / allowed_hz

    def add(self, sighting: LineOfBearing) -> None:
        if sighting.time_ns is not None:
            self.time_ns = max(self.time_ns or 0, sighting.time_ns)
        if sighting.frequency_hz is not None:  # A mean of about the latest hundred, which follows a drift.
            self._tuned, mean_hz = min(self._tuned + 1, 100), self.frequency_hz or sighting.frequency_hz
            self.frequency_hz = mean_hz + (sighting.frequency_hz - mean_hz) / self._tuned
        if sighting.flaw:
            return
        site = self._latest.get(sighting.station)
        if site and site.sightings[-1].place == sighting.place:
            site.add(sighting)
            return
        xyz_m = geocentric_m(sighting.place)
        if site := self._site_at(xyz_m, sighting.station):
            site.add(sighting)
        else:
            site = Site(sighting, self._site_error_deg)
            self._sites[site] = xyz_m
            self._cells.setdefault(_cell(xyz_m), []).append(site)
        self._latest[sighting.station] = site
        if len(self._sites) > MOST_SITES:
            self._keep(thinned(list(self._sites))[0])

    def forget_before(self, time_ns: int) -> bool:
        """Returns whether a whole site has gone."""
        before = len(self._sites)
        for site in self._sites:
            site.forget_before(time_ns)
        self._keep([site for site in self._sites if site.sightings])
        return len(self._sites) < before

    def thin(self) -> None:
        """Drop about a quarter of the bearings: each site's if they have many, and otherwise whole sites."""
        if self.sightings < FEWEST_USED * len(self._sites):
            self._keep(thinned(list(self._sites))[0])
            return
        for site in self._sites:
            site.thin()

    def bearings(self) -> list[SiteBearing]:
        """One from each site, but for those from before the transmitter was seen to move."""
        latest = set(self._latest.values())
        by_site = {site: site.bearing for site in self._sites} | _after_a_move(latest)
        bearings, witnesses = list(by_site.values()), [by_site[site] for site in latest]
        if all(witness.moved_ns is None for witness in witnesses):
            return bearings
        return [bearing for bearing in bearings if not _is_outdated(bearing, witnesses)]

    def _site_at(self, xyz_m: tuple[float, ...], station: str) -> Site | None:
        spans = ({int((own_m + side * SAME_SITE_M) // (2 * SAME_SITE_M)) for side in (-1, 1)} for own_m in xyz_m)
        for cell in itertools.product(*spans):
            for site in self._cells.get(cell, ()):
                if math.dist(xyz_m, self._sites[site]) <= (SAME_SITE_M if site.station == station else SAME_MAST_M):
                    return site
        return None

    def _keep(self, sites: list[Site]) -> None:
        if len(sites) == len(self._sites):
            return
        self._sites, self._cells = {site: self._sites[site] for site in sites}, {}
        self._latest = {station: site for station, site in self._latest.items() if site in self._sites}
        for site, xyz_m in self._sites.items():
            self._cells.setdefault(_cell(xyz_m), []).append(site)


def _cell(xyz_m: tuple[float, ...]) -> Cell:
    return tuple(int(own_m // (2 * SAME_SITE_M)) for own_m in xyz_m)


def _after_a_move(sites: set[Site]) -> dict[Site, SiteBearing]:
    """Wild bearings come alone. If the stations' bearings have just jumped together, the transmitter has moved."""
    jumps = {site: jump for site in sites if (jump := site.jump)}
    since_ns = max((jump.time_ns for jump in jumps.values()), default=0)
    heard = {site for site in sites if (site.bearing.last_ns or 0) >= since_ns}
    jumps = {site: jump for site, jump in jumps.items() if site in heard}
    is_together = len(jumps) >= max(len(heard) / 2, 2) and math.prod(own.chance for own in jumps.values()) < COINCIDENCE
    return {site: site.since(since_ns) for site in heard} if is_together else {}


def _is_outdated(bearing: SiteBearing, witnesses: list[SiteBearing]) -> bool:
    """If half of the other stations that heard the transmitter then, and have since, now point elsewhere."""
    if (then_ns := bearing.last_ns) is None:
        return False
    votes = [
        (own.moved_ns or 0) >= then_ns
        for own in witnesses
        if own.station != bearing.station and (own.first_ns or 0) <= then_ns < (own.last_ns or 0)
    ]
    return bool(votes) and 2 * sum(votes) >= len(votes)


class Emitters:
    def __init__(self, site_error_deg: float | None) -> None:
        self._site_error_deg = site_error_deg
        self._by_band: dict[str, list[Emitter]] = {}
        self._numbers = itertools.count(1)
        #: By number, in the order in which they were first heard.
        self.all: dict[int, Emitter] = {}
        #: How many bearings were of no use, by `LineOfBearing.flaw`.
        self.left_out: Counter[str] = Counter()

    def find(self, sighting: LineOfBearing) -> Emitter | None:
        emitter = min(self._by_band.get(sighting.band, ()), key=lambda own: own.mismatch(sighting), default=None)
        return emitter if emitter and emitter.mismatch(sighting) < 1 else None

    def add(self, sighting: LineOfBearing, found: Emitter | None = None) -> Emitter:
        emitter = found or self.find(sighting)
        if emitter is None:
            emitter = Emitter(next(self._numbers), sighting, self._site_error_deg)
            self._by_band.setdefault(sighting.band, []).append(emitter)
            self.all[emitter.number] = emitter
        emitter.add(sighting)
        if sighting.flaw:
            self.left_out[sighting.flaw] += 1
        return emitter

    def thin_to(self, most_sightings: int) -> bool:
        """Thin those with the most bearings once each, while there are too many in all. Returns whether there were."""
        counts = {emitter: emitter.sightings for emitter in self.all.values()}
        excess = sum(counts.values()) - most_sightings
        if excess <= 0:
            return False
        for emitter in sorted(counts, key=counts.__getitem__, reverse=True):
            emitter.thin()
            excess -= counts[emitter] - emitter.sightings
            if excess <= 0:
                break
        return True

    def remove(self, emitter: Emitter) -> None:
        del self.all[emitter.number]
        self._by_band[emitter.band].remove(emitter)
        if not self._by_band[emitter.band]:
            del self._by_band[emitter.band]
