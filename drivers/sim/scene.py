"""A simulated array: plane waves and their echoes in white noise, through imperfect antennas and channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pdpdoa.common.array_types import Floats, Samples
from pdpdoa.common.errors import InputError
from pdpdoa.common.simd.lanes import LANES
from pdpdoa.dsp.bands.delays import DelayFilter
from pdpdoa.estimation.arrays.layout import SPEED_OF_LIGHT_M_S, as_xyz, distances

from ..settings import Emitter, SimSettings
from .kernel import COLUMNS, render

#: Of the tones that modulate an FM emitter.
HIGHEST_AUDIO_HZ = 2500


class Scene:
    """The samples of a simulated scene, as fast as they can be made."""

    def __init__(self, settings: SimSettings, positions_m: Sequence[Any]) -> None:
        """`positions_m` has one entry for each channel."""
        channels, rate = len(positions_m), settings.sample_rate_hz

        def per_channel(key: str) -> Floats:
            values = getattr(settings, key)
            if values is not None and len(values) != channels:
                raise InputError(f"source.{key}: has {len(values)} values for {channels} channels")
            return np.array(values or [0.0] * channels)

        emitters = settings.emitter or []
        self._noise = 10 ** (settings.noise_dbfs / 20)
        paths = [(index, *path) for index, emitter in enumerate(emitters) for path in _paths(emitter)]
        self._emitters = np.array([_describe(path, self._noise, rate) for _, path, _ in paths]).reshape(-1, COLUMNS)
        stated_m = as_xyz(positions_m)
        true_m = stated_m - stated_m.mean(axis=0) + as_xyz(per_channel("position_error_m"))
        turns = [_turns(path, phase_deg, true_m, settings.frequency_hz) for _, path, phase_deg in paths]
        self._turns = np.array(turns, np.float32).reshape(-1, channels, 3)
        self._coupling = _coupling(true_m * settings.frequency_hz / SPEED_OF_LIGHT_M_S, settings.coupling_db)
        gains = 10 ** (per_channel("gain_error_db") / 20) * np.exp(1j * np.radians(per_channel("phase_error_deg")))
        self._gains = gains.astype(np.complex64)
        keys = np.random.SeedSequence(settings.seed).generate_state(channels + len(emitters), np.uint64)
        self._keys = keys[[*range(channels), *(channels + index for index, _, _ in paths)]]
        self._delay = DelayFilter(-per_channel("delay_error_samples"))
        self._next = 0

    def skip(self, samples: int) -> None:
        self._next += samples

    def take(self, samples: int) -> Samples:
        """The next samples. With delay errors, the first calls return fewer while a filter fills."""
        start = self._next - self._next % LANES
        self._next += samples
        tiles = np.empty((self._gains.size, -(-(self._next - start) // LANES) * LANES), np.complex64)
        render(start, self._keys, self._noise, self._emitters, self._turns, self._coupling, self._gains, tiles)
        return self._delay(np.ascontiguousarray(tiles[:, self._next - samples - start : self._next - start]))


def _paths(emitter: Emitter) -> list[tuple[Emitter, float]]:
    """The emitter and each of its echoes, with the phase of each at the array's middle. Echoes stay put."""
    paths = [(emitter, 0.0)]
    for echo in emitter.echo:
        own = {
            "angle_deg": echo.angle_deg,
            "elevation_deg": echo.elevation_deg,
            "snr_db": emitter.snr_db + echo.gain_db,
        }
        paths.append((emitter.model_copy(update=own | {"sweep_to_deg": None, "injected": False}), echo.phase_deg))
    return paths


def _turns(emitter: Emitter, phase_deg: float, xyz_m: Floats, frequency_hz: float) -> Floats:
    """One emitter's part of the kernel's `turns`."""
    per_m = (frequency_hz + emitter.offset_hz) / SPEED_OF_LIGHT_M_S
    level, up = np.cos(np.radians(emitter.elevation_deg)), np.sin(np.radians(emitter.elevation_deg))
    return np.asarray(xyz_m * per_m * np.array([level, level, up]) + np.array([0, 0, phase_deg / 360]))


def _coupling(xyz: Floats, level_db: float | None) -> Samples:
    """What each antenna picks up from each other: the nearest two at this level, falling and lagging with distance."""
    if level_db is None:
        return np.empty((0, 0), np.complex64)
    # A channel that the array leaves out has no antenna of its own.
    apart = distances(xyz) * ~np.tril(distances(xyz) == 0, -1).any(axis=1)
    strength = np.divide(apart[apart > 0].min(), apart, out=np.zeros_like(apart), where=apart > 0)
    return np.asarray(10 ** (level_db / 20) * strength * np.exp(-2j * np.pi * apart), np.complex64)


def _describe(emitter: Emitter, noise: float, rate: float) -> list[float]:
    """One row of the kernel's `emitters`."""
    far_deg = emitter.angle_deg if emitter.sweep_to_deg is None else emitter.sweep_to_deg
    width = (emitter.bandwidth_hz or 0.0) / rate
    audio = min(width / 8, HIGHEST_AUDIO_HZ / rate)
    return [
        noise * 10 ** (emitter.snr_db / 20),
        emitter.waveform == "noise",
        emitter.offset_hz / rate,
        (far_deg + emitter.angle_deg) / 720,
        (far_deg - emitter.angle_deg) / 720,
        1 / (emitter.sweep_period_s * rate),
        emitter.start_s * rate,
        (emitter.burst_s or np.inf) * rate,
        (emitter.period_s or np.inf) * rate,
        emitter.injected,
        audio,
        width / 2 - audio,
    ]
