"""Reads SigMF block by block: one interleaved file, or a collection with a file for each channel.

Each capture becomes a contiguous segment with one tuning. Gaps between segments come from `core:global_index` and
`core:datetime`. Samples of the Kraken suite's calibration noise source are left out, unless they are asked for.

The sigmf package is not used here: it maps whole files into memory, and reads only one recording of an archive.
"""

import bisect
import contextlib
import functools
import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO

import numpy as np

from pdpdoa.common.array_types import Samples
from pdpdoa.common.errors import InputError

from ..kraken.noise_source import NOISE_LEAD_S, NOISE_TAIL_S, looks_like_noise_source
from ..sample_format import SampleFormat
from ..source import Block, Tuning
from ..timeline import Timeline
from .hints import Hints, how_to_set
from .sigmf_meta import Capture, Metadata, Streams, Timestamp, parse_datetime, read_metadata
from .storage import StoredFile, max_block_samples, reading

log = logging.getLogger(__name__)

#: Where core:global_index counts the samples, a wall-clock time that is off by less than this is jitter and no gap.
CLOCK_JITTER_NS = 100_000_000
#: A capture's time is trusted no more finely than this, however many digits it has.
MIN_TIME_RESOLUTION_NS = 1000
#: A lower core:frequency, such as 0, counts as not given.
MIN_FREQUENCY_HZ = 1
#: The noise source is looked for in cells of this many samples.
NOISE_CELL_SAMPLES = 256
OFFSETS_LEFT_IN_WARNING = (
    "spatial:phase_offset is left in, since a calibration of format version 1 holds it too; if the offsets have "
    "changed since that was made, calibrate again and start anew"
)


class _Stream:
    """One data file and its metadata."""

    def __init__(self, file: StoredFile, meta: Metadata) -> None:
        self.label = file.label
        self.overall = meta.overall
        self.format = SampleFormat.named(
            self.overall.datatype, f"{file.label}: core:datatype", self.overall.kraken_scale
        )
        if self.overall.metadata_only:
            raise InputError(f"{file.label}: core:metadata_only: the recording comes without its samples")
        self.data = _data_file(file, self.overall.dataset)
        #: The start and stop of each clipped span, in samples.
        self._clipped = sorted((span.sample_start, span.sample_start + span.sample_count) for span in meta.annotations)
        #: A frame is one complex sample of every channel.
        self.frame_bytes = 2 * self.format.dtype.itemsize * self.overall.channels
        self.captures = sorted(meta.captures, key=lambda capture: capture.sample_start) or [Capture.model_validate({})]
        # Indices count from core:offset, though some writers leave them counting from 0.
        offset = self.overall.offset if self.captures[0].sample_start >= self.overall.offset else 0
        #: Where each capture starts in the file, in samples.
        self.starts = [capture.sample_start - offset for capture in self.captures]
        headers = itertools.accumulate(capture.header_bytes for capture in self.captures)
        self.start_bytes = [start * self.frame_bytes + size for start, size in zip(self.starts, headers, strict=True)]
        for capture in self.captures:
            if np.size(capture.phase_offset_deg or 0.0) not in (1, self.overall.channels):
                raise InputError(f"{file.label}: spatial:phase_offset: should be one angle, or one for each channel")

    def read(self, file: IO[bytes], capture: int, start: int, count: int, raw_phases: bool) -> Samples:
        """Samples of a capture, [channels, count], with spatial:phase_offset removed unless `raw_phases`."""
        file.seek(self.start_bytes[capture] + start * self.frame_bytes)
        data = file.read(count * self.frame_bytes)
        if len(data) < count * self.frame_bytes:
            raise InputError(f"{self.data.label}: has become shorter while it was read")
        iq = self.format.decode(data).reshape(count, -1)
        offset_deg = self.captures[capture].phase_offset_deg
        if offset_deg and not raw_phases:
            with np.errstate(all="ignore"):  # The pipeline flags what is not finite.
                iq *= np.exp(-1j * np.radians(offset_deg)).astype(np.complex64)
        return iq.T

    def is_clipped(self, start: int, stop: int) -> bool:
        index = bisect.bisect_left(self._clipped, (stop, 0))
        return index > 0 and self._clipped[index - 1][1] > start

    def lengths(self) -> list[int]:
        """The whole samples of each capture that the file really holds."""
        end = self.data.size - self.overall.trailing_bytes
        present = [max((end - start) // self.frame_bytes, 0) for start in self.start_bytes]
        listed = [after - before for before, after in itertools.pairwise(self.starts)]
        if (end - self.start_bytes[-1]) % self.frame_bytes and present[-1]:
            log.warning("%s: the last sample is cut short, and is left out", self.data.label)
        return [*map(min, present, listed), present[-1]]


@dataclass(frozen=True)
class _Segment:
    """A capture that has samples: contiguous, and at one tuning."""

    capture_index: int
    samples: int
    capture: Capture
    tuning: Tuning
    #: The samples missing before it, by core:global_index, if that is given.
    missing_samples: int | None
    timestamp: Timestamp | None
    #: How far the Kraken suite's noise source may reach into its start, from an earlier capture.
    noise_tail_samples: int
    #: How far the noise source may reach into its end, from the next capture.
    noise_lead_samples: int
    #: True if the noise source's flag may have been cleared just before the recording began.
    may_start_in_noise: bool


class SigmfRecording:
    def __init__(self, listed: Streams, label: str, hints: Hints) -> None:
        """The hints stand in where the metadata gives no frequency or rate."""
        self.label = label
        streams = [_Stream(file, _with_channels(read_metadata(file), hints.file_channels)) for file in listed.files]
        if all(stream.overall.channel_index is not None for stream in streams):
            streams.sort(key=lambda stream: stream.overall.channel_index or 0)
        self._streams = streams
        self.channels = sum(stream.overall.channels for stream in streams)
        _check_same_timing(streams)
        first = streams[0]
        rate_hz = _checked_rate_hz(first, hints)
        lengths_by_capture = zip(*(stream.lengths() for stream in streams), strict=False)
        shortest_lengths = [min(lengths) for lengths in lengths_by_capture]
        self._segments = list(_segments(first, shortest_lengths, hints.frequency_hz or 0.0, rate_hz))
        self.samples = sum(segment.samples for segment in self._segments)
        self.tunings = {segment.tuning for segment in self._segments}
        if not self.samples:
            raise InputError(f"{first.data.label}: holds no samples")
        start = self._segments[0].timestamp
        self.start_ns: int | None = start.time_ns if start else 0
        self.keys = first.overall.extra_keys | dict(listed.keys)
        self.capture_keys = [
            (first.starts[segment.capture_index] / rate_hz, segment.capture.extra_keys) for segment in self._segments
        ]

    def blocks(self, block_samples: int, injected: bool = False, raw_phases: bool = False) -> Iterator[Block]:
        """`injected` asks for the noise-source captures in place of the antennas', if there are any."""
        injected = injected and any(segment.capture.is_injected for segment in self._segments)
        block_samples = min(block_samples, max_block_samples(self.channels))
        if raw_phases and any(capture.phase_offset_deg for stream in self._streams for capture in stream.captures):
            log.warning("%s: %s", self.label, OFFSETS_LEFT_IN_WARNING)
        timeline = Timeline()
        with reading(self.label), contextlib.ExitStack() as stack:
            files = [stack.enter_context(stream.data.open()) for stream in self._streams]
            for segment in self._segments:
                _advance_to_segment(timeline, segment)
                capture = segment.capture
                is_wanted = capture.is_injected if injected else (capture.is_converged and not capture.is_injected)
                if not is_wanted:
                    timeline.skip(segment.samples, "not_ready")
                    continue
                read = functools.partial(self._read, files, segment, raw_phases)
                first, stop = (0, segment.samples) if injected else _antenna_span(segment, read)
                if first:
                    timeline.skip(first, "not_ready")
                for start in range(first, stop, block_samples):
                    block = timeline.stamp(read(start, min(block_samples, stop - start)), segment.tuning)
                    sample_index = capture.sample_start + start
                    block.clipped = self._streams[0].is_clipped(sample_index, sample_index + block.samples)
                    samples_before = self._streams[0].starts[segment.capture_index] + start
                    block.file_s = samples_before / segment.tuning.sample_rate_hz
                    yield block
                if stop < segment.samples:
                    timeline.skip(segment.samples - stop, "not_ready")

    def _read(self, files: list[IO[bytes]], segment: _Segment, raw_phases: bool, start: int, count: int) -> Samples:
        iq = np.empty((self.channels, count), np.complex64)
        row = 0
        for stream, file in zip(self._streams, files, strict=True):
            end_row = row + stream.overall.channels
            iq[row:end_row] = stream.read(file, segment.capture_index, start, count, raw_phases)
            row = end_row
        return iq


def _check_same_timing(streams: list[_Stream]) -> None:
    # After a crash, some streams may list more captures than others.
    shared_captures = min(len(stream.captures) for stream in streams)

    def timing(stream: _Stream) -> object:
        frequencies_hz = [capture.frequency_hz for capture in stream.captures[:shared_captures]]
        return stream.overall.sample_rate_hz, stream.starts[:shared_captures], frequencies_hz

    first, *others = streams
    for stream in others:
        if timing(stream) != timing(first):
            raise InputError(
                f"{stream.label}: its rate, frequency or captures differ from those of {first.label}, "
                "so the two are not channels of one coherent recording"
            )


def _checked_rate_hz(stream: _Stream, hints: Hints) -> float:
    """The sample rate. If the rate or the frequency is unknown, one error names all that is missing."""
    rate_hz = stream.overall.sample_rate_hz or hints.sample_rate_hz
    has_frequency = (stream.captures[0].frequency_hz or 0) >= MIN_FREQUENCY_HZ or hints.frequency_hz
    if rate_hz and has_frequency:
        return rate_hz
    missing = {}
    if not rate_hz:
        missing["core:sample_rate"] = "sample_rate_hz=2.4e6"
    if not has_frequency:
        missing["core:frequency"] = "frequency_hz=433.92e6"
    raise InputError(f"{stream.label}: {' and '.join(missing)}: is missing; {how_to_set(*missing.values())}")


def _with_channels(meta: Metadata, channels: int | None) -> Metadata:
    """Apply the user's channel count. A program that wraps a raw file writes 1, however many are interleaved."""
    if not channels or meta.overall.channels > 1:
        return meta
    return meta.model_copy(update={"overall": meta.overall.model_copy(update={"channels": channels})})


def _data_file(meta: StoredFile, dataset: str | None) -> StoredFile:
    standard_name = meta.name[: -len("meta")] + "data"
    try:
        return meta.sibling(PurePosixPath(dataset).name if dataset else standard_name)
    except InputError:
        # sigmf-python archives a raw file under the standard name, and leaves its old one in core:dataset.
        with contextlib.suppress(InputError):
            return meta.sibling(standard_name)
        raise


def _antenna_span(segment: _Segment, read: Callable[[int, int], Samples]) -> tuple[int, int]:
    """The start and stop of a segment's samples, without those at either end that hold the noise source."""

    def cells_to_drop(starts: range) -> int:
        """The run of cells that look like the noise source, and one more for the cell in which it switches."""
        cells = (read(start, NOISE_CELL_SAMPLES) for start in starts)
        noisy = sum(1 for _ in itertools.takewhile(looks_like_noise_source, cells))
        return noisy + 1 if noisy else 0

    last_start = segment.samples - NOISE_CELL_SAMPLES
    tail_cells = cells_to_drop(range(0, min(segment.noise_tail_samples, last_start + 1), NOISE_CELL_SAMPLES))
    if segment.may_start_in_noise:
        max_tail_samples = round(NOISE_TAIL_S * segment.tuning.sample_rate_hz)
        starts = range(0, min(max_tail_samples, last_start + 1), NOISE_CELL_SAMPLES)
        tail_cells = cells_to_drop(starts)
        if tail_cells > len(starts):
            tail_cells = 0  # An in-phase signal that never stops is a source at 0°.
    backward_starts = range(last_start, max(last_start - segment.noise_lead_samples, -1), -NOISE_CELL_SAMPLES)
    lead_cells = cells_to_drop(backward_starts)
    first = min(tail_cells * NOISE_CELL_SAMPLES, segment.samples)
    return first, max(segment.samples - lead_cells * NOISE_CELL_SAMPLES, first)


def _segments(stream: _Stream, lengths: list[int], frequency_hz: float, rate_hz: float) -> Iterator[_Segment]:
    """A capture that gives no frequency keeps the one before it, and the first falls back on `frequency_hz`."""
    aligned = _alignments(stream)
    full_scale = stream.overall.full_scale or stream.format.full_scale
    missing_so_far = 0
    noise_end_sample = 0
    for index, (capture, samples) in enumerate(zip(stream.captures, lengths, strict=False)):
        if capture.frequency_hz is not None and capture.frequency_hz >= MIN_FREQUENCY_HZ:
            frequency_hz = capture.frequency_hz
        missing_samples = None
        if capture.global_index is not None:
            missing_samples = capture.global_index - capture.sample_start - missing_so_far
            missing_so_far += missing_samples
        tuning = Tuning(frequency_hz, rate_hz, _gains_db(capture), aligned[index], full_scale)
        timestamp = parse_datetime(capture.datetime, stream.label) if capture.datetime else None
        if capture.noise_source:
            noise_end_sample = stream.starts[index] + samples + round(NOISE_TAIL_S * rate_hz)
        noise_follows = index + 1 < len(stream.captures) and stream.captures[index + 1].noise_source
        if samples:
            yield _Segment(
                capture_index=index,
                samples=samples,
                capture=capture,
                tuning=tuning,
                missing_samples=missing_samples,
                timestamp=timestamp,
                noise_tail_samples=max(noise_end_sample - stream.starts[index], 0),
                noise_lead_samples=round(NOISE_LEAD_S * rate_hz) if noise_follows else 0,
                may_start_in_noise=index == 0 and bool(stream.overall.kraken_format),
            )


def _gains_db(capture: Capture) -> tuple[float, ...] | None:
    gain_db = capture.gain_db if capture.kraken_gain_db is None else capture.kraken_gain_db
    return None if gain_db is None else tuple(np.atleast_1d(gain_db).tolist())


def _alignments(stream: _Stream) -> list[bool | None]:
    """For each capture, whether the receiver had phase-aligned the channels, or None if that is unknown.

    The Kraken suite's scanner retunes without calibrating, which shows in its `full` recordings. There, a retune
    loses the alignment until the suite next calibrates.
    """
    if stream.overall.kraken_format != "full":
        is_aligned = True if stream.overall.kraken_format else stream.overall.aligned
        return [is_aligned] * len(stream.captures)
    aligned: list[bool | None] = [True]
    for before, capture in itertools.pairwise(stream.captures):
        is_calibrating = not capture.is_converged
        is_same_frequency = capture.frequency_hz in (None, before.frequency_hz)
        aligned.append(is_calibrating or (aligned[-1] and is_same_frequency))
    return aligned


def _advance_to_segment(timeline: Timeline, segment: _Segment) -> None:
    """Move the timeline to the segment's start, and account for any gap before it."""
    if not timeline.started:
        timeline.resume_at(segment.timestamp.time_ns if segment.timestamp else 0, "recording_gap", segment.tuning)
        return
    if segment.missing_samples or segment.capture.gap:
        timeline.skip(max(segment.missing_samples or 0, 0), "recording_gap")
    if segment.capture.reopened:
        timeline.mark_reopened()
    if segment.timestamp:
        time_ns, resolution_ns = segment.timestamp
        tolerance_ns = max(resolution_ns, MIN_TIME_RESOLUTION_NS) + 1e9 / segment.tuning.sample_rate_hz
        jitter_ns = 0 if segment.missing_samples is None else CLOCK_JITTER_NS
        if segment.capture.gap and time_ns < timeline.next_ns - tolerance_ns - CLOCK_JITTER_NS:
            timeline.step(time_ns - timeline.next_ns)  # The clock was set back while we recorded.
        elif abs(time_ns - timeline.next_ns) > tolerance_ns + jitter_ns:
            timeline.resume_at(time_ns, "recording_gap", segment.tuning)
