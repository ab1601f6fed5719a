"""Signals with known directions, made without any of the product's code."""

import numpy as np

C = 299_792_458.0
FREQUENCY_HZ = 1e9
HALF_WAVE_M = C / FREQUENCY_HZ / 2
R1 = [0, 5, 10.5, 16.5, 23, 30, 37.5, 45.5]
R2 = [0, 0.4, 2.4, 4, 9.2, 10.4, 13.6, 16.4]
ARRAYS = {
    f"{name}-{count}": np.array(r[:count]) * HALF_WAVE_M for name, r in (("r1", R1), ("r2", R2)) for count in (3, 5, 8)
}


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def tone(count, cycles_per_sample):
    return np.exp(2j * np.pi * cycles_per_sample * np.arange(count))


def steering(positions_m, angle_deg, frequency_hz=FREQUENCY_HZ):
    """[elements, angles]"""
    u = np.sin(np.radians(np.atleast_1d(angle_deg)))
    return np.exp(2j * np.pi * frequency_hz / C * np.outer(positions_m, u))


def snapshots(rng, positions_m, angle_deg, snr_db):
    """One snapshot from each angle, with a random phase."""
    clean = steering(positions_m, angle_deg) * np.exp(2j * np.pi * rng.random(len(angle_deg)))
    return (clean + noise(rng, *clean.shape) * 10 ** (-snr_db / 20)).astype(np.complex64)


def scene(rng, positions_m, angle_deg, count, snr_db=20, frequency_hz=FREQUENCY_HZ, waveform=None):
    """A steady source at -20 dBFS."""
    waveform = tone(count, 0.01) if waveform is None else waveform
    clean = steering(positions_m, angle_deg, frequency_hz) * waveform
    return (0.1 * (clean + noise(rng, *clean.shape) * 10 ** (-snr_db / 20))).astype(np.complex64)


def bound_u(positions_m, snr_db):
    r = (positions_m - np.mean(positions_m)) / HALF_WAVE_M
    return (2 * np.pi**2 * 10 ** (snr_db / 10) * np.sum(r**2)) ** -0.5


def brute_force_u(positions_m, iq, fov_deg=(-70, 70)):
    """Maximum likelihood by a dense scan, zoomed in twice."""
    low, high = np.sin(np.radians(fov_deg))
    k = np.pi * (positions_m - np.mean(positions_m)) / HALF_WAVE_M
    grid, step = np.linspace(low, high, int(np.ptp(k) * 60) + 200, retstep=True)
    u = grid[np.abs(iq.T @ np.exp(-1j * np.outer(k, grid))).argmax(axis=1)]
    for _ in range(2):
        offsets = np.linspace(-step, step, 41)
        power = np.abs((iq * np.exp(-1j * np.outer(k, u))).T @ np.exp(-1j * np.outer(k, offsets)))
        trial = u[:, None] + offsets
        power[(trial < low - 1e-12) | (trial > high + 1e-12)] = 0
        u, step = u + offsets[power.argmax(axis=1)], step / 20
    return u
