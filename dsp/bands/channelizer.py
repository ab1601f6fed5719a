"""All bands from one transform of the stream, by overlap-save."""

import itertools
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.fft import ifft

from pdpdoa.common.array_types import Floats, Samples

from .. import LONGEST_STEP_S
from .delays import DelayFilter, margins
from .passband import SHORT_FILL_TIME, Passband
from .transform import BinSelector

log = logging.getLogger(__name__)

#: The longest filter of one stage is a third of a step, but within these bounds. Narrower bands get more stages.
LONGEST_FILTER_SAMPLES = 1024, 65_536
#: An earlier stage is at least this many times as wide as its band, so that it is flat across the band.
COARSE_WIDTHS = 4
#: A frame is this many filters long, so that its overlap costs little.
FRAME_FILTERS = 6
#: Each band costs a message a step, so a frame has at least this many samples for each.
FRAME_SAMPLES_A_BAND = 8192
#: Of all channels together.
MOST_FRAME_VALUES = 1 << 22
#: The response is kept this many bandwidths beyond the stop edge, so that cutting it off adds no ringing.
KEPT_MARGIN = 0.02
#: A band's mirror is made only while it has this many times the band's power.
MIRROR_RATIO = 2.0


class BandSamples(NamedTuple):
    """One band's part of a step."""

    iq: Samples
    #: The same band of the conjugate stream, of which an IQ image is a copy. None while that is no stronger.
    image_iq: Samples | None = None


#: A selection for each band.
Step = list[BandSamples]


class Channelizer:
    """Steps lie on a fixed grid from the last flush, so the samples do not depend on how the stream is split.

    If no band is filtered, each block is a step.
    """

    def __init__(
        self, bands: Sequence[Passband], delay_samples: Floats, image_bands: bool = False, raw: bool = False
    ) -> None:
        """`delay_samples` is how late each channel is. With `raw`, each step ends with its samples as they came."""
        self._raw = raw
        self._bands, self._channels, self._delay = bands, delay_samples.size, DelayFilter(delay_samples)
        #: For each band, the input to which its first output belongs, and how many inputs one output rests on.
        self.first_samples, self.spans = [self._delay.first_sample] * len(bands), [self._delay.span] * len(bands)
        self._filtered = [index for index, band in enumerate(bands) if band.is_filtered]
        self._filtered.sort(key=lambda index: bands[index].bandwidth_hz)
        self._later_stages: dict[int, Channelizer] = {}
        self._stage: _Stage | None = None
        if self._filtered:
            coarse = [_first_stage(bands[index], delay_samples.size) for index in self._filtered]
            self._stage = _Stage(coarse, delay_samples, MIRROR_RATIO * image_bands)
            for index, band, margin in zip(self._filtered, coarse, self._stage.margins, strict=True):
                self.first_samples[index], self.spans[index] = margin
                if band is not bands[index]:
                    self._add_stage(index, band, delay_samples.size * (1 + image_bands))

    def _add_stage(self, index: int, coarse: Passband, channels: int) -> None:
        rate_hz = coarse.output_rate_hz
        fine = replace(self._bands[index], input_rate_hz=rate_hz, offset_hz=coarse.centre_cycles * rate_hz)
        self._later_stages[index] = later = Channelizer([fine], np.zeros(channels))
        self.first_samples[index] += later.first_samples[0] * coarse.decimation
        self.spans[index] += (later.spans[0] - 1) * coarse.decimation

    @property
    def room(self) -> int:
        """The samples that are missing for the next step."""
        return self._stage.room if self._stage else 0

    def push(self, iq: Samples) -> Iterator[Step]:
        if self._stage is None:
            yield ([BandSamples(self._delay(iq))] * len(self._bands) if self._bands else []) + [
                BandSamples(iq)
            ] * self._raw
            return
        while iq.shape[1]:
            iq = self._stage.fill(iq)
            if not self._stage.room:
                yield self._step(self._stage, is_last=False)

    def flush(self) -> Step:
        """What is left of the samples so far. The next ones do not follow on from them."""
        nothing = [BandSamples(np.empty((self._channels, 0), np.complex64))] * (len(self._bands) + self._raw)
        step = self._step(self._stage, is_last=True) if self._stage else nothing
        self._delay.reset()
        return step

    def _step(self, stage: "_Stage", is_last: bool) -> Step:
        step = [BandSamples(stage.empty)] * len(self._bands)
        if len(self._filtered) < len(step):  # In the same steps, so that a pilot's band keeps up with them.
            step = [BandSamples(self._delay(stage.oldest(is_last).copy()))] * len(step)
        if self._raw:
            step.append(BandSamples(stage.oldest(is_last).copy()))
        for index, selection in zip(self._filtered, stage.take(is_last), strict=True):
            later = self._later_stages.get(index)
            step[index] = later._narrow(selection, is_last) if later else selection
        return step

    def _narrow(self, coarse: BandSamples, is_last: bool) -> BandSamples:
        """As a later stage, which gives all that it can at once. A mirror passes through as further channels."""
        assert self._stage
        iq, channels = coarse.iq, len(coarse.iq)
        if len(self._stage.empty) > channels:
            iq = np.concatenate([iq, np.zeros_like(iq) if coarse.image_iq is None else coarse.image_iq])
        steps = [*self.push(iq), self._step(self._stage, is_last)]
        iq = np.concatenate([step[0].iq for step in steps], axis=1)
        return BandSamples(iq[:channels], iq[channels:] if iq[channels:].any() else None)


def select_band(iq: Samples, band: Passband, delay_samples: Floats) -> Samples:
    """One band of a whole capture."""
    channelizer = Channelizer([band], delay_samples)
    steps = [*channelizer.push(iq), channelizer.flush()]
    return np.concatenate([step[0].iq for step in steps], axis=1)


def fitted_to(band: Passband, delay_samples: Floats, samples: float, outputs: int) -> Passband:
    """The band with the short filter, if so many unbroken samples give fewer than `outputs` with its usual one."""
    if not band.is_filtered or math.isinf(samples):
        return band
    if samples >= Channelizer([band], delay_samples).spans[0] + (outputs - 1) * band.decimation:
        return band
    short = replace(band, fill_time=SHORT_FILL_TIME)
    log.warning(
        "%.3g s is too short for the usual filter of a band %g Hz wide, so a shorter one is used; it also hears "
        "signals up to %.3g Hz outside the band",
        samples / band.input_rate_hz,
        band.bandwidth_hz,
        (short.stop_edge - 0.5) * band.bandwidth_hz,
    )
    return short


def _first_stage(band: Passband, channels: int) -> Passband:
    """The band itself, or a wider one if its filter would be too long."""
    least, most = LONGEST_FILTER_SAMPLES
    longest = max(min(LONGEST_STEP_S * band.input_rate_hz / 3, most, MOST_FRAME_VALUES / channels / 4), least)
    narrowest_hz = band.fill_time * band.input_rate_hz / longest
    if band.bandwidth_hz >= narrowest_hz:
        return band
    return replace(band, bandwidth_hz=max(narrowest_hz, COARSE_WIDTHS * band.bandwidth_hz))


class _Stage:
    """One frame, and the bands that are cut from its transform. Those of one decimation must be adjacent."""

    def __init__(self, bands: list[Passband], delay_samples: Floats, mirror_ratio: float) -> None:
        self._decimations, self._mirror_ratio = [band.decimation for band in bands], mirror_ratio
        rate_hz, channels = bands[0].input_rate_hz, delay_samples.size
        reaches = [math.ceil(band.fill_time / 2 * rate_hz / band.bandwidth_hz) for band in bands]
        self.margins = [margins(delay_samples, reach) for reach in reaches]
        self._overlap, self._grain = max(span for _, span in self.margins) - 1, max(self._decimations)
        size, self._hop = self._frame_and_hop(LONGEST_STEP_S * rate_hz, len(bands), channels)
        self._frame = np.zeros((channels, size), np.complex64)
        self.empty = self._frame[:, :0]
        self._held = 0
        firsts, gains = [], []
        for band, (first_sample, _) in zip(bands, self.margins, strict=True):
            centre, width = band.offset_hz / rate_hz * size, band.bandwidth_hz / rate_hz * size
            reach = min((band.stop_edge + KEPT_MARGIN) * width, (size // band.decimation - 1) / 2)
            bins = np.arange(math.ceil(centre - reach), math.floor(centre + reach) + 1)
            advance = np.exp(2j * np.pi * np.outer(first_sample + delay_samples, bins / size))
            firsts.append(int(bins[0]))
            gains.append((advance * band.gain((bins - centre) / width) / size).astype(np.complex64))
        self._select = BinSelector(size, firsts, gains, [size // decimation for decimation in self._decimations])

    def _frame_and_hop(self, longest_hop: float, bands: int, channels: int) -> tuple[int, int]:
        wanted = min(max(FRAME_FILTERS * self._overlap, FRAME_SAMPLES_A_BAND * bands), MOST_FRAME_VALUES / channels)
        hop = max(min(longest_hop, 2 * wanted), self._grain)
        # A frame that a step would fill by under two thirds is not worth its cost.
        least = max(min(wanted, (self._overlap + hop) * 0.75), self._overlap + min(hop, self._overlap), 128)
        size = 1 << math.ceil(math.log2(least))
        return size, int(min(hop, size - self._overlap)) // self._grain * self._grain

    @property
    def room(self) -> int:
        return self._overlap + self._hop - self._held

    def fill(self, iq: Samples) -> Samples:
        """Returns the samples for which there was no room."""
        count = min(iq.shape[1], self.room)
        self._frame[:, self._held : self._held + count] = iq[:, :count]
        self._held += count
        return iq[:, count:]

    def oldest(self, is_last: bool) -> Samples:
        """The samples that `take` lets go."""
        whole_grains = max(self._held - self._overlap, 0) // self._grain * self._grain
        return self._frame[:, : self._held if is_last else whole_grains]

    def take(self, is_last: bool) -> Step:
        done, held = self.oldest(is_last).shape[1], self._held
        if not done:
            return [BandSamples(self.empty)] * len(self.margins)
        self._frame[:, held:] = 0
        spectra, mirrors, mirrored = self._select(self._frame, self._mirror_ratio)
        self._frame[:, : held - done], self._held = self._frame[:, done:held], held - done
        step: Step = []
        for decimation, same in itertools.groupby(self._decimations):
            first, count, places = len(step), len(list(same)), self._select.places
            shape = -1, len(self._frame), self._frame.shape[1] // decimation
            alike = spectra[places[first] : places[first + count]].reshape(shape)
            outputs = ifft(alike, norm="forward", overwrite_x=True)
            for band, iq in enumerate(outputs, first):
                made = max((held - self.margins[band][1]) // decimation + 1, 0) if is_last else done // decimation
                mirror = None
                if mirrored[band]:
                    mirror = ifft(mirrors[places[band] : places[band + 1]].reshape(shape[1:]), norm="forward")[:, :made]
                step.append(BandSamples(iq[:, :made].copy(), mirror))
        return step
