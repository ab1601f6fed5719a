"""The packets of the Kraken suite's IQ stream, and which of them can give a bearing."""

import struct
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Samples

from ..sample_format import SampleFormat
from ..settings import MAX_FREQUENCY_HZ
from .noise_source import NOISE_TAIL_S, looks_like_noise_source

MAGIC = b"MCHQ"
HEADER = struct.Struct(">4s7I")
MAX_CHANNELS = 8
MAX_SAMPLES = 65_536
STATE_BITS = 0xFF
CONVERGED = 4
MANUAL_CALIBRATION = 0x100
STALE = 0x200
SAMPLES = SampleFormat.named("cu8", "")
#: After a retune the suite must begin to calibrate within this. Its own client waits as long.
RETUNE_S = 4.0
#: After a step of up to this, the suite retunes its tuners and does not calibrate.
SMALL_STEP_HZ = 1000.0

CALIBRATING = "the receiver is calibrating with its noise source"
RETUNING = "the receiver is retuning"
HOPPED = "the receiver's scanner has hopped, which leaves the channels unaligned; stop it, and calibrate in the suite"
STEPPED = (
    "the receiver was retuned by 1 kHz or less, after which the suite does not align its channels; "
    "tune to another frequency and back"
)


@dataclass(frozen=True, eq=False)
class Packet:
    iq: Samples
    state: int
    noise_source: bool
    hops: int
    retuning: bool
    frequencies_hz: tuple[float, ...]
    gains_db: tuple[float, ...]

    @classmethod
    def parse(cls, data: memoryview) -> "Packet":
        """`data` starts with a whole packet of a sensible size."""
        _, channels, samples, state, noise_source, hops, _, retuning = HEADER.unpack_from(data)
        settings, start = struct.unpack_from(f"<{2 * channels}f", data, HEADER.size), HEADER.size + 8 * channels
        iq = SAMPLES.decode(data[start : start + 2 * channels * samples]).reshape(channels, samples)
        return cls(iq, state, bool(noise_source), hops, bool(retuning), settings[::2], settings[1::2])

    @property
    def stated_fault(self) -> str | None:
        if self.retuning:
            return RETUNING
        if self.noise_source:
            return CALIBRATING
        if self.state & STALE:
            return "the receiver says that its calibration is stale"
        if self.state & ~MANUAL_CALIBRATION != CONVERGED:
            return f"the receiver's channels are not synchronised (phase state {self.state:#x})"
        if len(set(self.frequencies_hz)) > 1 or not 1 <= self.frequencies_hz[0] <= MAX_FREQUENCY_HZ:
            return "the receiver's channels are not tuned to one frequency"
        return None


class AlignmentWatch:
    """A packet's header can call it good when it is not. The packets before it tell."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._sample_rate_hz = sample_rate_hz
        self._hops: int | None = None
        self._frequency_hz: float | None = None
        #: Why the channels are unaligned until the suite next calibrates, if they are.
        self._unaligned_by: str | None = None
        self._wait_s, self._wait_reason = 0.0, CALIBRATING
        self._connected_s = 0.0

    def note_connection(self) -> None:
        self._connected_s = 0.0

    def why_unusable(self, packet: Packet) -> str | None:
        length_s = packet.iq.shape[1] / self._sample_rate_hz
        self._wait_s -= length_s
        self._connected_s += length_s
        self._follow(packet)
        if fault := packet.stated_fault:
            return fault
        if self._unaligned_by:
            return self._unaligned_by
        if self._wait_s > 0:
            return self._wait_reason
        # The flag may have fallen just before we came.
        return CALIBRATING if self._connected_s < NOISE_TAIL_S and looks_like_noise_source(packet.iq) else None

    def _follow(self, packet: Packet) -> None:
        if self._hops is None and packet.hops:
            self._wait_s, self._wait_reason = RETUNE_S, "waiting to see whether the receiver's scanner is running"
        elif self._hops is not None and packet.hops != self._hops:
            self._unaligned_by = HOPPED if packet.hops else None  # A suite that has been restarted counts from 0.
        if self._frequency_hz is not None and packet.frequencies_hz[0] != self._frequency_hz:
            self._wait_s, self._wait_reason = RETUNE_S, RETUNING
            rounding_hz = float(np.spacing(np.float32(self._frequency_hz)))  # The header has single precision.
            if abs(packet.frequencies_hz[0] - self._frequency_hz) <= SMALL_STEP_HZ + rounding_hz:
                self._unaligned_by = self._unaligned_by or STEPPED
        self._hops, self._frequency_hz = packet.hops, packet.frequencies_hz[0]
        if packet.noise_source or packet.state & STATE_BITS != CONVERGED:
            self._wait_s, self._wait_reason = NOISE_TAIL_S, CALIBRATING
        # The noise source alone is only a check, which corrects nothing.
        if packet.state & STATE_BITS != CONVERGED:
            self._unaligned_by = None
