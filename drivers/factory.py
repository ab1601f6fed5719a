"""Makes the source that the configuration names, importing only that driver."""

from collections.abc import Sequence
from pathlib import Path

from ..estimation.errors import InputError
from .settings import HeimdallSettings, SigmfSettings, SimSettings, SoapySettings, SourceSettings
from .source import Source


def make_source(
    settings: SourceSettings, positions_m: Sequence[float], channels: Sequence[int], fov_deg: Sequence[float]
) -> Source:
    """A source with at least the array's `channels`. No device is touched until it is opened."""
    needed = max(channels) + 1
    if isinstance(settings, SimSettings):
        from .sim import SimSource

        by_channel = dict(zip(channels, positions_m, strict=True))
        return SimSource(settings, [by_channel.get(n, positions_m[0]) for n in range(needed)], fov_deg)
    if isinstance(settings, SigmfSettings):
        from .recording import open_recording
        from .replay import ReplaySource

        if settings.path is None:
            raise InputError('source.path: is missing; kind = "sigmf" needs the recording\'s path')
        recording = open_recording(Path(settings.path), needed, settings.frequency_hz, settings.sample_rate_hz)
        return ReplaySource(recording, settings.block_samples, settings.loop)
    if isinstance(settings, SoapySettings):
        from .soapy import SoapySource

        return SoapySource(settings, needed)
    if isinstance(settings, HeimdallSettings):
        from .heimdall import HeimdallSource

        return HeimdallSource(settings, needed)
    from .kraken_suite import KrakenSuiteSource

    return KrakenSuiteSource(settings, needed)
