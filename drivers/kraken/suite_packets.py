"""Parses the packets of the Kraken suite's IQ stream, and tracks whether the channels are phase-aligned.

A packet is a big-endian header, each channel's frequency and gain as little-endian floats, and then
[channels, samples] of unsigned 8-bit I/Q.
"""

import struct
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Samples

from ..sample_format import SampleFormat
from ..settings import MAX_FREQUENCY_HZ
from .noise_source import NOISE_TAIL_S, looks_like_noise_source

#: The first bytes of every packet.
MAGIC = b"MCHQ"
#: The header's fields, in the order in which `Packet.parse` names them.
HEADER = struct.Struct(">4s7I")
#: After the header, each channel has a frequency and a gain of four bytes each.
CHANNEL_SETTINGS_BYTES = 8
#: One byte of I and one of Q.
WIRE_SAMPLE_BYTES = 2
#: A header that claims more channels is taken for corrupt.
MAX_CHANNELS = 8
#: A header that claims more samples of each channel is taken for corrupt.
MAX_SAMPLES = 65_536
#: The bits of the header's `state` that hold the state of the phase calibration. The others are flags.
STATE_BITS = 0xFF
#: The state in which the phase calibration has converged.
CONVERGED = 4
#: The flag of a manual calibration, which does not make a packet unusable.
MANUAL_CALIBRATION = 0x100
#: The flag of a calibration that the suite holds to be out of date.
STALE = 0x200
#: The tuners' samples, as their ADCs give them.
SAMPLE_FORMAT = SampleFormat.named("cu8", "")
#: After a retune the suite must begin to calibrate within this. Its own client waits as long.
RETUNE_HOLDOFF_S = 4.0
#: After a step of up to this, the suite retunes its tuners and does not calibrate.
SMALL_STEP_HZ = 1000.0

# The reasons why a packet is unusable, as the user reads them.
CALIBRATING = "the receiver is calibrating with its noise source"
RETUNING = "the receiver is retuning"
HOPPED = "the receiver's scanner has hopped, which leaves the channels unaligned; stop it, and calibrate in the suite"
STEPPED = (
    "the receiver was retuned by 1 kHz or less, after which the suite does not align its channels; "
    "tune to another frequency and back"
)


def packet_bytes(channels: int, samples: int) -> int:
    return HEADER.size + channels * (CHANNEL_SETTINGS_BYTES + WIRE_SAMPLE_BYTES * samples)


@dataclass(frozen=True, eq=False)
class Packet:
    iq: Samples
    state: int
    noise_source: bool
    #: How often the suite's frequency scanner has hopped.
    hops: int
    retuning: bool
    frequencies_hz: tuple[float, ...]
    gains_db: tuple[float, ...]

    @classmethod
    def parse(cls, data: memoryview) -> "Packet":
        """`data` starts with a whole packet of a sensible size."""
        _, channels, samples, state, noise_source, hops, _, retuning = HEADER.unpack_from(data)
        settings = struct.unpack_from(f"<{2 * channels}f", data, HEADER.size)
        payload = data[HEADER.size + CHANNEL_SETTINGS_BYTES * channels : packet_bytes(channels, samples)]
        return cls(
            iq=SAMPLE_FORMAT.decode(payload).reshape(channels, samples),
            state=state,
            noise_source=bool(noise_source),
            hops=hops,
            retuning=bool(retuning),
            frequencies_hz=settings[::2],
            gains_db=settings[1::2],
        )

    @property
    def reported_fault(self) -> str | None:
        """Why the packet is unusable by its header alone, if it is."""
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


class AlignmentTracker:
    """Judges a packet by those before it too, since a header can report alignment that a retune or a hop has spoilt."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._sample_rate_hz = sample_rate_hz
        self._hops: int | None = None
        self._frequency_hz: float | None = None
        #: Why the channels are unaligned until the suite next calibrates, if they are.
        self._unaligned_reason: str | None = None
        #: Packets are unusable until this many more seconds of samples have come.
        self._holdoff_s = 0.0
        self._holdoff_reason = CALIBRATING
        self._connected_s = 0.0

    def note_connection(self) -> None:
        self._connected_s = 0.0

    def why_unusable(self, packet: Packet) -> str | None:
        duration_s = packet.iq.shape[1] / self._sample_rate_hz
        self._holdoff_s -= duration_s
        self._connected_s += duration_s
        self._track_hops(packet.hops)
        self._track_frequency(packet.frequencies_hz[0])
        self._track_calibration(packet)
        if fault := packet.reported_fault:
            return fault
        if self._unaligned_reason:
            return self._unaligned_reason
        if self._holdoff_s > 0:
            return self._holdoff_reason
        # The noise source outlasts its flag, which may have been cleared just before this connection began.
        if self._connected_s < NOISE_TAIL_S and looks_like_noise_source(packet.iq):
            return CALIBRATING
        return None

    def _hold_off(self, duration_s: float, reason: str) -> None:
        self._holdoff_s = duration_s
        self._holdoff_reason = reason

    def _track_hops(self, hops: int) -> None:
        if self._hops is None and hops:
            self._hold_off(RETUNE_HOLDOFF_S, "waiting to see whether the receiver's scanner is running")
        elif self._hops is not None and hops != self._hops:
            self._unaligned_reason = HOPPED if hops else None  # A suite that has been restarted counts from 0.
        self._hops = hops

    def _track_frequency(self, frequency_hz: float) -> None:
        if self._frequency_hz is not None and frequency_hz != self._frequency_hz:
            self._hold_off(RETUNE_HOLDOFF_S, RETUNING)
            rounding_hz = float(np.spacing(np.float32(self._frequency_hz)))  # The header has single precision.
            if abs(frequency_hz - self._frequency_hz) <= SMALL_STEP_HZ + rounding_hz:
                self._unaligned_reason = self._unaligned_reason or STEPPED
        self._frequency_hz = frequency_hz

    def _track_calibration(self, packet: Packet) -> None:
        is_calibrating = packet.state & STATE_BITS != CONVERGED
        if packet.noise_source or is_calibrating:
            self._hold_off(NOISE_TAIL_S, CALIBRATING)
        # Only a calibration realigns the channels. The noise source alone is a check, which corrects nothing.
        if is_calibrating:
            self._unaligned_reason = None
