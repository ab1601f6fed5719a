"""Converts a compass bearing into an angle from the array's forward, if the array's heading was steady."""

import statistics
from collections.abc import Iterator

from pdpdoa.common.errors import InputError
from pdpdoa.drivers.source import Block

from ..compass import angle_difference_deg
from .poses import Poses, mean_heading
from .track import Heading

#: A heading that is known worse, or that changes by more, would spoil a calibration.
MAX_HEADING_SIGMA_DEG = 2.0


class SteadyHeading:
    def __init__(self, poses: Poses) -> None:
        self._poses = poses
        #: Each block's start on the track's clock, and its length.
        self._spans_s: list[tuple[float, float]] = []

    def watch(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """Pass the blocks on, and note when each was taken."""
        for block in blocks:
            self._poses.begin(block)
            self._poses.follow(block)
            self._spans_s.append((self._poses.track_s(block.time_ns), block.samples / block.tuning.sample_rate_hz))
            yield block

    def angle_deg(self, compass_deg: float) -> float:
        """The angle relative to the mean heading over the blocks that have passed through `watch`."""
        self._poses.wait_for_next()
        poses = [self._poses.over(*span_s) for span_s in self._spans_s]
        headings = [Heading(pose.heading_deg, 0.0) for pose in poses if pose.heading_deg is not None]
        if len(headings) < len(poses):
            raise InputError(
                "a compass bearing needs the array's heading, which is not known; set location.heading_deg, or give "
                "the angle from the array's forward"
            )
        heading = mean_heading(headings)
        sigma_deg = max(heading.sigma_deg, statistics.median(pose.varying_sigma_deg or 0.0 for pose in poses))
        if sigma_deg > MAX_HEADING_SIGMA_DEG:
            raise InputError(
                f"a compass bearing needs a steady heading, and the array's varies by {sigma_deg:.0f}°; "
                "stand still, and use a compass or set location.heading_deg"
            )
        return angle_difference_deg(heading.deg, compass_deg)
