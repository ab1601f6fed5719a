import numba
import numpy as np

from pdpdoa.common.simd import lanes as simd
from pdpdoa.common.simd.lanes import LANES


@numba.njit(fastmath={"contract", "reassoc"})
def _across_lanes(iq, table, rows, out, copy):
    real, imag = simd.load_complex(iq, 0)
    simd.store_complex(copy, 0, real, imag)
    simd.store(out, 0, simd.rint(real))
    picked, later = simd.look_up(table, simd.load(rows, 0), 1), simd.rows_of(out, 1, 4)
    for column in range(len(later)):
        simd.store(later, column, picked[column])
    return simd.total(simd.ramp(1.0)), simd.complex_total(imag, imag * 2.0), simd.bits(imag > 0.0)


def test_operations_that_depend_on_the_width():
    rng = np.random.default_rng(7)
    iq = (rng.normal(0, 30, LANES) + 1j * rng.normal(0, 1, LANES)).astype(np.complex64)
    iq.real[:8] = 0.5, 1.5, -2.5, 2**23 - 0.5, 2**23 + 1, -1e30, np.inf, np.nan
    table, rows = rng.random((50, 6), np.float32), rng.integers(0, 50, LANES)
    out, copy = np.empty((5, LANES), np.float32), np.empty_like(iq)
    total, complex_total, bits = _across_lanes(iq, table, rows.astype(np.float32), out, copy)
    np.testing.assert_array_equal(copy.view(np.float32), iq.view(np.float32))
    np.testing.assert_array_equal(out, [np.rint(iq.real), *table[rows, 1:5].T])
    np.testing.assert_allclose(complex_total, iq.imag.sum() * (1 + 2j), atol=1e-5)
    assert total == LANES * (LANES + 1) / 2
    assert bits == (iq.imag > 0) @ 2 ** np.arange(LANES)
