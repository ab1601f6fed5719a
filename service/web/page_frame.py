"""One frame of the live page, ready for JSON: the status, each band's latest bearing, the spectrum and the levels."""

import math
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Samples
from pdpdoa.config.schema import Config

from ..monitor import Monitor

#: How far back the page's chart of bearings reaches.
HISTORY_S = 120
#: About one for each pixel of the chart.
SPECTRUM_BINS = 512
#: The spectrum averages up to this many channels, and as many segments of each. More would cost time and show no more.
SPECTRUM_AVERAGES = 8
#: Stands in for a power of zero, which has no decibels.
POWER_FLOOR = 1e-20


def page_frame(monitor: Monitor) -> dict[str, Any]:
    config, status, power = monitor.config, monitor.status(), monitor.channel_power()
    block = monitor.processor.latest_block if monitor.processor else None
    return vars(status) | {
        "station": config.station,
        "fov_deg": config.array.fov_deg,
        "elevation_deg": config.array.elevation_deg,
        "positions_m": config.array.positions_m,
        "channels": config.array.rows,
        "max_sources": config.estimator.max_sources,
        "history_s": HISTORY_S,
        "bands": [{**_band(config, monitor, name), **band_status} for name, band_status in status.bands.items()],
        "spectrum_dbfs": _spectrum_dbfs(block.iq) if block else None,
        "level_dbfs": None if power is None else _rounded(10 * np.log10(power + POWER_FLOOR)),
    }


def _band(config: Config, monitor: Monitor, name: str) -> dict[str, Any]:
    settings, sent = config.bands.get(name), monitor.latest_bearings.get(name)
    band = monitor.processor.bands.get(name) if monitor.processor else None
    solution = band.reporter.latest_solution if band else None
    return {
        "name": name,
        "frequency_hz": settings.frequency_hz if settings else None,
        "bandwidth_hz": settings.bandwidth_hz if settings else None,
        "bearing": vars(sent.report) | {"heard_s": sent.sent_s, "latency_s": sent.latency_s} if sent else None,
        "residual_deg": _rounded(solution.residual_deg) if solution else None,
    }


def _rounded(values: Any) -> list[float | None]:
    return [round(value, 1) if math.isfinite(value) else None for value in np.asarray(values).tolist()]


def _spectrum_dbfs(iq: Samples) -> list[float | None]:
    """Bartlett's averaged periodogram with a Blackman taper, scaled so that a tone reads its power."""
    bins = min(SPECTRUM_BINS, iq.shape[1])
    channels = min(len(iq), SPECTRUM_AVERAGES)
    segment_count = min(iq.shape[1] // bins, SPECTRUM_AVERAGES)
    segments = iq[:channels, : segment_count * bins].reshape(channels, segment_count, bins)
    taper = np.blackman(bins + 2)[1:-1]
    power = np.mean(np.abs(np.fft.fft(segments * (taper / taper.sum()))) ** 2, axis=(0, 1))
    return _rounded(10 * np.log10(np.fft.fftshift(power) + POWER_FLOOR))
