"""Signals with known directions, made without any of the product's code."""

import numpy as np

C = 299_792_458.0
FREQUENCY_HZ = 1e9
RATE_HZ = 2.4e6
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


def steering(positions_m, angle_deg, frequency_hz=FREQUENCY_HZ, elevation_deg=0):
    """[elements, angles], for a list of x, of [x, y] or of [x, y, z]."""
    angle, elevation = np.radians(np.broadcast_arrays(np.atleast_1d(angle_deg), elevation_deg), dtype=float)
    toward = np.array([np.sin(angle) * np.cos(elevation), np.cos(angle) * np.cos(elevation), np.sin(elevation)])
    points_m = np.reshape(positions_m, (len(positions_m), -1))
    return np.exp(2j * np.pi * frequency_hz / C * (points_m @ toward[: points_m.shape[1]]))


def snapshots(rng, positions_m, angle_deg, snr_db, elevation_deg=0):
    """One snapshot from each angle, with a random phase."""
    clean = steering(positions_m, angle_deg, FREQUENCY_HZ, elevation_deg) * np.exp(
        2j * np.pi * rng.random(len(angle_deg))
    )
    return (clean + noise(rng, *clean.shape) * 10 ** (-snr_db / 20)).astype(np.complex64)


def scene(rng, positions_m, angle_deg, count, snr_db=20, frequency_hz=FREQUENCY_HZ, waveform=None, elevation_deg=0):
    """A steady source at -20 dBFS."""
    waveform = tone(count, 0.01) if waveform is None else waveform
    clean = steering(positions_m, angle_deg, frequency_hz, elevation_deg) * waveform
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


def circle(elements, radius_wavelengths):
    """Element 0 forward, numbered clockwise."""
    angles = 2 * np.pi * np.arange(elements) / elements
    return 2 * HALF_WAVE_M * radius_wavelengths * np.column_stack([np.sin(angles), np.cos(angles)])


PLANES = {
    "5 at 0.35": circle(5, 0.35),
    "5 at 1.25": circle(5, 1.25),
    "7 at 1.5": circle(7, 1.5),
    "9 at 2": circle(9, 2),
    "L": 2 * HALF_WAVE_M * np.array([(0, 0), (0.4, 0), (1.6, 0), (0, 0.45), (0, 1.3), (0, 2.2)]),
}
#: Upright, facing forward.
PANEL_M = 0.9 * HALF_WAVE_M * np.array([(x, 0, z) for x in range(4) for z in range(3)])


def apart_deg(one, other):
    return (np.asarray(one, float) - other + 180) % 360 - 180


def brute_force_deg(respond, iq, fov_deg=(-180, 180), elevation_deg=(0, 0), step_deg=0.1):
    """Maximum likelihood for `respond(angles, elevations)`: a dense scan, and ever finer ones around its best."""
    ranges = np.array([fov_deg, elevation_deg], float)
    axes = [np.linspace(low, high, int((high - low) / step_deg) + 1) for low, high in ranges]
    points = np.array(np.meshgrid(*axes)).reshape(2, -1)
    grid = respond(*points)
    grid = (grid / np.linalg.norm(grid, axis=0)).conj().astype(np.complex64)
    best = points[:, np.concatenate([np.abs(part @ grid).argmax(axis=1) for part in np.array_split(iq.T, 40)])]
    if np.ptp(fov_deg) == 360:
        ranges[0] *= 2
    moves = np.array(np.meshgrid([-1, 0, 1], [-1, 0, 1] if np.ptp(elevation_deg) else [0])).reshape(2, 1, -1)
    for scale in step_deg * 0.75 ** np.arange(20):
        trials = np.clip(best[:, :, None] + scale * moves, *ranges.T[:, :, None, None])
        a = respond(*trials.reshape(2, -1)).reshape(len(iq), *trials.shape[1:])
        power = np.abs(np.sum(a.conj() * iq[:, :, None], axis=0)) / np.linalg.norm(a, axis=0)
        best = trials[:, np.arange(iq.shape[1]), power.argmax(axis=1)]
    return best


def bound_deg(positions_m, angle_deg, snr_db):
    """Of a plane, on the horizon."""
    angle = np.radians(angle_deg)
    slopes = np.pi * (positions_m - positions_m.mean(axis=0))[:, :2] / HALF_WAVE_M @ [np.cos(angle), -np.sin(angle)]
    return np.degrees((2 * 10 ** (snr_db / 10) * np.sum(slopes**2, axis=0)) ** -0.5)


def coupling(positions_m, level_db, rng):
    """A matrix that couples neighbours at this level, and others by their distance, each with a phase of its own."""
    points = positions_m.reshape(len(positions_m), -1)
    apart = np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(len(points), np.inf))
    phases = np.triu(rng.random(apart.shape))
    return np.eye(len(points)) + 10 ** (level_db / 20) * apart.min() / apart * np.exp(2j * np.pi * (phases + phases.T))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
