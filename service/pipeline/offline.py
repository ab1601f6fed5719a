"""Runs a recording through the daemon's pipeline at full speed."""

from collections.abc import Callable

from pdpdoa.common.errors import InputError
from pdpdoa.drivers.recordings.recording import Recording
from pdpdoa.location.pose.recorded import RecordedPoses

from ..config.schema import Config
from .pipeline import Pipeline
from .reports import Sink
from .stored import Stored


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
    pipeline = Pipeline(config, sink, stored, whole_samples, RecordedPoses(recording, config.location))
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
