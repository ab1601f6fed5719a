"""Streams SigMF from disk: one interleaved file, or a collection with a file for each channel.

The sigmf package is not used here: it maps whole files into memory, and reads only one recording
of an archive.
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
from .hints import Hints, ways_to_say
from .sigmf_meta import Capture, Metadata, Streams, parse_datetime, read_metadata
from .storage import MAX_READ_BYTES, StoredFile, reading

log = logging.getLogger(__name__)

#: Beside sample counts, wall-clock times that are off by less than this are jitter and not a gap.
CLOCK_JITTER_NS = 100_000_000
#: The noise source is looked for in cells of this many samples.
NOISE_CELL = 256
OFFSETS_LEFT_IN = (
    "spatial:phase_offset is left in, since a calibration of format version 1 holds it too; if the offsets have "
    "changed since that was made, calibrate again and start anew"
)


class _Stream:
    """One data file and its metadata."""

    def __init__(self, file: StoredFile, meta: Metadata) -> None:
        self.label, self.overall = file.label, meta.overall
        self.format = SampleFormat.named(
            self.overall.datatype, f"{file.label}: core:datatype", self.overall.kraken_scale
        )
        if self.overall.metadata_only:
            raise InputError(f"{file.label}: core:metadata_only: the recording comes without its samples")
        self.data = _data_of(file, self.overall.dataset)
        self._clipped = sorted((a.sample_start, a.sample_start + a.sample_count) for a in meta.annotations)
        self.frame_bytes = 2 * self.format.dtype.itemsize * self.overall.channels
        self.captures = sorted(meta.captures, key=lambda c: c.sample_start) or [Capture.model_validate({})]
        # Indices count from core:offset, though some writers leave them counting from 0.
        offset = self.overall.offset if self.captures[0].sample_start >= self.overall.offset else 0
        self.starts = [capture.sample_start - offset for capture in self.captures]
        headers = itertools.accumulate(capture.header_bytes for capture in self.captures)
        self.start_bytes = [start * self.frame_bytes + size for start, size in zip(self.starts, headers, strict=True)]
        for capture in self.captures:
            if np.size(capture.phase_offset_deg or 0.0) not in (1, self.overall.channels):
                raise InputError(f"{file.label}: spatial:phase_offset: should be one angle, or one for each channel")

    def read(self, file: IO[bytes], capture: int, start: int, count: int, raw_phases: bool) -> Samples:
        """Some samples of a capture, [channels, count]."""
        file.seek(self.start_bytes[capture] + start * self.frame_bytes)
        data = file.read(count * self.frame_bytes)
        if len(data) < count * self.frame_bytes:
            raise InputError(f"{self.data.label}: has become shorter while it was read")
        iq = self.format.decode(data).reshape(count, -1)
        if (offset_deg := self.captures[capture].phase_offset_deg) and not raw_phases:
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
    index: int
    samples: int
    capture: Capture
    tuning: Tuning
    #: The samples missing before it, by core:global_index, if that is given.
    missing: int | None
    #: Its time and how finely that is given, in nanoseconds.
    time_ns: tuple[int, int] | None
    #: How far the Kraken suite's noise source may reach into its start, and into its end.
    noise_tail_samples: int
    noise_lead_samples: int
    #: True if the noise source's flag may have fallen before the recording began.
    may_start_in_noise: bool


class SigmfRecording:
    def __init__(self, listed: Streams, label: str, hints: Hints) -> None:
        """The hints stand in where the metadata gives no frequency or rate."""
        self.label = label
        streams = [_Stream(file, _with_channels(read_metadata(file), hints.file_channels)) for file in listed.files]
        if all(stream.overall.channel_index is not None for stream in streams):
            streams.sort(key=lambda stream: stream.overall.channel_index or 0)
        self._streams, first = streams, streams[0]
        self.channels = sum(stream.overall.channels for stream in streams)
        common = min(len(stream.captures) for stream in streams)
        for stream in streams[1:]:
            if _timing(stream, common) != _timing(first, common):
                raise InputError(
                    f"{stream.label}: its rate, frequency or captures differ from those of {first.label}, "
                    "so the two are not channels of one coherent recording"
                )
        rate_hz = first.overall.sample_rate_hz or hints.sample_rate_hz
        has_frequency = (first.captures[0].frequency_hz or 0) >= 1 or hints.frequency_hz
        if not (rate_hz and has_frequency):
            lacks = {"core:sample_rate": "sample_rate_hz=2.4e6"} if not rate_hz else {}
            lacks |= {} if has_frequency else {"core:frequency": "frequency_hz=433.92e6"}
            raise InputError(f"{first.label}: {' and '.join(lacks)}: is missing; {ways_to_say(*lacks.values())}")
        lengths = [min(each) for each in zip(*(stream.lengths() for stream in streams), strict=False)]
        self._segments = list(_segments(first, lengths, hints.frequency_hz or 0.0, rate_hz))
        self.samples = sum(segment.samples for segment in self._segments)
        self.tunings = {segment.tuning for segment in self._segments}
        if not self.samples:
            raise InputError(f"{first.data.label}: holds no samples")
        self.start_ns: int | None = (self._segments[0].time_ns or (0, 0))[0]
        self.keys = first.overall.others | dict(listed.keys)
        self.capture_keys = [(first.starts[own.index] / rate_hz, own.capture.others) for own in self._segments]

    def blocks(self, block_samples: int, injected: bool = False, raw_phases: bool = False) -> Iterator[Block]:
        """`injected` asks for the noise-source captures in place of the antennas', if there are any."""
        injected = injected and any(segment.capture.is_injected for segment in self._segments)
        block_samples = min(block_samples, MAX_READ_BYTES // (16 * self.channels))
        if raw_phases and any(capture.phase_offset_deg for stream in self._streams for capture in stream.captures):
            log.warning("%s: %s", self.label, OFFSETS_LEFT_IN)
        timeline = Timeline()
        with reading(self.label), contextlib.ExitStack() as stack:
            files = [stack.enter_context(stream.data.open()) for stream in self._streams]
            for segment in self._segments:
                _catch_up(timeline, segment)
                read, capture = functools.partial(self._read, files, segment, raw_phases), segment.capture
                if capture.is_injected != injected or not (injected or capture.is_converged):
                    timeline.skip(segment.samples, "not_ready")
                    continue
                first, stop = (0, segment.samples) if injected else _without_noise_source(segment, read)
                if first:
                    timeline.skip(first, "not_ready")
                for start in range(first, stop, block_samples):
                    block = timeline.stamp(read(start, min(block_samples, stop - start)), segment.tuning)
                    at = capture.sample_start + start
                    block.clipped = self._streams[0].is_clipped(at, at + block.samples)
                    block.file_s = (self._streams[0].starts[segment.index] + start) / segment.tuning.sample_rate_hz
                    yield block
                if stop < segment.samples:
                    timeline.skip(segment.samples - stop, "not_ready")

    def _read(self, files: list[IO[bytes]], segment: _Segment, raw_phases: bool, start: int, count: int) -> Samples:
        iq, row = np.empty((self.channels, count), np.complex64), 0
        for stream, file in zip(self._streams, files, strict=True):
            iq[row : row + stream.overall.channels] = stream.read(file, segment.index, start, count, raw_phases)
            row += stream.overall.channels
        return iq


def _with_channels(meta: Metadata, channels: int | None) -> Metadata:
    """A program that wraps a raw file takes it for one channel, however many are interleaved."""
    if not channels or meta.overall.channels > 1:
        return meta
    return meta.model_copy(update={"overall": meta.overall.model_copy(update={"channels": channels})})


def _data_of(meta: StoredFile, dataset: str | None) -> StoredFile:
    """sigmf-python archives a raw file under the usual name, and leaves its old one in core:dataset."""
    usual = meta.name[: -len("meta")] + "data"
    try:
        return meta.sibling(PurePosixPath(dataset).name if dataset else usual)
    except InputError:
        with contextlib.suppress(InputError):
            return meta.sibling(usual)
        raise


def _without_noise_source(segment: _Segment, read: Callable[[int, int], Samples]) -> tuple[int, int]:
    """The start and stop of a capture's samples from the antennas. The cell in which the noise switches goes too."""

    def noise_cells(starts: range) -> int:
        cells = (read(start, NOISE_CELL) for start in starts)
        found = sum(1 for _ in itertools.takewhile(looks_like_noise_source, cells))
        return found + bool(found)

    last = segment.samples - NOISE_CELL
    tail = noise_cells(range(0, min(segment.noise_tail_samples, last + 1), NOISE_CELL))
    if segment.may_start_in_noise:
        starts = range(0, min(round(NOISE_TAIL_S * segment.tuning.sample_rate_hz), last + 1), NOISE_CELL)
        tail = found if (found := noise_cells(starts)) <= len(starts) else 0  # What stays on is a source at 0°.
    lead = noise_cells(range(last, max(last - segment.noise_lead_samples, -1), -NOISE_CELL))
    first = min(tail * NOISE_CELL, segment.samples)
    return first, max(segment.samples - lead * NOISE_CELL, first)


def _timing(stream: _Stream, captures: int) -> object:
    """What all channels must share. After a crash, some may list more captures than others."""
    frequencies_hz = [capture.frequency_hz for capture in stream.captures[:captures]]
    return stream.overall.sample_rate_hz, stream.starts[:captures], frequencies_hz


def _segments(stream: _Stream, lengths: list[int], frequency_hz: float, rate_hz: float) -> Iterator[_Segment]:
    overall, missing_so_far, noise_end = stream.overall, 0, 0
    aligned = _alignments(stream)
    for index, (capture, samples) in enumerate(zip(stream.captures, lengths, strict=False)):
        if capture.frequency_hz is not None and capture.frequency_hz >= 1:
            frequency_hz = capture.frequency_hz
        missing = None
        if capture.global_index is not None:
            missing = capture.global_index - capture.sample_start - missing_so_far
            missing_so_far += missing
        gain_db = capture.gain_db if capture.kraken_gain_db is None else capture.kraken_gain_db
        gains = None if gain_db is None else tuple(np.atleast_1d(gain_db).tolist())
        tuning = Tuning(frequency_hz, rate_hz, gains, aligned[index], overall.full_scale or stream.format.full_scale)
        time_ns = parse_datetime(capture.datetime, stream.label) if capture.datetime else None
        if capture.noise_source:
            noise_end = stream.starts[index] + samples + round(NOISE_TAIL_S * rate_hz)
        noise_follows = any(after.noise_source for after in stream.captures[index + 1 : index + 2])
        reaches = max(noise_end - stream.starts[index], 0), round(NOISE_LEAD_S * rate_hz) * noise_follows
        if samples:
            yield _Segment(
                index, samples, capture, tuning, missing, time_ns, *reaches, bool(overall.kraken_format and not index)
            )


def _alignments(stream: _Stream) -> list[bool | None]:
    """For each capture. The suite's scanner retunes without calibrating, which shows in its `full` recordings."""
    if stream.overall.kraken_format != "full":
        return [True if stream.overall.kraken_format else stream.overall.aligned] * len(stream.captures)
    aligned: list[bool | None] = [True]
    for before, capture in itertools.pairwise(stream.captures):
        stays = capture.frequency_hz in (None, before.frequency_hz)
        aligned.append(not capture.is_converged or (aligned[-1] and stays))
    return aligned


def _catch_up(timeline: Timeline, segment: _Segment) -> None:
    """Move the timeline to the segment's start."""
    if not timeline.started:
        timeline.resume_at(segment.time_ns[0] if segment.time_ns else 0, "recording_gap", segment.tuning)
        return
    if segment.missing or segment.capture.gap:
        timeline.skip(max(segment.missing or 0, 0), "recording_gap")
    if segment.capture.reopened:
        timeline.mark_reopened()
    if segment.time_ns:
        time_ns, precision_ns = segment.time_ns
        slack_ns = max(precision_ns, 1000) + 1e9 / segment.tuning.sample_rate_hz
        if segment.capture.gap and time_ns < timeline.next_ns - slack_ns - CLOCK_JITTER_NS:
            timeline.step(time_ns - timeline.next_ns)  # The clock was set back while we recorded.
        elif abs(time_ns - timeline.next_ns) > slack_ns + (0 if segment.missing is None else CLOCK_JITTER_NS):
            timeline.resume_at(time_ns, "recording_gap", segment.tuning)
