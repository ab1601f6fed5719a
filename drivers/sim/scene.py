"""A simulated array: plane waves and their multipath echoes in white noise, through imperfect antennas and channels.

The imperfections are errors of position, gain, phase and delay, and mutual coupling. This module turns the settings
into the tables of `kernel.render`, which states the signal model.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pdpdoa.common.array_types import Floats, Samples
from pdpdoa.common.errors import InputError
from pdpdoa.common.simd.lanes import LANES
from pdpdoa.dsp.bands.delays import DelayFilter
from pdpdoa.estimation.arrays.layout import SPEED_OF_LIGHT_M_S, as_xyz, distances

from ..settings import Emitter, SimSettings
from . import kernel

#: The highest tone that modulates an FM emitter.
MAX_AUDIO_HZ = 2500
#: In a narrow FM emitter, that tone is lowered to the bandwidth over this.
MIN_BANDWIDTH_PER_AUDIO = 8


class _Path(NamedTuple):
    """One plane wave: an emitter's direct path, or one of its echoes."""

    #: The emitter's index. Its paths share a noise seed, which makes them coherent.
    emitter_index: int
    #: The emitter's settings, with this path's direction and level.
    emitter: Emitter
    #: The phase at the array's centre.
    phase_deg: float


class Scene:
    """The samples of a simulated scene, as fast as they can be made."""

    def __init__(self, settings: SimSettings, positions_m: Sequence[Any]) -> None:
        """`positions_m` has one entry for each channel."""
        channels = len(positions_m)

        def per_channel(key: str) -> Floats:
            values = getattr(settings, key)
            if values is not None and len(values) != channels:
                raise InputError(f"source.{key}: has {len(values)} values for {channels} channels")
            return np.array(values or [0.0] * channels)

        emitters = settings.emitter or []
        paths = [path for index, emitter in enumerate(emitters) for path in _paths(index, emitter)]
        self._noise_rms = 10 ** (settings.noise_dbfs / 20)
        rows = [_emitter_row(path.emitter, self._noise_rms, settings.sample_rate_hz) for path in paths]
        self._emitters = np.array(rows).reshape(-1, kernel.COLUMNS)

        nominal_m = as_xyz(positions_m)
        true_m = nominal_m - nominal_m.mean(axis=0) + as_xyz(per_channel("position_error_m"))
        geometry = [_geometry_cycles(path, true_m, settings.frequency_hz) for path in paths]
        self._geometry = np.array(geometry, np.float32).reshape(-1, channels, 3)
        self._coupling = _coupling_matrix(true_m * settings.frequency_hz / SPEED_OF_LIGHT_M_S, settings.coupling_db)

        gains = 10 ** (per_channel("gain_error_db") / 20) * np.exp(1j * np.radians(per_channel("phase_error_deg")))
        self._gains = gains.astype(np.complex64)
        self._delay = DelayFilter(-per_channel("delay_error_samples"))

        keys = np.random.SeedSequence(settings.seed).generate_state(channels + len(emitters), np.uint64)
        path_key_indices = [channels + path.emitter_index for path in paths]
        self._keys = keys[[*range(channels), *path_key_indices]]
        self._next_sample = 0

    def skip(self, samples: int) -> None:
        self._next_sample += samples

    def take(self, samples: int) -> Samples:
        """The next samples. With delay errors, the first calls return fewer while a filter fills."""
        # The kernel renders whole tiles of LANES samples, from which the wanted ones are cut.
        offset = self._next_sample % LANES
        first = self._next_sample - offset
        self._next_sample += samples
        tile_count = (offset + samples + LANES - 1) // LANES
        tiles = np.empty((self._gains.size, tile_count * LANES), np.complex64)
        kernel.render(
            first, self._keys, self._noise_rms, self._emitters, self._geometry, self._coupling, self._gains, tiles
        )
        return self._delay(np.ascontiguousarray(tiles[:, offset : offset + samples]))


def _paths(emitter_index: int, emitter: Emitter) -> list[_Path]:
    """The direct path and each echo. Echoes stand still, even if the emitter sweeps."""
    paths = [_Path(emitter_index, emitter, 0.0)]
    for echo in emitter.echo:
        changes = {
            "angle_deg": echo.angle_deg,
            "elevation_deg": echo.elevation_deg,
            "snr_db": emitter.snr_db + echo.gain_db,
            "sweep_to_deg": None,
            "injected": False,
        }
        paths.append(_Path(emitter_index, emitter.model_copy(update=changes), echo.phase_deg))
    return paths


def _geometry_cycles(path: _Path, xyz_m: Floats, frequency_hz: float) -> Floats:
    """One path's part of the kernel's `geometry`: for each antenna, the factors of sin θ, cos θ and 1 in its phase."""
    cycles_per_m = (frequency_hz + path.emitter.offset_hz) / SPEED_OF_LIGHT_M_S
    elevation_rad = np.radians(path.emitter.elevation_deg)
    projection = np.array([np.cos(elevation_rad), np.cos(elevation_rad), np.sin(elevation_rad)])
    return np.asarray(xyz_m * cycles_per_m * projection + np.array([0, 0, path.phase_deg / 360]))


def _coupling_matrix(xyz_wavelengths: Floats, level_db: float | None) -> Samples:
    """Mutual coupling as a spherical wave, exp(−2πj·d) / d, scaled so that the nearest pair has `level_db`."""
    if level_db is None:
        return np.empty((0, 0), np.complex64)
    distance = distances(xyz_wavelengths)
    # A channel that the array leaves out repeats another's position, and must not radiate a second time.
    is_duplicate = np.tril(distance == 0, -1).any(axis=1)
    distance = np.where(is_duplicate, 0.0, distance)
    strength = np.divide(distance[distance > 0].min(), distance, out=np.zeros_like(distance), where=distance > 0)
    return np.asarray(10 ** (level_db / 20) * strength * np.exp(-2j * np.pi * distance), np.complex64)


def _emitter_row(emitter: Emitter, noise_rms: float, rate_hz: float) -> Floats:
    """One row of the kernel's `emitters`."""
    end_deg = emitter.angle_deg if emitter.sweep_to_deg is None else emitter.sweep_to_deg
    bandwidth = (emitter.bandwidth_hz or 0.0) / rate_hz
    audio = min(bandwidth / MIN_BANDWIDTH_PER_AUDIO, MAX_AUDIO_HZ / rate_hz)
    row = np.empty(kernel.COLUMNS)
    row[kernel.AMPLITUDE] = noise_rms * 10 ** (emitter.snr_db / 20)
    row[kernel.IS_NOISE] = emitter.waveform == "noise"
    row[kernel.OFFSET] = emitter.offset_hz / rate_hz
    row[kernel.SWEEP_CENTRE] = (end_deg + emitter.angle_deg) / 2 / 360
    row[kernel.SWEEP_AMPLITUDE] = (end_deg - emitter.angle_deg) / 2 / 360
    row[kernel.SWEEP_RATE] = 1 / (emitter.sweep_period_s * rate_hz)
    row[kernel.START] = emitter.start_s * rate_hz
    row[kernel.BURST] = (emitter.burst_s or np.inf) * rate_hz
    row[kernel.PERIOD] = (emitter.period_s or np.inf) * rate_hz
    row[kernel.IS_INJECTED] = emitter.injected
    row[kernel.AUDIO] = audio
    row[kernel.DEVIATION] = bandwidth / 2 - audio  # Carson's rule.
    return row
