"""Runs a recording through the daemon's pipeline at full speed."""

from collections.abc import Callable

from ..drivers.recording import Recording
from ..estimation import InputError
from .config import Config
from .pipeline import Pipeline
from .reporter import Sink


def run_recording(
    config: Config,
    recording: Recording,
    sink: Sink,
    whole: bool = False,
    snapshots: bool = False,
    advance: Callable[[int], None] = lambda samples: None,
) -> None:
    source = config.for_recordings()
    publish = config.publish.model_copy(update={"snapshots": snapshots})
    pipeline = Pipeline(config.model_copy(update={"source": source, "publish": publish}), sink, whole)
    ran: set[str] = set()
    for block in recording.blocks(source.block_samples):
        pipeline.process(block)
        ran.update(pipeline.bands)
        advance(block.samples)
    pipeline.flush()
    if pipeline.tuning is None:
        raise InputError(f"{recording.label}: holds only noise-source or unsynchronised captures")
    for name, reason in pipeline.idle_bands.items():
        if name not in ran:
            raise InputError(f"{recording.label}: {reason}")
