"""The array's pose while each bearing was taken: from the configuration, from gpsd, or from a recording.

On a track, a window's place is that at its middle, and its heading is the circular mean over the window.
"""

import cmath
import math
import time
from typing import NamedTuple

from pdpdoa.drivers.source import Block

from ..compass import angle_difference_deg, compass_deg
from ..settings import LocationSettings
from .clock import ForeignClock
from .gpsd import Gpsd
from .track import Heading, Track

#: What `Poses.state` may return. docs/location.md explains each.
STATES = ("none", "fixed", "recorded", "tracking", "no_heading", "no_fix", "down")
#: The heading is sampled this often within a window.
HEADING_SAMPLE_INTERVAL_S = 0.2
#: A long window has at most this many samples of it, which bounds the work for a bearing.
MAX_HEADING_SAMPLES = 64
#: How often the pose is checked while waiting for the first one.
POLL_INTERVAL_S = 0.02
#: A GPS that has a fix reports at least this often.
MAX_REPORT_INTERVAL_S = 1.5


class Pose(NamedTuple):
    """The array's position and heading. Each field is None while it is unknown."""

    latitude_deg: float | None = None
    longitude_deg: float | None = None
    heading_deg: float | None = None
    #: The standard deviation of the heading's whole error.
    heading_sigma_deg: float | None = None
    #: That of its bias, which is the part that stays the same from one bearing to the next.
    heading_error_deg: float | None = None

    @property
    def varying_sigma_deg(self) -> float | None:
        """The standard deviation of the heading's error without its bias."""
        if self.heading_sigma_deg is None:
            return None
        return math.sqrt(max(self.heading_sigma_deg**2 - (self.heading_error_deg or 0.0) ** 2, 0.0))


class Poses:
    """A source of poses. This base class serves a station that stands still, or that does not know its place."""

    unreadable_lines = 0

    def __init__(self, settings: LocationSettings) -> None:
        self.settings = settings
        self.static_pose = self._pose(None, None)

    def start(self) -> None:
        """Begin to listen, if there is anything to listen to."""

    def wait_for_first(self) -> None:
        """Give the first measurement time to come."""

    def wait_for_next(self) -> None:
        """Wait until a measurement has come that is later than the samples so far."""

    def close(self) -> None:
        """Stop listening."""

    def begin(self, block: Block) -> None:
        """Start a new contiguous segment with this block. All bearings of the last segment have been reported."""

    def follow(self, block: Block) -> None:
        """Take note of a block, before the bearings that end in it are asked for."""

    def during(self, time_ns: int, seconds: float) -> Pose:
        """The mean pose over a window that starts at `time_ns`, by the samples' clock."""
        return self.static_pose

    @property
    def moves(self) -> bool:
        """Whether the pose can change."""
        return False

    def track_s(self, time_ns: int) -> float:
        """Convert a time from the samples' clock to the track's."""
        return time_ns / 1e9

    def over(self, start_s: float, seconds: float) -> Pose:
        """The mean pose over a window that starts at `start_s`, by the track's clock."""
        return self.static_pose

    def now(self) -> Pose:
        return self.static_pose

    def state(self) -> tuple[str, str]:
        """One of `STATES`, and the reason."""
        if self.static_pose == Pose():
            return "none", "[location] gives neither a place nor a heading"
        return "fixed", "the pose is that in [location]"

    def _pose(self, place: tuple[float, float] | None, heading: Heading | None) -> Pose:
        """The pose from a measured place and heading. Whatever the settings give overrides the measurement."""
        settings = self.settings
        latitude_deg, longitude_deg = place or (None, None)
        if settings.latitude_deg is not None:
            latitude_deg = settings.latitude_deg
        if settings.longitude_deg is not None:
            longitude_deg = settings.longitude_deg
        if latitude_deg is None or longitude_deg is None:
            latitude_deg = longitude_deg = None
        if settings.heading_deg is not None:
            heading = Heading(settings.heading_deg, 0.0)
        if heading is None:
            return Pose(latitude_deg, longitude_deg)
        return Pose(
            latitude_deg,
            longitude_deg,
            heading_deg=compass_deg(heading.deg + settings.mount_deg),
            heading_sigma_deg=math.hypot(heading.sigma_deg, settings.heading_error_deg),
            heading_error_deg=settings.heading_error_deg,
        )


class TrackedPoses(Poses):
    """Poses that are interpolated along a track."""

    def __init__(self, settings: LocationSettings, track: Track) -> None:
        super().__init__(settings)
        self._track = track
        #: How far the track's clock is ahead of the samples' clock.
        self._offset_s = 0.0
        #: The standard deviation of that offset.
        self._time_error_s = 0.0
        #: The latest window that was asked about, as its start and length. Many bands ask about the same one.
        self._cached_window = (0, -1.0)
        self._cached_pose = self.static_pose

    def during(self, time_ns: int, seconds: float) -> Pose:
        window = (time_ns, seconds)
        if window != self._cached_window:
            self._cached_pose = self.over(self.track_s(time_ns), seconds)
            self._cached_window = window
        return self._cached_pose

    @property
    def moves(self) -> bool:
        return True

    def track_s(self, time_ns: int) -> float:
        return time_ns / 1e9 + self._offset_s

    def over(self, start_s: float, seconds: float) -> Pose:
        count = min(max(math.ceil(seconds / HEADING_SAMPLE_INTERVAL_S), 1), MAX_HEADING_SAMPLES)
        times_s = (start_s + seconds * (index + 0.5) / count for index in range(count))
        headings = [self._track.heading(time_s, self._time_error_s) for time_s in times_s]
        known = [heading for heading in headings if heading is not None]
        heading = mean_heading(known) if len(known) == count else None
        return self._pose(self._track.place(start_s + seconds / 2), heading)


class GpsdPoses(TrackedPoses):
    """Live poses from gpsd. The track's clock is this host's monotonic clock."""

    def __init__(self, settings: LocationSettings) -> None:
        assert settings.gpsd
        self._gpsd = Gpsd(settings.gpsd, settings.declination_deg)
        super().__init__(settings, self._gpsd.reports.track)
        self._sample_clock = ForeignClock()

    @property
    def unreadable_lines(self) -> int:  # type: ignore[override]
        return self._gpsd.unreadable_lines

    def start(self) -> None:
        self._gpsd.start()

    def wait_for_first(self) -> None:
        deadline_s = time.monotonic() + MAX_REPORT_INTERVAL_S
        while None in self.now() and time.monotonic() < deadline_s:
            time.sleep(POLL_INTERVAL_S)

    def wait_for_next(self) -> None:
        time.sleep(MAX_REPORT_INTERVAL_S)

    def close(self) -> None:
        self._gpsd.close()

    def follow(self, block: Block) -> None:
        block_end_s = block.time_ns / 1e9 + block.samples / block.tuning.sample_rate_hz
        self._sample_clock.note(block_end_s, block.handed_at_s)
        self._offset_s = self._sample_clock.offset_s
        self._time_error_s = math.hypot(self._sample_clock.error_s, self._gpsd.reports.clock.error_s)

    def now(self) -> Pose:
        return self.over(time.monotonic(), 0.0)

    def state(self) -> tuple[str, str]:
        pose = self.now()
        reports = self._gpsd.reports
        compass_note = f"; {reports.compass_fault}" if reports.compass_fault else ""
        if fault := self._gpsd.fault:
            return "down", fault
        if pose.latitude_deg is None:
            return "no_fix", f"gpsd at {self._gpsd.address} has no fix"
        if pose.heading_deg is None:
            return "no_heading", reports.why_no_heading + compass_note
        return "tracking", "gpsd is giving the pose" + compass_note


def make_live_poses(settings: LocationSettings) -> Poses:
    return GpsdPoses(settings) if settings.gpsd else Poses(settings)


def mean_heading(headings: list[Heading]) -> Heading:
    """The circular mean. A signal need not have been on throughout, so the headings' spread adds to the error."""
    if len(headings) == 1:
        return headings[0]
    resultant = sum(cmath.rect(1, math.radians(heading.deg)) for heading in headings)
    mean_deg = math.degrees(cmath.phase(resultant))
    squares_deg2 = [heading.sigma_deg**2 + angle_difference_deg(mean_deg, heading.deg) ** 2 for heading in headings]
    return Heading(mean_deg, math.sqrt(sum(squares_deg2) / len(headings)))
