"""One frame of the live page, ready for JSON."""

import math
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Samples
from pdpdoa.config.schema import Config

from ..monitor import Monitor

HISTORY_S = 120
SPECTRUM_BINS = 512


def page_frame(config: Config, monitor: Monitor) -> dict[str, Any]:
    status, power = monitor.status(), monitor.channel_power()
    latest = monitor.pipeline and monitor.pipeline.latest
    return vars(status) | {
        "station": config.station,
        "fov_deg": config.array.fov_deg,
        "elevation_deg": config.array.elevation_deg,
        "positions_m": config.array.positions_m,
        "channels": config.array.rows,
        "max_sources": config.estimator.max_sources,
        "history_s": HISTORY_S,
        "bands": [{**_band(config, monitor, name), **status.bands[name]} for name in config.band_names],
        "spectrum_dbfs": _spectrum_dbfs(latest.iq) if latest else None,
        "level_dbfs": None if power is None else _rounded(10 * np.log10(power + 1e-20), 1),
    }


def _band(config: Config, monitor: Monitor, name: str) -> dict[str, Any]:
    settings, heard = config.bands.get(name), monitor.latest_bearings.get(name)
    band = monitor.pipeline and monitor.pipeline.running.get(name)
    solution = band.reporter.solution if band else None
    return {
        "name": name,
        "frequency_hz": settings and settings.frequency_hz,
        "bandwidth_hz": settings and settings.bandwidth_hz,
        "bearing": heard and vars(heard.report) | {"heard_s": heard.heard_s, "latency_s": heard.latency_s},
        "residual_deg": _rounded(solution.residual_deg, 1) if solution else None,
    }


def _rounded(values: Any, digits: int) -> list[float | None]:
    return [round(value, digits) if math.isfinite(value) else None for value in np.asarray(values).tolist()]


def _spectrum_dbfs(iq: Samples) -> list[float | None]:
    """The mean over channels, scaled so that a tone reads its own power."""
    bins = min(SPECTRUM_BINS, iq.shape[1])
    segments = iq[:8, : min(iq.shape[1] // bins, 8) * bins].reshape(min(len(iq), 8), -1, bins)
    taper = np.blackman(bins + 2)[1:-1]
    power = np.mean(np.abs(np.fft.fft(segments * (taper / taper.sum()))) ** 2, axis=(0, 1))
    return _rounded(10 * np.log10(np.fft.fftshift(power) + 1e-20), 1)
