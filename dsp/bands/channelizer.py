"""An overlap-save channelizer: filters and decimates all bands from one Fourier transform of each frame.

Each band takes its bins of the frame's spectrum, multiplies them by its filter's response and by a phase ramp that
undoes each channel's delay, and gets its decimated samples from a short inverse transform. A band so narrow that its
filter would not fit a frame is decimated in several stages.
"""

import itertools
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.fft import ifft

from pdpdoa.common.array_types import Floats, Samples

from .. import MAX_STEP_S
from .delays import DelayFilter, filter_support
from .passband import SHORT_TIME_BANDWIDTH, Passband
from .transform import MIN_FRAME_SAMPLES, BinSelector

log = logging.getLogger(__name__)

#: The longest step is at least this many of one stage's filters long. A longer filter is split into stages.
MIN_FILTERS_PER_STEP = 3
#: The largest frame is at least this many of one stage's filters long.
MIN_FILTERS_PER_FRAME = 4
#: Whatever those two limits, one stage may have a filter of this length.
ALWAYS_ALLOWED_FILTER_SAMPLES = 1024
#: No stage has a longer filter than this.
MAX_FILTER_SAMPLES = 65_536
#: An earlier stage is at least this many times as wide as its band, so that it is flat across the band.
MIN_COARSE_WIDTH_RATIO = 4
#: A frame should be this many filters long, so that its overlap costs little.
FILTERS_PER_FRAME = 6
#: Each band costs a message a step, so a frame should have at least this many samples for each band.
FRAME_SAMPLES_PER_BAND = 8192
#: The limit on a frame's wanted length times the number of channels.
MAX_FRAME_VALUES = 1 << 22
#: A frame may be as short as this share of the overlap and the hop. Its length is then rounded up to a power of two,
#: so a step fills at least two thirds of it; an emptier frame is not worth its cost.
MIN_FRAME_SHARE = 0.75
#: The response is kept this many bandwidths beyond the stop edge, so that truncating it adds no ringing.
RESPONSE_MARGIN_BANDWIDTHS = 0.02
#: A band's image band is computed only while it has this many times the band's power.
MIN_IMAGE_BAND_RATIO = 2.0


class BandSamples(NamedTuple):
    """One band's part of a step."""

    iq: Samples
    #: The image band: the same band of the conjugate stream, of which an IQ image is a copy. None while that is too
    #: weak to cause one.
    image_iq: Samples | None = None


#: The output of one frame: each band's samples, in the order of the bands.
Step = list[BandSamples]


class Channelizer:
    """Steps lie on a fixed grid from the last flush, so the samples do not depend on how the stream is split.

    If no band is filtered, each block is a step.
    """

    def __init__(
        self, bands: Sequence[Passband], delay_samples: Floats, image_bands: bool = False, raw: bool = False
    ) -> None:
        """`delay_samples` is how late each channel is. With `raw`, each step ends with its samples as they came."""
        self._bands = bands
        self._channels = delay_samples.size
        self._has_raw = raw
        #: Aligns the channels for the bands that are not filtered.
        self._delay = DelayFilter(delay_samples)
        #: For each band, the input sample to which its first output belongs.
        self.first_samples = [self._delay.first_sample] * len(bands)
        #: For each band, on how many input samples one output depends.
        self.spans = [self._delay.span] * len(bands)
        #: The indices of the filtered bands, by bandwidth, so that those of one decimation are adjacent.
        self._filtered = [index for index, band in enumerate(bands) if band.is_filtered]
        self._filtered.sort(key=lambda index: bands[index].bandwidth_hz)
        self._later_stages: dict[int, Channelizer] = {}
        self._stage: _Stage | None = None
        if not self._filtered:
            return

        first_bands = [_first_stage_band(bands[index], self._channels) for index in self._filtered]
        self._stage = _Stage(first_bands, delay_samples, MIN_IMAGE_BAND_RATIO if image_bands else 0.0)
        for index, first_band, support in zip(self._filtered, first_bands, self._stage.supports, strict=True):
            self.first_samples[index] = support.first_sample
            self.spans[index] = support.span
            if first_band is not bands[index]:
                self._add_later_stage(index, first_band, 2 * self._channels if image_bands else self._channels)

    def _add_later_stage(self, index: int, coarse: Passband, channels: int) -> None:
        rate_hz = coarse.output_rate_hz
        fine = replace(self._bands[index], input_rate_hz=rate_hz, offset_hz=coarse.centre_cycles * rate_hz)
        later = Channelizer([fine], np.zeros(channels))
        self._later_stages[index] = later
        self.first_samples[index] += later.first_samples[0] * coarse.decimation
        self.spans[index] += (later.spans[0] - 1) * coarse.decimation

    @property
    def missing_samples(self) -> int:
        """How many samples are missing for the next step."""
        return self._stage.missing_samples if self._stage else 0

    def push(self, iq: Samples) -> Iterator[Step]:
        """Yields the steps that this block completes."""
        if self._stage is None:
            step = [BandSamples(self._delay(iq))] * len(self._bands) if self._bands else []
            if self._has_raw:
                step.append(BandSamples(iq))
            yield step
            return
        while iq.shape[1]:
            iq = self._stage.fill(iq)
            if not self._stage.missing_samples:
                yield self._step(self._stage, is_last=False)

    def flush(self) -> Step:
        """What is left of the samples so far. The next ones do not follow on from them."""
        if self._stage:
            step = self._step(self._stage, is_last=True)
        else:
            entries = len(self._bands) + 1 if self._has_raw else len(self._bands)
            step = [BandSamples(np.empty((self._channels, 0), np.complex64))] * entries
        self._delay.reset()
        return step

    def _step(self, stage: "_Stage", is_last: bool) -> Step:
        # Bands that are not filtered come in the same steps, so that a pilot's band keeps up with them.
        has_unfiltered_band = len(self._filtered) < len(self._bands)
        unfiltered = self._delay(stage.finished_input(is_last).copy()) if has_unfiltered_band else stage.empty
        step = [BandSamples(unfiltered)] * len(self._bands)
        if self._has_raw:
            step.append(BandSamples(stage.finished_input(is_last).copy()))
        for index, samples in zip(self._filtered, stage.process(is_last), strict=True):
            later = self._later_stages.get(index)
            step[index] = later._run_as_later_stage(samples, is_last) if later else samples
        return step

    def _run_as_later_stage(self, coarse: BandSamples, is_last: bool) -> BandSamples:
        """Gives all the output that it can, without waiting for a full frame."""
        assert self._stage
        iq = coarse.iq
        channels = len(iq)
        if self._channels > channels:  # The image band passes through as further channels.
            iq = np.concatenate([iq, np.zeros_like(iq) if coarse.image_iq is None else coarse.image_iq])
        steps = [*self.push(iq), self._step(self._stage, is_last)]
        output = np.concatenate([step[0].iq for step in steps], axis=1)
        image_iq = output[channels:]
        return BandSamples(output[:channels], image_iq if image_iq.any() else None)


def select_band(iq: Samples, band: Passband, delay_samples: Floats) -> Samples:
    """One band of a whole capture."""
    channelizer = Channelizer([band], delay_samples)
    steps = [*channelizer.push(iq), channelizer.flush()]
    return np.concatenate([step[0].iq for step in steps], axis=1)


def shorten_filter_to_fit(band: Passband, delay_samples: Floats, samples: float, outputs: int) -> Passband:
    """The band with the short filter, if so many contiguous samples give fewer than `outputs` with its usual one."""
    if not band.is_filtered or math.isinf(samples):
        return band
    needed_samples = Channelizer([band], delay_samples).spans[0] + (outputs - 1) * band.decimation
    if samples >= needed_samples:
        return band
    short = replace(band, time_bandwidth=SHORT_TIME_BANDWIDTH)
    log.warning(
        "%.3g s is too short for the usual filter of a band %g Hz wide, so a shorter one is used; it also hears "
        "signals up to %.3g Hz outside the band",
        samples / band.input_rate_hz,
        band.bandwidth_hz,
        (short.stop_edge - 0.5) * band.bandwidth_hz,
    )
    return short


def _first_stage_band(band: Passband, channels: int) -> Passband:
    """The band itself, or a wider one if its filter would be too long."""
    limit_by_step = MAX_STEP_S * band.input_rate_hz / MIN_FILTERS_PER_STEP
    limit_by_frame = MAX_FRAME_VALUES / channels / MIN_FILTERS_PER_FRAME
    max_filter_samples = max(min(limit_by_step, MAX_FILTER_SAMPLES, limit_by_frame), ALWAYS_ALLOWED_FILTER_SAMPLES)
    min_bandwidth_hz = band.time_bandwidth * band.input_rate_hz / max_filter_samples
    if band.bandwidth_hz >= min_bandwidth_hz:
        return band
    return replace(band, bandwidth_hz=max(min_bandwidth_hz, MIN_COARSE_WIDTH_RATIO * band.bandwidth_hz))


def _frequency_response(band: Passband, frame_samples: int, advance_samples: Floats) -> tuple[int, Samples]:
    """The band's first bin, and the gains [channels, bins] from there on, which also advance each channel in time."""
    centre_bins = band.offset_hz / band.input_rate_hz * frame_samples
    width_bins = band.bandwidth_hz / band.input_rate_hz * frame_samples
    output_nyquist_bins = (frame_samples // band.decimation - 1) / 2
    reach_bins = min((band.stop_edge + RESPONSE_MARGIN_BANDWIDTHS) * width_bins, output_nyquist_bins)
    bins = np.arange(math.ceil(centre_bins - reach_bins), math.floor(centre_bins + reach_bins) + 1)
    phase_ramp = np.exp(2j * np.pi * np.outer(advance_samples, bins / frame_samples))
    gains = phase_ramp * band.gain((bins - centre_bins) / width_bins) / frame_samples
    return int(bins[0]), gains.astype(np.complex64)


class _Stage:
    """One overlap-save frame, and the bands that are cut from it. Bands of one decimation must be adjacent."""

    def __init__(self, bands: list[Passband], delay_samples: Floats, image_band_ratio: float) -> None:
        """`image_band_ratio` is as for `BinSelector`."""
        rate_hz = bands[0].input_rate_hz
        channels = delay_samples.size
        self._image_band_ratio = image_band_ratio
        self._decimations = [band.decimation for band in bands]
        #: The frame advances by multiples of this, so that every band gives a whole number of outputs.
        self._max_decimation = max(self._decimations)
        half_lengths = [math.ceil(band.time_bandwidth / 2 * rate_hz / band.bandwidth_hz) for band in bands]
        self.supports = [filter_support(delay_samples, half_length) for half_length in half_lengths]
        self._overlap = max(support.span for support in self.supports) - 1

        frame_samples, self._hop = self._frame_and_hop(MAX_STEP_S * rate_hz, len(bands), channels)
        self._frame = np.zeros((channels, frame_samples), np.complex64)
        self._held_samples = 0
        self.empty = self._frame[:, :0]

        first_bins, gains = [], []
        for band, support in zip(bands, self.supports, strict=True):
            first_bin, band_gains = _frequency_response(band, frame_samples, support.first_sample + delay_samples)
            first_bins.append(first_bin)
            gains.append(band_gains)
        output_sizes = [frame_samples // decimation for decimation in self._decimations]
        self._selector = BinSelector(frame_samples, first_bins, gains, output_sizes)

    def _frame_and_hop(self, max_hop: float, bands: int, channels: int) -> tuple[int, int]:
        """The frame's length, which is a power of two, and the new samples that each frame takes."""
        efficient_size = max(FILTERS_PER_FRAME * self._overlap, FRAME_SAMPLES_PER_BAND * bands)
        wanted_size = min(efficient_size, MAX_FRAME_VALUES / channels)
        hop = max(min(max_hop, 2 * wanted_size), self._max_decimation)
        min_size = max(
            min(wanted_size, (self._overlap + hop) * MIN_FRAME_SHARE),
            self._overlap + min(hop, self._overlap),
            MIN_FRAME_SAMPLES,
        )
        size = 1 << math.ceil(math.log2(min_size))
        return size, self._round_down(int(min(hop, size - self._overlap)))

    def _round_down(self, samples: int) -> int:
        return samples // self._max_decimation * self._max_decimation

    @property
    def missing_samples(self) -> int:
        return self._overlap + self._hop - self._held_samples

    def fill(self, iq: Samples) -> Samples:
        """Returns the samples for which there was no room."""
        count = min(iq.shape[1], self.missing_samples)
        self._frame[:, self._held_samples : self._held_samples + count] = iq[:, :count]
        self._held_samples += count
        return iq[:, count:]

    def finished_input(self, is_last: bool) -> Samples:
        """The samples that the next `process` drops from the frame."""
        if is_last:
            return self._frame[:, : self._held_samples]
        return self._frame[:, : self._round_down(max(self._held_samples - self._overlap, 0))]

    def process(self, is_last: bool) -> Step:
        """Transforms the frame as far as it is filled, and saves the overlap for the next one."""
        held = self._held_samples
        finished = self.finished_input(is_last).shape[1]
        if not finished:
            return [BandSamples(self.empty)] * len(self.supports)
        self._frame[:, held:] = 0
        spectra, image_spectra, has_image_band = self._selector(self._frame, self._image_band_ratio)
        self._frame[:, : held - finished] = self._frame[:, finished:held]
        self._held_samples = held - finished

        channels, frame_samples = self._frame.shape
        offsets = self._selector.offsets
        step: Step = []
        # The bands of one decimation share one call of the inverse transform.
        for decimation, group in itertools.groupby(self._decimations):
            first_band = len(step)
            stop_band = first_band + len(list(group))
            shape = channels, frame_samples // decimation
            group_spectra = spectra[offsets[first_band] : offsets[stop_band]].reshape(-1, *shape)
            for band, iq in enumerate(ifft(group_spectra, norm="forward", overwrite_x=True), first_band):
                # The outputs after these are spoilt by the wrap of the circular convolution.
                if is_last:
                    valid = max((held - self.supports[band].span) // decimation + 1, 0)
                else:
                    valid = finished // decimation
                image_iq = None
                if has_image_band[band]:
                    image_spectrum = image_spectra[offsets[band] : offsets[band + 1]].reshape(shape)
                    image_iq = ifft(image_spectrum, norm="forward")[:, :valid]
                step.append(BandSamples(iq[:, :valid].copy(), image_iq))
        return step
