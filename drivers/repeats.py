"""Detects a stuck receiver, which hands over old buffers again, by looking up fingerprints of the recent buffers.

Receiver noise never repeats bit for bit, so a buffer that matches an earlier one holds old samples.
"""

import logging
from collections import deque

from pdpdoa.common.array_types import Samples

log = logging.getLogger(__name__)

#: The reason that a source gives for being idle while it repeats.
REPEATING = "the receiver is sending old samples again"
#: The length of a fingerprint. Each channel has one at each end, since a driver may hand a buffer over in parts.
FINGERPRINT_SAMPLES = 64
#: Silence and hard clipping repeat without any fault, so a fingerprint with fewer distinct values is ignored.
MIN_DISTINCT_VALUES = 8
#: Fingerprints are kept for this many buffers, which is more than a driver's ring buffer holds.
REMEMBERED_BUFFERS = 64
#: A repeat within this many buffers is always a fault: the stream stands still, or alternates between two buffers.
DOUBLE_BUFFER_LAG = 2
#: A stream that repeats before it is this many periods old has looped from its start.
PLAYBACK_PERIODS = 3


class RepeatDetector:
    def __init__(self) -> None:
        self._buffer_count = 0
        #: For each fingerprint, the number of the latest buffer that had it.
        self._last_seen: dict[bytes, int] = {}
        self._recent: deque[list[bytes]] = deque()
        self._max_lag = REMEMBERED_BUFFERS
        #: The latest verdict. A buffer that is too short to judge keeps it.
        self.is_repeating = False

    def is_repeat(self, iq: Samples) -> bool:
        """True if any channel repeats: one stuck tuner spoils a bearing as all of them do."""
        if iq.shape[1] < FINGERPRINT_SAMPLES:
            return self.is_repeating
        fingerprints = _fingerprints(iq)
        lags = [
            self._buffer_count - self._last_seen[fingerprint]
            for fingerprint in fingerprints
            if fingerprint in self._last_seen and _varies(fingerprint)
        ]
        self.is_repeating = bool(lags) and self._is_stuck(min(lags))
        self._remember(fingerprints)
        return self.is_repeating

    def _is_stuck(self, lag: int) -> bool:
        """Whether a repeat of the buffer that came `lag` buffers ago is a fault."""
        # A ring buffer runs for a while before it sticks, while a recording loops from its very start.
        if DOUBLE_BUFFER_LAG < lag <= self._max_lag and self._buffer_count < PLAYBACK_PERIODS * lag:
            log.warning("the source has looped from its start, so it is taken for a recording that is played back")
            self._max_lag = DOUBLE_BUFFER_LAG
        return lag <= self._max_lag

    def _remember(self, fingerprints: list[bytes]) -> None:
        self._last_seen.update(dict.fromkeys(fingerprints, self._buffer_count))
        self._recent.append(fingerprints)
        if len(self._recent) > REMEMBERED_BUFFERS:
            for fingerprint in self._recent.popleft():
                if self._last_seen.get(fingerprint) == self._buffer_count - REMEMBERED_BUFFERS:
                    del self._last_seen[fingerprint]
        self._buffer_count += 1


def _fingerprints(iq: Samples) -> list[bytes]:
    """The bytes of each channel's first samples, and then those of each channel's last."""
    ends = iq[:, :FINGERPRINT_SAMPLES].tobytes() + iq[:, -FINGERPRINT_SAMPLES:].tobytes()
    size = FINGERPRINT_SAMPLES * iq.itemsize
    return [ends[start : start + size] for start in range(0, len(ends), size)]


def _varies(fingerprint: bytes) -> bool:
    # Each 64-bit word is one complex sample.
    return len(set(memoryview(fingerprint).cast("Q"))) >= MIN_DISTINCT_VALUES
