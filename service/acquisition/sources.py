"""Makes the source that the configuration names, loading a driver's kernels only if it is used."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pdpdoa.common.errors import InputError, prefix_errors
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

#: The simulator's default sweep stays clear of each edge of the field of view by its width over this.
SWEEP_MARGIN_DIVISOR = 7
#: The default sweep takes this long, there and back.
SWEEP_PERIOD_S = 30
#: The scan cannot detect a carrier at DC, so its default carrier is offset by the sample rate over this.
SCAN_OFFSET_DIVISOR = 8
#: DC removal would cancel a default carrier at DC, so that is offset by its band's width over this.
DC_OFFSET_DIVISOR = 100


def make_source(config: Config, raw_phases: bool = False) -> Source:
    """No device is touched until it is opened. `raw_phases` is as in `Recording.blocks`."""
    settings, array = config.source, config.array
    channels = max(array.rows) + 1
    if isinstance(settings, SimSettings):
        from pdpdoa.drivers.sim.source import SimSource

        by_channel = dict(zip(array.rows, array.positions_m, strict=True))
        positions_m = [by_channel.get(channel, array.positions_m[0]) for channel in range(channels)]
        if settings.emitter is None:
            settings = settings.model_copy(update={"emitter": _default_emitters(config, settings)})
        return SimSource(settings, positions_m)
    if isinstance(settings, SigmfSettings):
        if not settings.path:
            raise InputError('source.path: is missing; kind = "sigmf" needs the recording\'s path')
        return ReplaySource(
            open_checked_recording(config, settings.path), settings.block_samples, settings.loop, raw_phases
        )
    if isinstance(settings, SoapySettings):
        from pdpdoa.drivers.soapy.source import SoapySource

        return SoapySource(settings, channels)
    if isinstance(settings, HeimdallSettings):
        from pdpdoa.drivers.kraken.heimdall import HeimdallSource

        return HeimdallSource(settings, channels)
    from pdpdoa.drivers.kraken.suite import KrakenSuiteSource

    return KrakenSuiteSource(settings, channels)


def make_poses(config: Config, source: Source) -> Poses:
    """gpsd is not contacted until they are started. A pose stored in a recording takes precedence over gpsd's."""
    settings = config.location
    if isinstance(source, ReplaySource):
        recorded = RecordedPoses(source.recording, settings)
        if recorded.is_stored or not settings.gpsd:
            return recorded
    return make_live_poses(settings)


def open_checked_recording(config: Config, paths: Path | Sequence[Path | str], **flags: Any) -> Recording:
    """Open a recording, and check that it suits the array and the bands. `flags` are the command line's `Hints`."""
    flags = {key: value for key, value in flags.items() if value is not None}
    hints = Hints(**_configured_hints(config) | flags)
    path_list = [paths] if isinstance(paths, Path) else list(map(Path, paths))
    recording = open_recording(path_list, max(config.array.rows) + 1, hints)
    tunings = sorted({(tuning.frequency_hz, tuning.sample_rate_hz) for tuning in recording.tunings})
    with prefix_errors(recording.label):
        config.check_stream(*tunings)

    frequencies_hz, rates_hz = zip(*tunings, strict=True)
    highest_hz = frequencies_hz[-1]
    warnings = [array_difference(recording.keys, config.array, highest_hz), config.array.unit_error_at(highest_hz)]
    for key, recorded in (("frequency_hz", frequencies_hz), ("sample_rate_hz", rates_hz)):
        if key in flags and flags[key] not in recorded:
            flag = "--" + key.replace("_", "-")
            warnings.append(f"{flag} is not used, since the recording gives its own: {recorded[0]:.9g}")
    for warning in filter(None, warnings):
        log.warning("%s: %s", recording.label, warning)
    return recording


def _configured_hints(config: Config) -> dict[str, Any]:
    """The `Hints` that [source] gives. A receiver's tuning is only a fallback for a recording's."""
    source = config.source
    names = {field.name for field in dataclasses.fields(Hints)}
    stated = source.model_dump(include=names, exclude_unset=True)
    if isinstance(source, SigmfSettings):
        return stated
    return {"configured_tuning": (stated.get("frequency_hz"), source.sample_rate_hz if stated else None)}


def _default_emitters(config: Config, settings: SimSettings) -> list[Emitter]:
    """One source with a carrier in every band: steady at `angle_deg`, or without that key, sweeping the field."""
    if settings.angle_deg is None:
        start_deg, end_deg = _default_sweep_deg(config)
    else:
        start_deg = end_deg = settings.angle_deg
    elevation_deg = settings.elevation_deg
    if elevation_deg is None:
        elevation_deg = sum(config.array.elevation_deg or ()) / 2  # The middle of the range that is searched.
    return [
        Emitter(
            angle_deg=start_deg,
            elevation_deg=elevation_deg,
            sweep_to_deg=end_deg,
            sweep_period_s=SWEEP_PERIOD_S,
            snr_db=settings.snr_db,
            offset_hz=offset_hz,
        )
        for offset_hz in _default_offsets_hz(config, settings)
    ]


def _default_sweep_deg(config: Config) -> tuple[float, float]:
    low_deg, high_deg = config.array.fov_deg
    if high_deg > 360:
        low_deg -= 360
        high_deg -= 360
    margin_deg = (high_deg - low_deg) / SWEEP_MARGIN_DIVISOR
    return low_deg + margin_deg, high_deg - margin_deg


def _default_offsets_hz(config: Config, settings: SimSettings) -> list[float]:
    """Each default carrier's offset from the tuned frequency."""
    width_by_offset_hz = {band.frequency_hz - settings.frequency_hz: band.bandwidth_hz for band in config.band}
    if not width_by_offset_hz:
        if config.scan:
            return [settings.sample_rate_hz / SCAN_OFFSET_DIVISOR]
        width_by_offset_hz = {0.0: settings.sample_rate_hz}
    return [
        width_hz / DC_OFFSET_DIVISOR if offset_hz == 0 and settings.remove_dc else offset_hz
        for offset_hz, width_hz in width_by_offset_hz.items()
    ]
