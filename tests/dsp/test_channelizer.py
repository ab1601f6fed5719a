import numpy as np
import pytest

from pdpdoa.dsp.bands.channelizer import Channelizer, select_band
from pdpdoa.dsp.bands.passband import SHORT_TIME_BANDWIDTH, Passband
from pdpdoa.dsp.bands.transform import BinSelector

from support.offline import RATE_HZ
from support.signals import noise, tone


def run(channelizer, iq, block_samples):
    blocks = np.split(iq.astype(np.complex64), range(block_samples, iq.shape[1], block_samples), axis=1)
    return [step for block in blocks for step in channelizer.push(block)] + [channelizer.flush()]


def joined(steps, band):
    return np.hstack([step[band].iq for step in steps])


@pytest.mark.parametrize(
    ("rate_hz", "bandwidth_hz"),
    [(1e4, 3), (1e5, 100), *((RATE_HZ, width) for width in (1e3, 2.9e3, 12.5e3, 47e3, 200e3, 700e3, 1.7e6))],
)
def test_a_band_is_flat_to_a_tenth_inside_its_edges_and_70_db_down_from_a_tenth_outside(rate_hz, bandwidth_hz, rng):
    band = Passband(rate_hz, 0.1234 * rate_hz, bandwidth_hz)
    near = np.array([0.6, -0.6, 0.61, -0.615, 0.63, -0.7, 0.9, 1, -1.5]) * bandwidth_hz
    far = rng.uniform(0.6 * bandwidth_hz, rate_hz - 0.6 * bandwidth_hz, 10)
    offsets_hz = np.concatenate([np.linspace(-0.4, 0.4, 5) * bandwidth_hz, near[abs(near) < rate_hz / 2], far])
    count = int(45 * rate_hz / bandwidth_hz) + 5000
    tones = np.array([tone(count, (band.offset_hz + offset_hz) / rate_hz) for offset_hz in offsets_hz], np.complex64)
    gain_db = 20 * np.log10(np.abs(select_band(tones, band, np.zeros(len(tones)))) + 1e-12)
    assert np.abs(gain_db[:5]).max() < 0.01
    assert gain_db[5:].max() < -70
    assert 1.5 <= band.output_rate_hz / bandwidth_hz < 3 or band.decimation == 1


@pytest.mark.parametrize(("rate_hz", "bandwidth_hz"), [(1e4, 3), (1e5, 100), (RATE_HZ, 100), (RATE_HZ, 47e3)])
def test_the_short_filter_fills_in_ten_reciprocal_bandwidths_and_rejects_as_much(rate_hz, bandwidth_hz):
    band = Passband(rate_hz, 0.1234 * rate_hz, bandwidth_hz, SHORT_TIME_BANDWIDTH)
    offsets_hz = np.array([0, 0.14, -0.14, 0.86, -0.86, 0.9, 1, -1.5, 2, 3.3, -7]) * bandwidth_hz
    count = int(10 * rate_hz / bandwidth_hz)
    tones = np.array([tone(count, (band.offset_hz + offset_hz) / rate_hz) for offset_hz in offsets_hz], np.complex64)
    gain_db = 20 * np.log10(np.abs(select_band(tones, band, np.zeros(len(tones)))) + 1e-12)
    assert np.abs(gain_db[:3]).max() < 0.01
    assert gain_db[3:].max() < -70


@pytest.mark.parametrize("block_samples", [1000, 400_000])
def test_each_band_is_the_stream_at_its_own_instants_with_the_delays_undone(block_samples):
    """Whatever the other bands, the block size or the stretch before."""
    delays, t = np.array([0.3, -7.6, 40.0]), np.arange(400_000)
    widths_hz = [12.5e3, RATE_HZ, 500, 200e3, 12.5e3]
    bands = [Passband(RATE_HZ, -700e3 + width_hz / 4 * (width_hz < 1e6), width_hz) for width_hz in widths_hz]
    channelizer = Channelizer(bands, delays, image_bands=True)
    run(channelizer, np.ones((3, 70_000)), 4096)
    steps = run(channelizer, np.exp(-2j * np.pi * 700e3 / RATE_HZ * (t - delays[:, None])), block_samples)
    for index, band in enumerate(bands):
        iq = joined(steps, index)
        instants = channelizer.first_samples[index] + band.decimation * np.arange(iq.shape[1])
        np.testing.assert_allclose(iq, [np.exp(-2j * np.pi * 700e3 / RATE_HZ * instants)] * 3, atol=1e-3)
        assert iq.shape[1] == (t.size - channelizer.spans[index]) // band.decimation + 1


@pytest.mark.parametrize(("rate_hz", "bandwidth_hz"), [(5e4, 1e4), (2.4e5, 1e3), (RATE_HZ, 12.5e3), (1e7, 6e3)])
def test_a_step_is_at_most_25_ms(rate_hz, bandwidth_hz):
    band = Passband(rate_hz, 0, bandwidth_hz)
    steps = run(Channelizer([band] * 40, np.zeros(2)), np.zeros((2, int(0.12 * rate_hz))), 4096)
    assert 0.01 < max(step[0].iq.shape[1] - 1 for step in steps[:-1]) / band.output_rate_hz <= 0.025


@pytest.mark.parametrize("bandwidth_hz", [1e3, 25e3])
def test_the_image_band_is_the_same_band_of_the_conjugate_stream(bandwidth_hz, rng):
    band, iq = Passband(RATE_HZ, 300e3, bandwidth_hz), 1e-3 * noise(rng, 2, 200_000) + tone(200_000, -0.125)
    steps = run(Channelizer([band], np.zeros(2), image_bands=True), iq, 4096)
    mirror = np.hstack([step[0].image_iq for step in steps if step[0].iq.size])
    np.testing.assert_allclose(mirror, select_band(iq.conj(), band, np.zeros(2)), atol=1e-5)
    assert all(step[0].image_iq is None for step in run(Channelizer([band], np.zeros(2), True), iq.conj(), 4096))


def test_the_correlation_length_is_that_of_filtered_noise(rng):
    band = Passband(RATE_HZ, 1e5, 300e3)
    iq = select_band(noise(rng, 1, 400_000), band, np.zeros(1))[0]
    lagged = np.abs([np.vdot(iq[: iq.size - lag], iq[lag:]) for lag in range(30)]) ** 2
    assert band.correlation_length == pytest.approx(2 * lagged.sum() / lagged[0] - 1, rel=0.02)


@pytest.mark.parametrize("size", [128, 4096, 65_536])
def test_the_transform_against_numpy(size, rng):
    frame, gains = noise(rng, 3, size).astype(np.complex64), noise(rng, 3, 50).astype(np.complex64)
    spectra, mirrors, _ = BinSelector(size, [-20, size // 2 - 9], [gains, gains], [64, 64])(frame, 1e-9)
    for fast, samples in ((spectra, frame), (mirrors, frame.conj())):
        for own, first in zip(fast.reshape(2, 3, 64), (-20, size // 2 - 9), strict=True):
            bins = first + np.arange(50)
            np.testing.assert_allclose(own[:, bins % 64], np.fft.fft(samples)[:, bins] * gains, atol=2e-4 * size**0.5)
