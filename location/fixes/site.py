"""All bearings of one transmitter from one place, summed up as one."""

import math
import operator
import statistics
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from ..compass import angle_difference_deg
from ..geodesy import Point
from .correlation import correlation_length
from .line_of_bearing import Direction, LineOfBearing

#: Unless the user gives a site's error, no site is trusted further than this.
MIN_ERROR_DEG = 2.0
#: The error of a bearing that states none.
UNSTATED_ERROR_DEG = 10.0
#: Keeps a bearing's weight finite.
LEAST_SIGMA_DEG = 0.01
#: Past this many, every other one of the older half goes.
MOST_SIGHTINGS = 1024
#: The latest bearings are used, and at least so many, so that a few wild ones are outnumbered.
FEWEST_USED = 9
#: More are used until their scatter has shrunk to this share of the error that stays.
SCATTER_SHARE = 0.25
#: The transmitter was elsewhere when, of so many bearings in a row, at most this share point where it now is.
MOVE_RUN, MOVE_SHARE = 12, 0.2
#: Before a site has shown how often it gives a wild bearing, it is taken to have given this many among so many.
STRAY_PRIOR = 0.2, 4
MOST_LOBES, LEAST_CHANCE = 8, 0.002
#: The bearings within so many of their errors of each other are one lobe, whose centre is sought among a few.
LOBE_SIGMAS, LOBE_SEEDS = 3.5, 12

Item = TypeVar("Item")


class Lobe(NamedTuple):
    deg: float
    sigma_deg: float
    chance: float


@dataclass(frozen=True, slots=True, eq=False)
class SiteBearing:
    station: str
    place: Point
    #: The likeliest comes first.
    lobes: list[Lobe]
    heading_error_deg: float
    #: How many bearings were heard there, and of how many it is the mean.
    bearings: int
    used: int
    first_ns: int | None
    last_ns: int | None
    #: About when the bearings came round to this direction, if they ever pointed elsewhere.
    moved_ns: int | None


class Jump(NamedTuple):
    """A site's last few bearings point elsewhere than those before."""

    time_ns: int
    #: That the site would give a wild bearing just then, by how often it has.
    chance: float


def thinned(items: list[Item]) -> tuple[list[Item], list[Item]]:
    """Those to keep and those to drop, of a list from the oldest to the newest. Its whole span is kept."""
    half = len(items) // 2
    return items[:half:2] + items[half:], items[1:half:2]


class Site:
    def __init__(self, first: LineOfBearing, error_deg: float | None) -> None:
        """`error_deg` is the part of a bearing's error that comes from its surroundings, if the user has given it."""
        self.station, self.place, self._error_deg = first.station, first.place, error_deg
        self.sightings = [first]
        self._summary: tuple[SiteBearing, Jump | None] | None = None

    def add(self, sighting: LineOfBearing) -> None:
        self.sightings.append(sighting)
        self._summary = None
        if len(self.sightings) > MOST_SIGHTINGS:
            self.thin()

    def thin(self) -> None:
        self._sort()
        self.sightings, dropped = thinned(self.sightings)
        for kept, gone in zip(self.sightings, dropped, strict=False):
            kept.bearings += gone.bearings

    def forget_before(self, time_ns: int) -> None:
        kept = [each for each in self.sightings if not each.ages or each.time_ns is None or each.time_ns >= time_ns]
        if len(kept) < len(self.sightings):
            self.sightings, self._summary = kept, None

    @property
    def bearing(self) -> SiteBearing:
        self._summary = self._summary or self._sum_up()
        return self._summary[0]

    @property
    def jump(self) -> Jump | None:
        self._summary = self._summary or self._sum_up()
        return self._summary[1]

    def since(self, moved_ns: int) -> SiteBearing:
        """From its bearings after the transmitter has moved, of which it must have one."""
        used = [own for own in self.sightings if (own.time_ns or 0) >= moved_ns]
        return self._of(used, _scatter_deg([own.directions[0].deg for own in self.sightings]), moved_ns)

    def _sort(self) -> None:
        self.sightings.sort(key=lambda sighting: sighting.time_ns or 0)

    def _sum_up(self) -> tuple[SiteBearing, Jump | None]:
        self._sort()
        every, directions_deg = self.sightings, [own.directions[0].deg for own in self.sightings]
        scatter_deg = _scatter_deg(directions_deg)
        if every[0].time_ns == every[-1].time_ns:
            return self._of(every, scatter_deg, None), None
        used, moved_ns = self._latest(scatter_deg) if len(every) > FEWEST_USED else (every, None)
        gate_deg = LOBE_SIGMAS * math.sqrt(self._variance(every[-1].directions[0].sigma_deg, 0, 1) + 2 * scatter_deg**2)
        steps_deg = map(angle_difference_deg, directions_deg, directions_deg[1:])
        jumps = [index for index, step_deg in enumerate(steps_deg, 1) if abs(step_deg) > gate_deg]
        jump = None
        if jumps and len(every) - (first := jumps[-1]) < FEWEST_USED:
            # A wild bearing makes two jumps, one out and one back.
            chance = ((len(jumps) - 1) / 2 + STRAY_PRIOR[0]) / (first + STRAY_PRIOR[1])
            jump = Jump(_between_ns(every[first - 1], every[first]), chance)
        return self._of(used, scatter_deg, moved_ns), jump

    def _of(self, used: list[LineOfBearing], scatter_deg: float, moved_ns: int | None) -> SiteBearing:
        latitude_deg = sum(own.place[0] for own in used) / len(used)
        offsets_deg = [angle_difference_deg(self.place[1], own.place[1]) for own in used]
        longitude_deg = self.place[1] + sum(offsets_deg) / len(used)
        return SiteBearing(
            station=self.station,
            place=(latitude_deg, math.remainder(longitude_deg, 360)),
            lobes=self._lobes(used, scatter_deg),
            heading_error_deg=used[-1].heading_error_deg,
            bearings=sum(own.bearings for own in self.sightings),
            used=len(used),
            first_ns=self.sightings[0].time_ns,
            last_ns=self.sightings[-1].time_ns,
            moved_ns=moved_ns,
        )

    def _latest(self, scatter_deg: float) -> tuple[list[LineOfBearing], int | None]:
        """A mean over more would hardly be better, and would lag behind a transmitter that moves."""
        newest_first = self.sightings[::-1]
        lobes = self._lobes(newest_first[:FEWEST_USED], scatter_deg)
        lobes = [lobe for lobe in lobes if lobe.chance >= lobes[0].chance / 2]
        gate_deg = 2 * lobes[0].sigma_deg + 2 * scatter_deg
        agree = [
            any(abs(angle_difference_deg(lobe.deg, own.directions[0].deg)) <= gate_deg for lobe in lobes)
            for own in newest_first
        ]
        runs = ((index, agree[index : index + MOVE_RUN]) for index in range(FEWEST_USED // 2, len(agree) - 3))
        moved = next((index for index, run in runs if not run[0] and sum(run) <= MOVE_SHARE * len(run)), None)
        lasting = self._variance(newest_first[0].directions[0].sigma_deg, scatter_deg**2, math.inf)
        count = min(max(math.ceil((scatter_deg / SCATTER_SHARE) ** 2 / lasting), FEWEST_USED), moved or len(agree))
        since_ns = newest_first[count - 1].time_ns or 0
        used = [own for own in self.sightings if (own.time_ns or 0) >= since_ns]
        return used, None if moved is None else _between_ns(newest_first[moved], newest_first[moved - 1])

    def _variance(self, stated_deg: float | None, scatter: float, count: float) -> float:
        """Of the mean of `count` bearings, in deg². Of their stated error, only what shows as scatter averages out."""
        stated, is_given = min(stated_deg or 0.0, 180) ** 2, self._error_deg is not None
        # The scatter is itself a measurement, which may be two of its errors too low.
        varying = min(stated, scatter * (1 + math.sqrt(8 / (count - 1)))) if count > 1 else 0.0
        variance = stated - varying + max(varying, scatter) / count + (self._error_deg or 0.0) ** 2
        if stated_deg is None and not self._error_deg:
            return max(variance, UNSTATED_ERROR_DEG**2)
        return max(variance, 1e-4 if is_given else MIN_ERROR_DEG**2)

    def _lobes(self, sightings: list[LineOfBearing], scatter_deg: float) -> list[Lobe]:
        left = [direction for sighting in sightings for direction in sighting.directions]
        if len(sightings) == 1:
            lobes = [Lobe(own.deg, math.sqrt(self._variance(own.sigma_deg, 0, 1)), own.chance) for own in left]
            return sorted((lobe for lobe in lobes if lobe.chance >= LEAST_CHANCE), key=lambda lobe: -lobe.chance)
        stated_deg = statistics.median(math.sqrt(self._variance(own.sigma_deg, 0, 1)) for own in left[-50:])
        reach_deg, lobes = LOBE_SIGMAS * max(stated_deg, scatter_deg), []
        while len(lobes) < MOST_LOBES and sum(own.chance for own in left) >= LEAST_CHANCE * len(sightings):
            centre_deg = _densest_deg(left, reach_deg)
            near = [own for own in left if abs(angle_difference_deg(centre_deg, own.deg)) <= reach_deg]
            left = [own for own in left if abs(angle_difference_deg(centre_deg, own.deg)) > reach_deg]
            lobes.append(self._mean(near, centre_deg, len(sightings)))
        return sorted(lobes, key=lambda lobe: -lobe.chance)

    def _mean(self, near: list[Direction], centre_deg: float, sightings: int) -> Lobe:
        # No bearing is exact, so a sigma of 0 says as little as a blank one.
        sigmas_deg = [max(direction.sigma_deg or UNSTATED_ERROR_DEG, LEAST_SIGMA_DEG) for direction in near]
        weights = [direction.chance / sigma_deg**2 for direction, sigma_deg in zip(near, sigmas_deg, strict=True)]
        total, chance = sum(weights), sum(own.chance for own in near)
        offsets_deg = [angle_difference_deg(centre_deg, own.deg) for own in near]
        mean_deg = sum(map(operator.mul, weights, offsets_deg)) / total
        errors_deg = [offset_deg - mean_deg for offset_deg in offsets_deg]
        count = min(total**2 / sum(weight**2 for weight in weights), sightings)
        scatter = sum(weight * error**2 for weight, error in zip(weights, errors_deg, strict=True)) / total
        scatter *= count / max(count - 1, 0.5)
        stated_deg = math.sqrt(chance / total) if any(each.sigma_deg for each in near) else near[0].sigma_deg
        variance = self._variance(stated_deg, scatter, max(count / correlation_length(errors_deg), 1))
        return Lobe((centre_deg + mean_deg) % 360, math.sqrt(variance), chance / sightings)


def _between_ns(before: LineOfBearing, after: LineOfBearing) -> int:
    return ((before.time_ns or 0) + (after.time_ns or 0)) // 2


def _densest_deg(directions: list[Direction], reach_deg: float) -> float:
    def density(centre_deg: float) -> float:
        return sum(
            own.chance * max(1 - abs(angle_difference_deg(centre_deg, own.deg)) / reach_deg, 0) for own in directions
        )

    # The step is no multiple of a bearing's count of directions, so that all kinds are tried.
    seeds = (directions[int(index * 0.618034 % 1 * len(directions))] for index in range(LOBE_SEEDS))
    return max((own.deg for own in (directions if len(directions) <= LOBE_SEEDS else seeds)), key=density)


def _scatter_deg(directions_deg: list[float]) -> float:
    """From one bearing to the next. It is blind to wild ones, to slow change, and to two sources that take turns."""
    if len(directions_deg) < FEWEST_USED:
        return 0.0
    # A third of the steps between normal values are under 0.61 of their standard deviation.
    steps = (sorted(map(abs, map(angle_difference_deg, directions_deg, directions_deg[lag:]))) for lag in (1, 2))
    return min(own[len(own) // 3] for own in steps) / 0.61
