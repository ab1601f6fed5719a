"""Gathers calibration references from recordings or from the live source."""

import contextlib
import dataclasses
import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pdpdoa.calibration import LIVE
from pdpdoa.calibration.fit import Fit
from pdpdoa.calibration.reference import Reference, measure
from pdpdoa.calibration.reopening import try_reopening
from pdpdoa.calibration.schedule import Segment, cut_segments
from pdpdoa.common.array_types import Samples
from pdpdoa.common.errors import InputError, prefix_errors
from pdpdoa.config.schema import BandSettings, Config
from pdpdoa.drivers.recordings.recording import Recording
from pdpdoa.drivers.source import Block, Tuning
from pdpdoa.dsp import DEFAULT_FALSE_ALARM
from pdpdoa.dsp.squelch import holds_signal
from pdpdoa.dsp.window import Window
from pdpdoa.estimation.arrays.layout import is_line
from pdpdoa.location.pose.poses import Poses
from pdpdoa.location.pose.recorded import RecordedPoses
from pdpdoa.location.pose.steady import SteadyHeading
from pdpdoa.processing.front_end import FrontEnd

from .capture import Capture
from .sources import open_checked_recording

log = logging.getLogger(__name__)

#: The most samples, over all channels, that one reference uses. More would not improve its phases.
MAX_VALUES = 1 << 24
#: Recordings are read in blocks of this length.
BLOCK_SAMPLES = 1 << 16
#: Of a schedule's rows, this share may be unusable, as when someone walks through the path.
MAX_REFUSED_SHARE = 0.1
KEEPS_PHASES = "the receiver kept its phases each time that it was reopened, so the calibration holds across restarts"
NEEDS_PILOT = (
    "the receiver's phases change when it is reopened, so the daemon needs a pilot; without one, its bearings are "
    "flagged uncalibrated"
)


def from_recording(
    config: Config, path: Path, angle_deg: float | None, band: str | None, is_compass: bool = False, **hints: Any
) -> Reference:
    """`hints` describe the recording, as for `open_checked_recording`."""
    band_settings = _band_named(config, band)
    recording = _open(config, path, hints)
    blocks = recording.blocks(BLOCK_SAMPLES, injected=angle_deg is None)
    blocks = _conditioned(config, blocks, config.for_recordings().remove_dc)
    poses = RecordedPoses(recording, config.location) if is_compass else None
    return _measure(config, blocks, str(path), angle_deg, band_settings, poses)


def from_schedule(
    config: Config, path: Path, segments: Sequence[Segment], band: str | None, **hints: Any
) -> list[Reference]:
    """A reference for each segment of a recording. Of many, a few that cannot be trusted are left out."""
    band_settings = _band_named(config, band)
    recording = _open(config, path, hints)
    blocks = _conditioned(config, recording.blocks(BLOCK_SAMPLES), config.for_recordings().remove_dc)
    poses = RecordedPoses(recording, config.location) if any(segment.is_compass for segment in segments) else None
    references: dict[Segment, Reference] = {}
    refusals: list[InputError] = []
    for segment, parts in cut_segments(blocks, recording.start_ns, segments, MAX_VALUES):
        try:
            references[segment] = _measure(config, iter(parts), segment.label, segment.angle_deg, band_settings, poses)
        except InputError as error:
            refusals.append(error)
            if len(refusals) > len(segments) * MAX_REFUSED_SHARE:
                message = str(refusals[0])
                if len(refusals) > 1:
                    message += f" ({len(refusals)} of the {len(segments)} rows have been refused)"
                raise InputError(message) from None
    for refusal in refusals:
        log.warning("left out: %s", refusal)
    return [references[segment] for segment in segments if segment in references]


def _open(config: Config, path: Path, hints: dict[str, Any]) -> Recording:
    # The bands need not lie in a reference's stream, unless it is measured in one.
    return open_checked_recording(config.model_copy(update={"band": []}), path, **hints)


class LiveReferences:
    """Holds the receiver open from the first reference to the last, since opening it may change its phases."""

    def __init__(self, config: Config, seconds: float, band: str | None) -> None:
        self._config = config
        self._seconds = seconds
        self._band = _band_named(config, band)
        self._capture: Capture | None = None
        self._latest: Reference | None = None
        self._restarts = 0
        if config.source.kind != "sigmf":  # A recording is played from its start for each reference.
            self._capture = Capture(config)
            self._capture.pause()

    def close(self) -> None:
        capture, self._capture = self._capture, None
        if capture:
            capture.close()

    def measure(self, angle_deg: float | None, is_compass: bool = False) -> Reference:
        """Measure a reference in samples that are taken after this call."""
        if self._capture is None:
            return self._measure_anew(angle_deg, is_compass)
        reference = self._listen(self._capture, angle_deg, is_compass)
        keeps_phases = self._config.calibration.survives_reopen
        if keeps_phases is None:
            keeps_phases = reference.tuning.aligned
        if self._latest and self._capture.restarts != self._restarts and not keeps_phases:
            raise OSError("the receiver restarted between two references, which may have changed its phases; try again")
        self._latest = reference
        self._restarts = self._capture.restarts
        return reference

    @property
    def needs_reopening_test(self) -> bool:
        return self._config.source.kind == "soapy" and self._config.calibration.survives_reopen is None

    def test_reopening(self, result: Fit) -> Fit:
        """Add to the fit whether the receiver keeps its phases. The last reference must still be on the air."""
        self.close()
        latest = self._latest
        assert latest
        try:
            calibration = try_reopening(result.calibration, latest, lambda: self._measure_anew(latest.angle_deg))
        except (InputError, OSError) as error:
            note = f"whether the receiver keeps its phases when it is reopened is not known: {error}"
            return Fit(result.calibration, [*result.notes, note])
        return Fit(calibration, [*result.notes, KEEPS_PHASES if calibration.survives_reopen else NEEDS_PILOT])

    def _measure_anew(self, angle_deg: float | None, is_compass: bool = False) -> Reference:
        with contextlib.closing(Capture(self._config)) as capture:
            return self._listen(capture, angle_deg, is_compass)

    def _listen(self, capture: Capture, angle_deg: float | None, is_compass: bool) -> Reference:
        config = self._config
        blocks = _conditioned(config, capture.blocks(self._seconds), config.source.remove_dc)
        poses = capture.poses if is_compass else None
        return _measure(config, blocks, LIVE, angle_deg, self._band, poses, capture.pause)


def _band_named(config: Config, name: str | None) -> BandSettings | None:
    if name is not None and config.bands.get(name) is None:
        raise InputError(f"--band: no [[band]] is named {name!r}")
    return None if name is None else config.bands[name]


def _conditioned(config: Config, blocks: Iterator[Block], remove_dc: bool) -> Iterator[Block]:
    front_end = FrontEnd(config.array.rows, remove_dc)
    for block in blocks:
        conditioned = front_end(block)
        yield dataclasses.replace(block, iq=conditioned.iq, clipped="clipped" in conditioned.flags)


def _gather(blocks: Iterator[Block], label: str, band: BandSettings | None) -> tuple[Samples, Tuning]:
    """The samples of one tuning, without the silence before and after the signal."""
    tuning = None
    clipped = False
    pieces: deque[Samples] = deque()
    values = 0
    for block in blocks:
        if tuning and (block.tuning != tuning or block.reopened):
            log.warning("%s: only the part before the receiver was retuned or reopened is used", label)
            break
        pieces.append(block.iq)
        tuning = block.tuning
        clipped = clipped or block.clipped
        values += block.iq.size
        if values > MAX_VALUES and len(pieces) > 1:
            if _holds_signal(pieces[0]):
                break
            values -= pieces.popleft().size  # The transmitter may have been keyed late.
    if tuning is None:
        raise InputError(f"{label}: holds no samples from the antennas")
    if clipped:
        log.warning("%s: the reference clips, which distorts the gains; make it weaker", label)
    # A signal in one band may be too weak to detect in the whole stream.
    kept = list(pieces) if band else _trim_silence(list(pieces))
    return np.concatenate(kept, axis=1), tuning


def _trim_silence(pieces: list[Samples]) -> list[Samples]:
    """The pieces from the first that holds a signal to the last, or all of them if none does."""
    detected = [index for index, piece in enumerate(pieces) if _holds_signal(piece)]
    return pieces[detected[0] : detected[-1] + 1] if detected else pieces


def _measure(
    config: Config,
    blocks: Iterator[Block],
    label: str,
    angle_deg: float | None,
    band: BandSettings | None,
    poses: Poses | None,
    when_gathered: Callable[[], None] = lambda: None,
) -> Reference:
    """With `poses`, the angle is a compass bearing."""
    heading = SteadyHeading(poses) if poses else None
    try:
        iq, tuning = _gather(heading.watch(blocks) if heading else blocks, label, band)
    finally:
        when_gathered()
    if heading and angle_deg is not None:
        with prefix_errors(label):
            angle_deg = heading.angle_deg(angle_deg)
        if is_line(config.array.positions_m) and abs(angle_deg) > 90:
            raise InputError(
                f"{label}: that compass bearing is {angle_deg:.0f}° from the array's forward, and a line cannot tell "
                "front from back; check the heading, or put the source in front"
            )
    config.array.at(tuning.frequency_hz)  # This refuses an array that does not suit the frequency.
    if band and (problem := band.outside(tuning.frequency_hz, tuning.sample_rate_hz)):
        raise InputError(f"{label}: {problem}")
    band_hz = (band.frequency_hz, band.bandwidth_hz) if band else None
    return measure(label, angle_deg, iq, tuning, config.array.positions_m, band_hz)


def _holds_signal(iq: Samples) -> bool:
    return holds_signal(Window.of(iq), iq.shape[1], DEFAULT_FALSE_ALARM)
