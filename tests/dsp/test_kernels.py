"""Each fast kernel against a plain NumPy twin."""

import numpy as np
import pytest

from pdpdoa.dsp.conditioning import DC_CELL, DcRemover, peak, snapshot_power_dbfs
from pdpdoa.dsp.squelch import _evidence
from pdpdoa.dsp.window import Window

from support.signals import noise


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
    assert window.unevenness == pytest.approx(twin, rel=1e-4)


def test_squelch_evidence(rng):
    x = noise(rng, 5, 30)
    covariance = x @ x.conj().T
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert _evidence(covariance, 4) == pytest.approx(-np.linalg.slogdet(correlation)[1])
    assert _evidence(covariance, 1) == pytest.approx(-np.log(1 - np.abs(correlation.diagonal(1)) ** 2).sum())


def test_peak_and_power(rng):
    x = noise(rng, 4, 1001).astype(np.complex64)
    assert peak(x) == np.abs(x.view(np.float32)).max()
    np.testing.assert_allclose(snapshot_power_dbfs(x), 10 * np.log10(np.mean(np.abs(x) ** 2, axis=0)), atol=1e-4)
    x[3, 1000] = complex(0, np.nan)
    assert np.isnan(peak(x))


def test_dc_removal(rng):
    x = (noise(rng, 2, 8 * DC_CELL) + 3 - 1j).astype(np.complex64)
    remover = DcRemover(2.4e6)
    fast = np.hstack([remover(piece.copy()) for piece in np.split(x, [1500, 1501, 5000], axis=1)])
    means = np.cumsum(np.average(x.reshape(2, 8, -1), 2, np.hanning(DC_CELL + 2)[1:-1]), axis=1) / np.arange(1, 9)
    np.testing.assert_allclose(fast, x - np.repeat(means[:, [0, *range(7)]], DC_CELL, axis=1), atol=1e-5)
