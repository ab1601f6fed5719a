"""Windows that hold several sources, and how well a bearing's `sources` match them."""

import itertools

import numpy as np

from .signals import apart_deg, noise, steering

SAMPLES = 1000


def spaced_deg(rng, positions_m, count, *offsets_deg):
    """[count, sources]: a first source anywhere that leaves the others, so far from it either way, in the field."""
    offsets_deg = np.array([0, *offsets_deg])
    limit_deg = 180 if np.ndim(positions_m) > 1 else 50 - np.ptp(offsets_deg) / 2
    sides = rng.choice([-1, 1], (count, 1))
    return apart_deg(rng.uniform(-limit_deg, limit_deg, (count, 1)) + sides * (offsets_deg - offsets_deg.mean()), 0)


def channel_errors(rng, elements, phase_deg, gain_db):
    """A gain for each channel, with these standard deviations."""
    return np.exp(1j * np.radians(rng.normal(0, phase_deg, elements))) * 10 ** (rng.normal(0, gain_db, elements) / 20)


def crowd(rng, positions_m, angles_deg, snrs_db=(15, 9), echo=False, errors=(0, 0), elevations_deg=0, respond=None):
    """[windows, channels, samples], for a row of angles each. Every window has channel errors of its own."""
    made, elements = [], len(positions_m)
    for own_deg in angles_deg:
        waveforms = noise(rng, len(own_deg), SAMPLES)
        if echo:
            waveforms = waveforms[0] * np.exp(2j * np.pi * rng.random((len(own_deg), 1)))
        responses = respond(own_deg) if respond else steering(positions_m, own_deg, elevation_deg=elevations_deg)
        clean = responses * 10 ** (np.array(snrs_db[: len(own_deg)]) / 20) @ waveforms
        made.append(0.01 * (clean * channel_errors(rng, elements, *errors)[:, None] + noise(rng, elements, SAMPLES)))
    return np.array(made, np.complex64)


def matched(angles_deg, truths_deg):
    """The order of the angles that fits the truths best."""
    orders = map(list, itertools.permutations(range(len(angles_deg))))
    return min(orders, key=lambda order: np.sum(apart_deg(np.array(angles_deg)[order], truths_deg) ** 2))


def source_columns(bearings, truths_deg, *keys):
    """For each key, [windows, sources] in the order of the truths. NaN where the count is wrong."""
    columns = np.full((len(keys), *truths_deg.shape), np.nan)
    for index, (bearing, own_deg) in enumerate(zip(bearings, truths_deg, strict=True)):
        if len(sources := bearing["sources"]) == len(own_deg):
            order = matched([source["angle_deg"] for source in sources], own_deg)
            columns[:, index] = [[sources[k][key] for k in order] for key in keys]
    return columns


def found_and_covered(bearings, truths_deg, within_deg=1.5):
    """The share of windows with every source found, and of those counted right, each source's within two sigmas."""
    angles_deg, sigmas_deg = source_columns(bearings, truths_deg, "angle_deg", "sigma_deg")
    errors_deg, counted = np.abs(apart_deg(angles_deg, truths_deg)), ~np.isnan(angles_deg[:, 0])
    covered = (errors_deg < 2 * sigmas_deg).sum(axis=0) / max(counted.sum(), 1)
    return np.mean((errors_deg < within_deg).all(axis=1)), covered


def misleads(bearing, truths_deg, least_deg=1.0):
    """Whether it gives an angle, unflagged, that is far from every truth by its own sigma."""
    return not bearing["flags"] and any(
        np.abs(apart_deg(source["angle_deg"], truths_deg)).min() > max(4 * source["sigma_deg"], least_deg)
        for source in bearing["sources"]
        if source["ambiguity"] < 0.01
    )
