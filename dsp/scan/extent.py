"""Where a signal lies in time and frequency, and how two signals of one direction are related."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from .patches import Box

#: Pieces that are on together are one signal across a gap of so many bins, or this share of the wider one.
GAP_BINS, GAP_SHARE = 3.0, 0.1
#: Spectral lines may be so far apart, and three times as far once there are several, since FM leaves some out.
LINE_GAP_BINS = 8.0
#: Those on one channel are one across a pause of so many slices, which no hop elsewhere fits into.
PAUSE_SLICES = 3


@dataclass(slots=True)
class Extent:
    """Slices are whole. Bin k reaches from k − ½ to k + ½."""

    start: int
    stop: int
    low: float
    high: float
    #: The mean place of its energy, and that energy in one channel.
    centre: float
    energy: float
    #: True for one or more spectral lines, as a steady tone makes by AM or FM.
    is_lines: bool = False

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def power(self) -> float:
        """Its energy in a slice."""
        return self.energy / max(self.stop - self.start, 1)

    @property
    def box(self) -> Box:
        return self.start, self.stop, round(self.low + 1e-6), round(self.high - 1e-6) + 1

    def copy(self, energy: float | None = None) -> "Extent":
        energy = self.energy if energy is None else energy
        return Extent(self.start, self.stop, self.low, self.high, self.centre, energy, self.is_lines)

    def shared(self, other: "Extent") -> tuple[int, float]:
        """The slices and the bins that both cover. A gap counts as negative."""
        return (
            min(self.stop, other.stop) - max(self.start, other.start),
            min(self.high, other.high) - max(self.low, other.low),
        )

    def likeness(self, other: "Extent") -> float:
        """The area that both cover, over that of the larger."""
        slices, bins = self.shared(other)
        return max(slices, 0) * max(bins, 0) / max((own.stop - own.start) * own.width for own in (self, other))

    def continues(self, other: "Extent") -> bool:
        """Whether they are pieces of one signal: side by side at one time, or one after the other."""
        slices, bins = self.shared(other)
        narrower, wider = sorted((self.width, other.width))
        if narrower < GAP_BINS and slices >= 0 and bins > -1:  # A slow sweep looks like many small hops.
            return True
        # Two hops share the slice in which one gives way to the other.
        if slices > min(max(own.stop - own.start - 1, 0) / 2 for own in (self, other)) + 0.5 * (slices == 1):
            between_lines = LINE_GAP_BINS * (3 if wider > GAP_BINS else 1) * (self.is_lines and other.is_lines)
            return -bins < max(GAP_BINS, GAP_SHARE * wider, between_lines)
        return -slices <= PAUSE_SLICES and self.is_on_channel(other)

    def is_on_channel(self, other: "Extent") -> bool:
        narrower, wider = sorted((self.width, other.width))
        return self.shared(other)[1] > 0.7 * narrower - 0.5 and narrower > 0.4 * wider - 1

    def touches(self, other: "Extent") -> bool:
        slices, bins = self.shared(other)
        return slices >= 0 and bins > -GAP_BINS

    def is_splatter(self, others: Iterable["Extent"], bins: int) -> bool:
        """Whether their skirts and their keying could put all its energy here."""
        middle, half, left = (self.low + self.high) / 2, self.width / 2, self.energy * math.pi**2 / max(self.width, 0.1)
        for other in others:
            if other.start <= self.stop and other.stop >= self.start:
                # Square keying, the hardest there is, falls with the square of the distance. The spectrum wraps around.
                away, width = abs(math.remainder(middle - other.centre, bins)), other.width
                left -= other.energy * width * (1 / (max(away - half, width) * max(away + half, width)) + 8 / bins**2)
                if left < 0:
                    return True
        return False

    def join(self, other: "Extent") -> None:
        self.start, self.stop = min(self.start, other.start), max(self.stop, other.stop)
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)
        self.energy += other.energy
        self.centre += (other.centre - self.centre) * other.energy / self.energy
