"""The array's pose while each bearing was taken: from the configuration, from gpsd, or from a recording."""

import cmath
import math
import time
from typing import NamedTuple

from pdpdoa.drivers.source import Block

from ..compass import compass_deg, turn_deg
from ..settings import LocationSettings
from .clock import ForeignClock
from .gpsd import Gpsd
from .track import Heading, Track

STATES = ("none", "fixed", "recorded", "tracking", "no_heading", "no_fix", "down")
#: A long window's heading is looked up this often, and at most so many times.
LOOK_S, MOST_LOOKS = 0.2, 64
#: A GPS that has a fix reports at least this often.
REPORT_S = 1.5


class Pose(NamedTuple):
    """Each is None while it is unknown."""

    latitude_deg: float | None = None
    longitude_deg: float | None = None
    heading_deg: float | None = None
    #: All of the heading's error, and the part of it that stays the same from one bearing to the next.
    heading_sigma_deg: float | None = None
    heading_error_deg: float | None = None

    @property
    def varying_sigma_deg(self) -> float | None:
        if self.heading_sigma_deg is None:
            return None
        return math.sqrt(max(self.heading_sigma_deg**2 - (self.heading_error_deg or 0.0) ** 2, 0.0))


class Poses:
    """Those of a station that stands still, or that does not know its place."""

    unreadable_lines = 0

    def __init__(self, settings: LocationSettings) -> None:
        self.settings = settings
        self.standing = self._pose(None, None)

    def start(self) -> None:
        """Begin to listen, if there is anything to listen to."""

    def wait_for_first(self) -> None:
        """Give the first measurement time to come."""

    def wait_for_next(self) -> None:
        """Until a measurement has come that is later than the samples so far."""

    def close(self) -> None:
        """Stop listening."""

    def begin(self, block: Block) -> None:
        """This block does not follow on from the last, whose bearings are all out."""

    def follow(self, block: Block) -> None:
        """Take note of a block, before the bearings that end in it are asked for."""

    def during(self, time_ns: int, seconds: float) -> Pose:
        """The mean pose from this time of the samples on."""
        return self.standing

    @property
    def moves(self) -> bool:
        return False

    def track_s(self, time_ns: int) -> float:
        return time_ns / 1e9

    def over(self, start_s: float, seconds: float) -> Pose:
        """In the track's own time."""
        return self.standing

    def now(self) -> Pose:
        return self.standing

    def state(self) -> tuple[str, str]:
        """One of `STATES`, and the reason."""
        if self.standing == Pose():
            return "none", "[location] gives neither a place nor a heading"
        return "fixed", "the pose is that in [location]"

    def _pose(self, place: tuple[float, float] | None, heading: Heading | None) -> Pose:
        """What the settings give takes the place of what was measured."""
        settings, (latitude_deg, longitude_deg) = self.settings, place or (None, None)
        point = (
            latitude_deg if settings.latitude_deg is None else settings.latitude_deg,
            longitude_deg if settings.longitude_deg is None else settings.longitude_deg,
        )
        point = (None, None) if None in point else point
        heading = heading if settings.heading_deg is None else Heading(settings.heading_deg, 0.0)
        if heading is None:
            return Pose(*point)
        error_deg = settings.heading_error_deg
        heading_deg = compass_deg(heading.deg + settings.mount_deg)
        return Pose(*point, heading_deg, math.hypot(heading.sigma_deg, error_deg), error_deg)


class TrackedPoses(Poses):
    """Those along a track, whose seconds count `_offset_s` ahead of the samples' own."""

    def __init__(self, settings: LocationSettings, track: Track) -> None:
        super().__init__(settings)
        self._track = track
        self._offset_s = self._time_error_s = 0.0
        self._asked, self._answer = (0, -1.0), self.standing

    def during(self, time_ns: int, seconds: float) -> Pose:
        if (time_ns, seconds) != self._asked:  # Many bands ask about the same window.
            self._asked, self._answer = (time_ns, seconds), self.over(self.track_s(time_ns), seconds)
        return self._answer

    @property
    def moves(self) -> bool:
        return True

    def track_s(self, time_ns: int) -> float:
        return time_ns / 1e9 + self._offset_s

    def over(self, start_s: float, seconds: float) -> Pose:
        looks = min(max(math.ceil(seconds / LOOK_S), 1), MOST_LOOKS)
        times_s = (start_s + seconds * (look + 0.5) / looks for look in range(looks))
        headings = [heading for time_s in times_s if (heading := self._track.heading(time_s, self._time_error_s))]
        heading = mean_heading(headings) if len(headings) == looks else None
        return self._pose(self._track.place(start_s + seconds / 2), heading)


class GpsdPoses(TrackedPoses):
    def __init__(self, settings: LocationSettings) -> None:
        assert settings.gpsd
        self._gpsd = Gpsd(settings.gpsd, settings.declination_deg)
        super().__init__(settings, self._gpsd.reports.track)
        self._clock = ForeignClock()

    @property
    def unreadable_lines(self) -> int:  # type: ignore[override]
        return self._gpsd.unreadable_lines

    def start(self) -> None:
        self._gpsd.start()

    def wait_for_first(self) -> None:
        deadline_s = time.monotonic() + REPORT_S
        while None in self.now() and time.monotonic() < deadline_s:
            time.sleep(0.02)

    def wait_for_next(self) -> None:
        time.sleep(REPORT_S)

    def close(self) -> None:
        self._gpsd.close()

    def follow(self, block: Block) -> None:
        self._clock.note(block.time_ns / 1e9 + block.samples / block.tuning.sample_rate_hz, block.handed_at_s)
        self._offset_s = self._clock.offset_s
        self._time_error_s = math.hypot(self._clock.error_s, self._gpsd.reports.clock.error_s)

    def now(self) -> Pose:
        return self.over(time.monotonic(), 0.0)

    def state(self) -> tuple[str, str]:
        pose, reports = self.now(), self._gpsd.reports
        unused = f"; {reports.compass_fault}" if reports.compass_fault else ""
        if fault := self._gpsd.fault:
            return "down", fault
        if pose.latitude_deg is None:
            return "no_fix", f"gpsd at {self._gpsd.address} has no fix"
        if pose.heading_deg is None:
            return "no_heading", reports.why_no_heading + unused
        return "tracking", "gpsd is giving the pose" + unused


def make_live_poses(settings: LocationSettings) -> Poses:
    return GpsdPoses(settings) if settings.gpsd else Poses(settings)


def mean_heading(headings: list[Heading]) -> Heading:
    """A signal need not have been on throughout, so a turn within the window counts as an error."""
    if len(headings) == 1:
        return headings[0]
    mean_deg = math.degrees(cmath.phase(sum(cmath.rect(1, math.radians(heading.deg)) for heading in headings)))
    variance = sum(own.sigma_deg**2 + turn_deg(mean_deg, own.deg) ** 2 for own in headings) / len(headings)
    return Heading(mean_deg, math.sqrt(variance))
