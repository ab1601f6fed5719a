"""Each fast kernel against a plain NumPy twin."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from pdpdoa.estimation import simd, simd_math
from pdpdoa.estimation.conditioning import DC_CELL, DcRemover, peak, snapshot_power_dbfs
from pdpdoa.estimation.fir import Fir
from pdpdoa.estimation.geometry import Geometry
from pdpdoa.estimation.lobes import LobeFinder
from pdpdoa.estimation.pdp import Pdp
from pdpdoa.estimation.pdp_kernel import estimate
from pdpdoa.estimation.squelch import _evidence
from pdpdoa.estimation.table import Table
from pdpdoa.estimation.window import Window

from support.signals import ARRAYS, noise, snapshots


@numba.njit
def _elementary(x, y, out):
    for at in range(0, x.size, simd.LANES):
        a, b = simd.load(x, at), simd.load(y, at)
        sine, cosine = simd_math.sincos_turns(3.0 * a)
        simd.store(out, (0, at), sine)
        simd.store(out, (1, at), cosine)
        simd.store(out, (2, at), simd_math.atan2_turns(b, a))
        simd.store(out, (3, at), simd_math.asin_deg(a))
        simd.store(out, (4, at), simd_math.log(a * a + 1e-9))


def test_elementary_functions(rng):
    x, y = rng.uniform(-1, 1, (2, 32000)).astype(np.float32)
    x[:3] = -1, 0, 1
    out = np.empty((5, x.size), np.float32)
    _elementary(x, y, out)
    x = x.astype(float)
    twins = np.sin(6 * np.pi * x), np.cos(6 * np.pi * x), np.arctan2(y, x) / (2 * np.pi), np.degrees(np.arcsin(x))
    for fast, plain, tolerance in zip(out, [*twins, np.log(x * x + 1e-9)], (2e-6, 2e-6, 2e-5, 2e-5, 3e-6), strict=True):
        np.testing.assert_allclose(fast, plain, atol=tolerance)


@pytest.mark.parametrize("name", ["r1-5", "r1-8", "r2-3", "r2-8"])
def test_the_line_pick_does_nearly_all_the_work_at_20_db(name, rng):
    """The search would hide a broken pick from every test of accuracy."""
    geometry = Geometry.checked(ARRAYS[name], 1e9)
    constants = Pdp(geometry, Table.build(geometry).lines_for(geometry))._constants
    iq = snapshots(rng, ARRAYS[name], rng.uniform(-70, 70, 8192), 20)
    assert estimate(iq, *constants, *np.empty((2, 8192), np.float32)) > 0.95 * 8192


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
@pytest.mark.parametrize("count", [1, 33, 1000])
def test_window_statistics(scale, count, rng):
    x = noise(rng, 5, count + 3) * np.linspace(1, 3, count + 3)
    window = Window(5)
    window.add((x * scale).astype(np.complex64), 3, count + 3)
    x = x[:, 3:]
    np.testing.assert_allclose(window.covariance / scale**2, x @ x.conj().T / count, atol=1e-4)
    np.testing.assert_allclose(window.mean / scale, x.mean(axis=1), atol=1e-5)
    power, pairs = np.abs(x) ** 2, np.triu_indices(5, 1)
    twin = (power @ power.T)[pairs].sum() / count / np.outer(power.mean(axis=1), power.mean(axis=1))[pairs].sum()
    assert window.unevenness == pytest.approx(twin, rel=1e-4)


@pytest.mark.parametrize(("decimation", "real"), [(1, True), (1, False), (7, False)])
def test_fir(decimation, real, rng):
    x, taps, offsets = noise(rng, 3, 20_000).astype(np.complex64), noise(rng, 3, 37), np.array([4, 0, 50])
    taps = taps.real + 0j if real else taps
    fir = Fir(taps, offsets, decimation)
    fast = np.hstack([fir(piece.copy()) for piece in np.split(x, [1, 30, 100, 101, 18_000], axis=1)])
    for n in range(3):
        plain = np.convolve(x[n, offsets[n] :], taps[n, ::-1], "valid")[::decimation]
        np.testing.assert_allclose(fast[n], plain[: (20_000 - 87) // decimation + 1], atol=1e-4)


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


def test_a_damaged_or_unusable_compile_cache_costs_only_time(tmp_path):
    (tmp_path / "tiny.py").write_text(
        "from pdpdoa.estimation.jit import kernel\n"
        "@kernel('int64')\ndef double(x): return 2 * x\n"
        "print(double(21), sum(double.stats.cache_hits.values()))"
    )

    def run(cache):
        env = os.environ | {"NUMBA_CACHE_DIR": str(cache), "XDG_CACHE_HOME": str(cache)}
        return subprocess.check_output([sys.executable, tmp_path / "tiny.py"], env=env, text=True).split()

    assert [run(tmp_path / "cache") for _ in range(2)] == [["42", "0"], ["42", "1"]]
    (entry,) = (tmp_path / "cache").rglob("*.kernel")
    data = bytearray(entry.read_bytes())
    data[400] ^= 0xFF
    entry.write_bytes(data)
    assert [run(tmp_path / "cache") for _ in range(2)] == [["42", "0"], ["42", "1"]]
    (tmp_path / "__pycache__").touch()  # A file in each folder's place stops even root from writing.
    assert run(tmp_path / "tiny.py" / "cache") == ["42", "0"]


def test_window_lobes(rng):
    geometry, x = Geometry.checked(ARRAYS["r2-5"], 1e9), noise(rng, 5, 3)
    lobes = LobeFinder(geometry)(x @ x.conj().T, np.ones(5, bool))
    u = np.linspace(*geometry.field, 200_001)
    scan = np.sum(np.abs(geometry.steering(u).conj().T @ x) ** 2, axis=1) / 5
    assert lobes.u[lobes.power.argmax()] == pytest.approx(u[scan.argmax()], abs=1e-5)
    np.testing.assert_allclose(lobes.power, np.interp(lobes.u, u, scan), rtol=1e-6)
