"""Makes the source that the configuration names, loading a driver's kernels only if it is used."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pdpdoa.common.errors import InputError, blaming
from pdpdoa.config.schema import Config
from pdpdoa.drivers.recordings.hints import Hints
from pdpdoa.drivers.recordings.recording import Recording, open_recording
from pdpdoa.drivers.recordings.replay import ReplaySource
from pdpdoa.drivers.settings import Emitter, HeimdallSettings, SigmfSettings, SimSettings, SoapySettings
from pdpdoa.drivers.source import Source
from pdpdoa.location.pose.poses import Poses, make_live_poses
from pdpdoa.location.pose.recorded import RecordedPoses

from .recorded_array import array_difference

log = logging.getLogger(__name__)


def make_source(config: Config, raw_phases: bool = False) -> Source:
    """No device is touched until it is opened. `raw_phases` is as in `Recording.blocks`."""
    settings, array = config.source, config.array
    channels = max(array.rows) + 1
    if isinstance(settings, SimSettings):
        from pdpdoa.drivers.sim.source import SimSource

        by_channel = dict(zip(array.rows, array.positions_m, strict=True))
        positions_m = [by_channel.get(channel, array.positions_m[0]) for channel in range(channels)]
        if settings.emitter is None:
            settings = settings.model_copy(update={"emitter": _simple_scene(config, settings)})
        return SimSource(settings, positions_m)
    if isinstance(settings, SigmfSettings):
        if not settings.path:
            raise InputError('source.path: is missing; kind = "sigmf" needs the recording\'s path')
        return ReplaySource(open_for(config, settings.path), settings.block_samples, settings.loop, raw_phases)
    if isinstance(settings, SoapySettings):
        from pdpdoa.drivers.soapy.source import SoapySource

        return SoapySource(settings, channels)
    if isinstance(settings, HeimdallSettings):
        from pdpdoa.drivers.kraken.heimdall import HeimdallSource

        return HeimdallSource(settings, channels)
    from pdpdoa.drivers.kraken.suite import KrakenSuiteSource

    return KrakenSuiteSource(settings, channels)


def make_poses(config: Config, source: Source) -> Poses:
    """gpsd is not contacted until they are started. A recording's own pose goes before gpsd's."""
    settings = config.location
    if isinstance(source, ReplaySource):
        recorded = RecordedPoses(source.recording, settings)
        if recorded.is_stored or not settings.gpsd:
            return recorded
    return make_live_poses(settings)


def open_for(config: Config, paths: Path | Sequence[Path | str], **said: Any) -> Recording:
    """A recording that suits the array and the bands. `said` are the `Hints` that the command line gives."""
    source, names = config.source, {field.name for field in dataclasses.fields(Hints)}
    stated = source.model_dump(include=names, exclude_unset=True)
    if not isinstance(source, SigmfSettings):
        stated = {"usual": (stated.get("frequency_hz"), source.sample_rate_hz if stated else None)}
    said = {key: value for key, value in said.items() if value is not None}
    listed = [paths] if isinstance(paths, Path) else list(map(Path, paths))
    recording = open_recording(listed, max(config.array.rows) + 1, Hints(**stated | said))
    tunings = sorted({(tuning.frequency_hz, tuning.sample_rate_hz) for tuning in recording.tunings})
    with blaming(recording.label):
        config.check_stream(*tunings)
    highest_hz = tunings[-1][0]
    doubts = [array_difference(recording.keys, config.array, highest_hz), config.array.unit_error_at(highest_hz)]
    for key, own in zip(("frequency_hz", "sample_rate_hz"), zip(*tunings, strict=True), strict=True):
        if key in said and said[key] not in own:
            doubts.append(f"--{key.replace('_', '-')} is not used, since the recording gives its own: {own[0]:.9g}")
    for doubt in filter(None, doubts):
        log.warning("%s: %s", recording.label, doubt)
    return recording


def _simple_scene(config: Config, settings: SimSettings) -> list[Emitter]:
    """One source with a carrier in every band: steady at `angle_deg`, or without that key, sweeping the field."""
    low, high = config.array.fov_deg
    low, high = (low - 360, high - 360) if high > 360 else (low, high)
    start_deg, end_deg = low + (high - low) / 7, high - (high - low) / 7
    if settings.angle_deg is not None:
        start_deg = end_deg = settings.angle_deg
    elevation_deg = (
        sum(config.array.elevation_deg or ()) / 2 if settings.elevation_deg is None else settings.elevation_deg
    )
    widths_hz = {band.frequency_hz - settings.frequency_hz: band.bandwidth_hz for band in config.band}
    if config.scan and not widths_hz:  # The scan cannot hear a carrier at DC.
        widths_hz = {settings.sample_rate_hz / 8: 0.0}
    return [
        Emitter(
            angle_deg=start_deg,
            elevation_deg=elevation_deg,
            sweep_to_deg=end_deg,
            sweep_period_s=30,
            snr_db=settings.snr_db,
            offset_hz=offset_hz or (width_hz / 100 if settings.remove_dc else 0),
        )
        for offset_hz, width_hz in (widths_hz or {0.0: settings.sample_rate_hz}).items()
    ]
