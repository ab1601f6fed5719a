"""Runs a recording through the daemon's pipeline at full speed."""

import math
from collections.abc import Callable

from pdpdoa.common.errors import InputError
from pdpdoa.config.schema import Config
from pdpdoa.config.stored import Stored
from pdpdoa.drivers.recordings.recording import Recording
from pdpdoa.dsp.bands.passband import FILL_TIME
from pdpdoa.location.pose.recorded import RecordedPoses

from .pipeline import Pipeline
from .reports import Sink


def run_recording(
    config: Config,
    recording: Recording,
    sink: Sink,
    whole: bool = False,
    snapshots: bool = False,
    advance: Callable[[int], None] = lambda samples: None,
) -> int:
    """Returns how many signals the scan left out."""
    source = config.for_recordings()
    publish = config.publish.model_copy(update={"snapshots": snapshots})
    stored, whole_samples = Stored.read(config), recording.samples if whole else None
    config = config.model_copy(update={"source": source, "publish": publish})
    poses = RecordedPoses(recording, config.location)
    pipeline = Pipeline(config, sink, stored, whole_samples, poses, _longest_segment_s(config, recording))
    ran: set[str] = set()
    for block in recording.blocks(source.block_samples, raw_phases=stored.calibration.needs_raw_phases):
        pipeline.process(block)
        ran.update(pipeline.running)
        advance(block.samples)
    pipeline.flush()
    if pipeline.tuning is None:
        raise InputError(f"{recording.label}: holds only noise-source or unsynchronised captures")
    for name, reason in pipeline.idle_bands.items():
        if name not in ran:
            raise InputError(f"{recording.label}: {reason}")
    return pipeline.signals_left_out


def _longest_segment_s(config: Config, recording: Recording) -> float:
    """The longest run of samples without a gap. Infinite as soon as one is ample for every band's filter."""
    if not config.band:
        return math.inf
    ample_s = 2 * FILL_TIME / min(band.bandwidth_hz for band in config.band)
    longest_s = segment_s = 0.0
    tuning = None
    for block in recording.blocks(config.source.block_samples):
        if block.gap or block.tuning != tuning:
            segment_s, tuning = 0.0, block.tuning
        segment_s += block.samples / block.tuning.sample_rate_hz
        longest_s = max(longest_s, segment_s)
        if longest_s > ample_s:
            return math.inf
    return longest_s
