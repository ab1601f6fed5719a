"""Each fast kernel against a plain NumPy twin."""

import numpy as np
import pytest

from pdpdoa.dsp.bands.delays import _filter
from pdpdoa.dsp.bursts.beam import MAX_LLR_RATIO, BurstBeam
from pdpdoa.dsp.bursts.onset import CELL_SAMPLES, OnsetDetector
from pdpdoa.dsp.channel_noise import ChannelNoise
from pdpdoa.dsp.conditioning import DC_CELL_SAMPLES, DcRemover, peak, snapshot_power_dbfs
from pdpdoa.dsp.decomposition import decompose
from pdpdoa.dsp.eigenstructure import Eigenstructure
from pdpdoa.dsp.impulses import IMPULSE_RATIO, RINGING_DECAY_DB, _mark_impulses
from pdpdoa.dsp.squelch import _glrt_statistic, threshold
from pdpdoa.dsp.window import LAGGED, PARTS, Window

from support.signals import noise, tone


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
@pytest.mark.parametrize("count", [1, 33, 1000])
def test_window_statistics(scale, count, rng):
    x = noise(rng, 5, count + 3) * np.linspace(1, 3, count + 3)
    window = Window(5)
    x = x[:, 3:]
    window.add((x * scale).astype(np.complex64, order="C"))
    np.testing.assert_allclose(window.covariance / scale**2, x @ x.conj().T / count, atol=1e-4)
    np.testing.assert_allclose(window.mean / scale, x.mean(axis=1), atol=1e-5)
    power, pairs = np.abs(x) ** 2, np.triu_indices(5, 1)
    twin = (power @ power.T)[pairs].sum() / count / np.outer(power.mean(axis=1), power.mean(axis=1))[pairs].sum()
    assert window.kurtosis == pytest.approx(twin, rel=1e-4)


def test_squelch_statistic(rng):
    x = noise(rng, 5, 30)
    covariance = x @ x.conj().T
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert _glrt_statistic(covariance, 4) == pytest.approx(-np.linalg.slogdet(correlation)[1])
    assert _glrt_statistic(covariance, 1) == pytest.approx(-np.log(1 - np.abs(correlation.diagonal(1)) ** 2).sum())


def test_peak_and_power(rng):
    x = noise(rng, 4, 1001).astype(np.complex64)
    assert peak(x) == np.abs(x.view(np.float32)).max()
    np.testing.assert_allclose(snapshot_power_dbfs(x), 10 * np.log10(np.mean(np.abs(x) ** 2, axis=0)), atol=1e-4)
    x[3, 1000] = complex(0, np.nan)
    assert np.isnan(peak(x))


def test_dc_removal(rng):
    x = (noise(rng, 2, 8 * DC_CELL_SAMPLES) + 3 - 1j).astype(np.complex64)
    remover = DcRemover(2.4e6)
    fast = np.hstack([remover(piece.copy()) for piece in np.split(x, [1500, 1501, 5000], axis=1)])
    means = np.cumsum(np.average(x.reshape(2, 8, -1), 2, np.hanning(DC_CELL_SAMPLES + 2)[1:-1]), axis=1) / np.arange(
        1, 9
    )
    np.testing.assert_allclose(fast, x - np.repeat(means[:, [0, *range(7)]], DC_CELL_SAMPLES, axis=1), atol=1e-5)


def test_window_parts_and_lagged_products(rng):
    x = noise(rng, 3, 800).astype(np.complex64)
    window = Window.of(x)
    parts = x.reshape(3, PARTS, -1).swapaxes(0, 1)
    np.testing.assert_allclose(window.parts, parts @ parts.conj().mT, atol=1e-3)
    np.testing.assert_allclose(window.lagged, (parts[..., 1:] @ parts[..., :-1].conj().mT).sum(axis=0) / 792, atol=1e-5)


def test_decomposition(rng):
    x = (noise(rng, 5, 1) * 3 * tone(1024, 0.1) + noise(rng, 5, 1024)) * [[1], [2], [1e-3], [0.5], [1]]
    window, live = Window.of(x.astype(np.complex64)), np.empty(5, bool)
    amplitude, correlation, values, vectors, memory, step, scaled, raw = decompose(
        window.moments, window.excerpt, 1024.0, live
    )
    assert live.tolist() == [True, True, False, True, True]
    np.testing.assert_allclose(amplitude, np.sqrt(np.mean(np.abs(x[live]) ** 2, axis=1)), rtol=1e-5)
    x = x[live] / amplitude[:, None]
    np.testing.assert_allclose(correlation, x @ x.conj().T / 1024, atol=1e-5)
    np.testing.assert_allclose(vectors * values @ vectors.conj().T, correlation, atol=1e-12)
    rest = vectors[:, 0].conj() @ x
    lagged = np.abs(np.correlate(rest, rest, "full")[1023 - 64 : 1023 + 65]) ** 2
    assert memory == pytest.approx(lagged.sum() / lagged.max() / (1 + 128 / 1024), rel=1e-3)
    steps = (
        vectors.conj().T @ (window.moments[LAGGED][np.ix_(live, live)] / np.outer(*[amplitude] * 2)) @ vectors
    ).diagonal()
    assert step == pytest.approx(steps[-1] - steps[:-1].mean())
    levels = np.abs(vectors[:, -1]) * [np.ones(4), amplitude]
    assert [scaled, raw] == pytest.approx(levels.var(axis=1) / np.mean(levels**2, axis=1))


@pytest.mark.parametrize("rank", [1, 2])
def test_each_channel_s_noise_is_found_beside_the_sources(rank, rng):
    signatures, noise_power = np.exp(2j * np.pi * rng.random((7, rank))), np.linspace(0.1, 1, 7)
    covariance = signatures @ signatures.conj().T + np.diag(noise_power)
    power = covariance.diagonal().real
    correlation = covariance / np.sqrt(np.outer(power, power))
    found = ChannelNoise.fit(correlation, np.linalg.eigh(correlation)[1][:, -rank:], 1e6, 1e-7)
    np.testing.assert_allclose(found.noise * power, noise_power, rtol=0.01)
    np.testing.assert_allclose(found.signal * power, rank, rtol=0.01)
    assert abs(found.residual_power) < 1e-3


def test_the_delay_filter(rng):
    x, taps = noise(rng, 3, 300).astype(np.complex64), rng.standard_normal((3, 43), np.float32)
    out = np.empty((3, 250), np.complex64)
    _filter(x, taps, np.array([0, 8, 3]), out)
    twin = [np.correlate(row[at:], own)[:250] for row, own, at in zip(x, taps, (0, 8, 3), strict=True)]
    np.testing.assert_allclose(out, twin, atol=1e-4)


def test_impulse_marks(rng):
    x = np.exp(2j * np.pi * rng.random((3, 2015)))
    x[:, [0, 700, 701, 1500, 2014]] *= [30, 1000, 4, 3, 100]
    power, marks = np.mean(np.abs(x) ** 2, axis=0), np.zeros(2015, bool)
    assert _mark_impulses(x.astype(np.complex64), 32, 8, 20.5, marks)
    rings = (20.5 * np.minimum(10 * np.log10(power) / RINGING_DECAY_DB, 1)).astype(int)
    twin = (np.abs(np.arange(2015)[:, None] - np.arange(2015)) <= rings)[:, power > IMPULSE_RATIO].any(axis=1)
    np.testing.assert_array_equal(marks, twin)


@pytest.mark.parametrize("level", [0.2, 0.25, 0.5])
def test_the_onset_detector_stops_at_the_first_span_that_passes_the_squelch(level, rng):
    x = (noise(rng, 4, 8192) + level * (np.arange(8192) > 3000)).astype(np.complex64)
    detector = OnsetDetector(4, 1.0, 4096, 1e-3)

    def passes(end, trigger):
        span = x[:, end - trigger.samples : end].astype(complex)
        span /= np.linalg.norm(span, axis=1, keepdims=True)
        evidence = -np.linalg.slogdet(span @ span.conj().T)[1] * trigger.samples
        return evidence > threshold(4, trigger.samples, trigger.false_alarm)

    ends = ((end, own) for end in range(0, 8193, CELL_SAMPLES) for own in detector.triggers if end >= own.samples)
    assert detector(x, 0, 8192) == next(
        each for each in ends if each[0] % (each[1].samples // 2) == 0 and passes(*each)
    )


@pytest.mark.parametrize("snr", [2, 10])
def test_a_burst_s_edges_and_end_are_those_of_its_likeliest_stretch(snr, rng):
    t = np.arange(900)
    x = (noise(rng, 4, 900) + (snr / 4) ** 0.5 * ((t >= 100) & (t < 600))).astype(np.complex64)
    eigen = Eigenstructure.of(Window.of(x[:, 100:600]))
    beam = BurstBeam(eigen, 1e6, 1.0, 900)
    start, stop, found_snr, samples = beam.edges(x, 0, 900)
    power = np.abs(eigen.vector.conj() / eigen.amplitude @ x) ** 2 / eigen.noise
    assert found_snr == pytest.approx(power[start:stop].mean() - 1)
    assert samples == pytest.approx(power[start:stop].sum() ** 2 / np.sum(power[start:stop] ** 2))
    loss = np.log1p(found_snr)
    score = np.cumsum([0, *np.minimum(power * found_snr / (1 + found_snr) - loss, MAX_LLR_RATIO * loss)])
    assert (start, stop) == np.unravel_index(np.triu(score - score[:, None]).argmax(), (901, 901))
    beam.begin(100, found_snr)
    assert beam.run_cusum(x, start, start + 100, start + 100, 900, 900)[1:] == (stop, True)
