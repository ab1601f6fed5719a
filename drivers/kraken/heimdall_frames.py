"""Heimdall's IQ frames, as they come over TCP and lie in .iqf files."""

import math
import struct
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import Samples

from ..settings import MAX_FREQUENCY_HZ, MAX_SAMPLE_RATE_HZ
from ..source import Tuning

HEADER = struct.Struct("<II20xI8xQQQI4xQ4xI12xII32I4I772x")
SYNC_WORD = 0x2BF7B95A
DATA = 0
CAL = 3
#: The header's `sync_state` while Heimdall calibrates. In 4 and 5, both of its flags are set already.
CALIBRATION_STATES = range(1, 6)
#: Heimdall's buffers hold 2²³ samples a channel; this is that for eight channels.
MAX_PAYLOAD_BYTES = 8 * 8 << 23
MAX_SAMPLES = 1 << 23
MAX_CHANNELS = 32
#: So that a damaged header cannot make us wait for ever.
LONGEST_FRAME_S = 300.0
#: A mean is judged against its scatter over this many parts of a frame.
MEAN_PARTS = 32
#: More than Heimdall's single-precision sums leave of a mean, and an eightieth of the converter's step.
ROUNDING_DC = 1e-4
UNCORRECTED = "Heimdall does not align its channels' phases; set en_iq_cal = 1 in daq_chain_config.ini"


class BadFrame(ValueError):
    """The bytes are not a frame that can be read."""


@dataclass(frozen=True)
class Header:
    channels: int
    samples: int
    #: None on a frame that gives no usable frequency or rate.
    tuning: Tuning | None
    end_ns: int
    index: int
    overdriven: bool
    #: Why the frame must not become a bearing, or None if it may.
    unusable: str | None
    #: The length of a frame from the antennas, synchronised or not. None for the other kinds.
    antenna_frame_s: float | None
    #: True while the receiver brings its channels into step, which changes their phases.
    synchronising: bool
    #: False until the receiver has left its calibration, which it has not in the first usable frame.
    is_tracking: bool

    @classmethod
    def parse(cls, data: bytes | bytearray) -> "Header":
        sync, kind, channels, hz, _, rate_hz, samples, end_ms, index, depth, overdrive, *rest = HEADER.unpack(data)
        *gains, delay_sync, iq_sync, sync_state, noise_source = rest
        if sync != SYNC_WORD:
            raise BadFrame("the frame does not start with Heimdall's sync word")
        if channels > MAX_CHANNELS or samples > MAX_SAMPLES or 8 * channels * samples > MAX_PAYLOAD_BYTES:
            raise BadFrame(
                f"the frame's header claims an absurd size, {channels} channels of {samples} samples; the limits "
                f"are {MAX_CHANNELS} channels, {MAX_SAMPLES} samples and {MAX_PAYLOAD_BYTES >> 20} MiB"
            )
        if samples and depth != 32:
            raise BadFrame(f"the frame has {depth}-bit samples, and Heimdall's output has 32")
        tuning = None
        if 1 <= hz <= MAX_FREQUENCY_HZ and 1 <= rate_hz <= MAX_SAMPLE_RATE_HZ:
            tuning = Tuning(float(hz), float(rate_hz), tuple(gain / 10 for gain in gains[:channels]), aligned=True)
        unusable = None
        if kind == CAL or noise_source:
            unusable = "the receiver is calibrating with its noise source"
        elif kind != DATA or not samples or not channels:
            unusable = "the receiver is sending dummy frames while it retunes or calibrates"
        elif delay_sync != 1 or iq_sync != 1:
            unusable = "the receiver's channels are not synchronised yet"
        elif tuning is None:
            unusable = "the receiver's frames give no usable frequency or sample rate"
        length_s = min(samples / rate_hz, LONGEST_FRAME_S) if kind == DATA and tuning else None
        return cls(
            channels=channels,
            samples=samples,
            tuning=tuning,
            end_ns=end_ms * 10**6,
            index=index,
            overdriven=bool(overdrive),
            unusable=unusable,
            antenna_frame_s=length_s,
            synchronising=samples > 0 and delay_sync != 1,
            is_tracking=unusable is None and sync_state not in CALIBRATION_STATES,
        )

    @property
    def payload_bytes(self) -> int:
        return 8 * self.channels * self.samples

    @property
    def has_time(self) -> bool:
        """Whether the stamp falls between the years 2001 and 2200."""
        return 10**18 < self.end_ns < 7.25e18


def is_uncorrected(iq: Samples) -> bool:
    """Whether an antenna frame shows `en_iq_cal = 0`, which its header does not.

    Heimdall takes out each channel's mean in the step that corrects its phase. Without that step, the
    samples keep the tuners' DC and, unless they were decimated, the converter's 256 levels.
    """
    if iq.shape[1] < 2 * MEAN_PARTS:
        return False
    with np.errstate(all="ignore"):  # The pipeline flags what is not finite.
        levels = 127.5 * iq[:, :256].copy().view(np.float32) + 127.5
        parts = iq[:, : iq.shape[1] // MEAN_PARTS * MEAN_PARTS].reshape(len(iq), MEAN_PARTS, -1).mean(axis=2)
        by_chance = 5 * parts.std(axis=1) / math.sqrt(MEAN_PARTS)
        has_dc = np.abs(iq.mean(axis=1)) > np.maximum(by_chance, ROUNDING_DC)
        return bool((np.abs(levels - np.rint(levels)) < 1e-3).all() or has_dc.mean() > 0.5)
