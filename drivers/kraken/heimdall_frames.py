"""Parses the headers of Heimdall's IQ frames, as they come over TCP and lie in .iqf files.

A frame is a header of 1,024 bytes, followed by [channels, samples] of complex64.
"""

import math
import struct
from dataclasses import dataclass

import numpy as np

from pdpdoa.common.array_types import SAMPLE_BYTES, Samples

from ..settings import MAX_FREQUENCY_HZ, MAX_SAMPLE_RATE_HZ
from ..source import Tuning

#: The header's fields, in the order in which `Header.parse` names them. Those that are not used are skipped.
HEADER = struct.Struct("<II20xI8xQQQI4xQ4xI12xII32I4I772x")
#: The first field of every header.
SYNC_WORD = 0x2BF7B95A
#: The frame type of samples from the antennas.
DATA_FRAME = 0
#: The frame type of samples from the calibration noise source.
CALIBRATION_FRAME = 3
#: The header's `sync_state` while Heimdall calibrates. In 4 and 5, both of its flags are set already.
CALIBRATION_STATES = range(1, 6)
#: Heimdall's buffers hold this many samples of each channel.
MAX_SAMPLES = 1 << 23
#: Full buffers of eight channels. It bounds what a damaged header can make us allocate.
MAX_PAYLOAD_BYTES = 8 * MAX_SAMPLES * SAMPLE_BYTES
#: The header has room for this many channels' gains.
MAX_CHANNELS = 32
#: Caps a frame's duration, so that a damaged header cannot make us wait for ever.
MAX_FRAME_S = 300.0
#: A timestamp before this, in the year 2001, is not believed.
MIN_TIME_NS = 10**18
#: A timestamp after this, about the year 2200, is not believed.
MAX_TIME_NS = 7.25e18

#: The standard error of a channel's mean is estimated from the means of this many batches of a frame.
DC_BATCHES = 32
#: A channel has DC if its mean is more than this many standard errors from zero.
DC_SIGMAS = 5
#: Smaller means are ignored. It is above Heimdall's single-precision rounding, and an eightieth of the ADC's step.
MIN_DC = 1e-4
#: The 8-bit ADC's code for a value v is ADC_MIDSCALE · v + ADC_MIDSCALE.
ADC_MIDSCALE = 127.5
#: This many samples of each channel are compared with the ADC's codes.
QUANTISATION_SAMPLES = 256
#: A value within this many steps of a code is taken to be that code.
QUANTISATION_TOLERANCE = 1e-3
#: The warning for frames of which `is_uncorrected` holds.
UNCORRECTED_WARNING = "Heimdall does not align its channels' phases; set en_iq_cal = 1 in daq_chain_config.ini"


class BadFrame(ValueError):
    """The bytes are not a frame that can be read."""


@dataclass(frozen=True)
class Header:
    channels: int
    samples: int
    #: None on a frame that gives no usable frequency or rate.
    tuning: Tuning | None
    #: The receiver's wall clock at the end of the frame.
    end_ns: int
    #: The frame's sequence number.
    index: int
    #: True if an ADC clipped.
    overdriven: bool
    #: Why the frame must not become a bearing, or None if it may.
    unusable: str | None
    #: The duration of a frame from the antennas, synchronised or not. None for the other kinds.
    antenna_frame_s: float | None
    #: True while the receiver brings its channels into step, which changes their phases.
    synchronising: bool
    #: True once the receiver has finished calibrating. The first usable frame comes before that.
    is_tracking: bool

    @classmethod
    def parse(cls, data: bytes | bytearray) -> "Header":
        (
            sync_word,
            frame_type,
            channels,
            frequency_hz,
            _adc_rate_hz,
            rate_hz,
            samples,
            end_ms,
            index,
            bit_depth,
            overdrive_flags,
            *gains_tenth_db,
            delay_sync,
            iq_sync,
            sync_state,
            noise_source,
        ) = HEADER.unpack(data)
        if sync_word != SYNC_WORD:
            raise BadFrame("the frame does not start with Heimdall's sync word")
        _check_size(channels, samples, bit_depth)

        tuning = None
        if 1 <= frequency_hz <= MAX_FREQUENCY_HZ and 1 <= rate_hz <= MAX_SAMPLE_RATE_HZ:
            gain_db = tuple(tenths / 10 for tenths in gains_tenth_db[:channels])
            tuning = Tuning(float(frequency_hz), float(rate_hz), gain_db, aligned=True)

        unusable = None
        if frame_type == CALIBRATION_FRAME or noise_source:
            unusable = "the receiver is calibrating with its noise source"
        elif frame_type != DATA_FRAME or not samples or not channels:
            unusable = "the receiver is sending dummy frames while it retunes or calibrates"
        elif delay_sync != 1 or iq_sync != 1:
            unusable = "the receiver's channels are not synchronised yet"
        elif tuning is None:
            unusable = "the receiver's frames give no usable frequency or sample rate"

        duration_s = min(samples / rate_hz, MAX_FRAME_S) if frame_type == DATA_FRAME and tuning else None
        return cls(
            channels=channels,
            samples=samples,
            tuning=tuning,
            end_ns=end_ms * 10**6,
            index=index,
            overdriven=bool(overdrive_flags),
            unusable=unusable,
            antenna_frame_s=duration_s,
            synchronising=samples > 0 and delay_sync != 1,
            is_tracking=unusable is None and sync_state not in CALIBRATION_STATES,
        )

    @property
    def payload_bytes(self) -> int:
        return SAMPLE_BYTES * self.channels * self.samples

    @property
    def has_time(self) -> bool:
        """Whether the timestamp is plausible."""
        return MIN_TIME_NS < self.end_ns < MAX_TIME_NS


def _check_size(channels: int, samples: int, bit_depth: int) -> None:
    if channels > MAX_CHANNELS or samples > MAX_SAMPLES or SAMPLE_BYTES * channels * samples > MAX_PAYLOAD_BYTES:
        raise BadFrame(
            f"the frame's header claims an absurd size, {channels} channels of {samples} samples; the limits "
            f"are {MAX_CHANNELS} channels, {MAX_SAMPLES} samples and {MAX_PAYLOAD_BYTES >> 20} MiB"
        )
    if samples and bit_depth != 32:
        raise BadFrame(f"the frame has {bit_depth}-bit samples, and Heimdall's output has 32")


def is_uncorrected(iq: Samples) -> bool:
    """Whether an antenna frame shows `en_iq_cal = 0`, which its header does not.

    Heimdall takes out each channel's mean in the step that corrects its phase. Without that step, the
    samples keep the tuners' DC and, unless they were decimated, the ADC's 256 levels.
    """
    if iq.shape[1] < 2 * DC_BATCHES:
        return False
    with np.errstate(all="ignore"):  # The pipeline flags what is not finite.
        return _is_quantised(iq) or _has_dc(iq)


def _is_quantised(iq: Samples) -> bool:
    """Whether the first samples all lie on the ADC's levels."""
    codes = ADC_MIDSCALE * iq[:, :QUANTISATION_SAMPLES].copy().view(np.float32) + ADC_MIDSCALE
    return bool((np.abs(codes - np.rint(codes)) < QUANTISATION_TOLERANCE).all())


def _has_dc(iq: Samples) -> bool:
    """Whether most channels have a significant mean. Its standard error comes from the method of batch means."""
    batch_samples = iq.shape[1] // DC_BATCHES
    batch_means = iq[:, : batch_samples * DC_BATCHES].reshape(len(iq), DC_BATCHES, -1).mean(axis=2)
    threshold = DC_SIGMAS * batch_means.std(axis=1) / math.sqrt(DC_BATCHES)
    has_dc = np.abs(iq.mean(axis=1)) > np.maximum(threshold, MIN_DC)
    return bool(has_dc.mean() > 0.5)
