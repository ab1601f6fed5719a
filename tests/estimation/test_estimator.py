import warnings

import numpy as np
import pytest

from pdpdoa.estimation import METHODS, AmbiguousArrayWarning, Estimator

from support.signals import ARRAYS, HALF_WAVE_M, bound_u, brute_force_u, snapshots, steering

RANDOM = np.random.default_rng(3)
LAYOUTS = ARRAYS | {
    f"random-{count}": RANDOM.uniform(0, span, count) * HALF_WAVE_M
    for count, span in ((4, 15), (7, 60), (11, 8), (16, 70))
}
LAYOUTS["two clusters"] = np.array([0, 0.5, 30, 30.7]) * HALF_WAVE_M


def u_of(result):
    return np.sin(np.radians(result.angle_deg.astype(float)))


@pytest.mark.parametrize("name", LAYOUTS)
def test_pdp_matches_brute_force_maximum_likelihood(name, rng):
    positions_m = LAYOUTS[name]
    estimator = Estimator(positions_m, 1e9)
    for snr_db in (0, 5, 10, 20, 30):
        iq = snapshots(rng, positions_m, rng.uniform(-70, 70, 1500), snr_db)
        error_u = u_of(estimator.estimate(iq)) - brute_force_u(positions_m, iq)
        assert np.mean(np.abs(error_u) < 0.5 * bound_u(positions_m, snr_db)) >= 0.99, snr_db


@pytest.mark.parametrize("fov_deg", [(-90, 90), (10, 55), (-3, 2)])
def test_any_field_of_view(fov_deg, rng):
    positions_m = ARRAYS["r2-8"]
    iq = snapshots(rng, positions_m, rng.uniform(-80, 80, 1000), 10)
    result = Estimator(positions_m, 1e9, fov_deg).estimate(iq)
    assert np.mean(np.abs(u_of(result) - brute_force_u(positions_m, iq, fov_deg)) < 1e-3) >= 0.99
    assert fov_deg[0] - 1e-3 <= result.angle_deg.min() <= result.angle_deg.max() <= fov_deg[1] + 1e-3


@pytest.mark.parametrize("method", ["pdp", "pdp-paper"])
@pytest.mark.parametrize("positions_m", [[0.14, 0.0], ARRAYS["r2-8"][[3, 0, 7, 5, 1, 2, 6, 4]] + 100])
def test_clean_snapshots_give_their_angles_in_any_element_order(method, positions_m):
    angles_deg = np.linspace(-69.9, 69.9, 333)
    result = Estimator(positions_m, 1e9, method=method).estimate(steering(positions_m, angles_deg))
    np.testing.assert_allclose(result.angle_deg, angles_deg, atol=1e-3)
    np.testing.assert_allclose(result.coherence, 1, atol=1e-4)


def test_the_largest_array(rng):
    positions_m = rng.uniform(0, 1000, 64) * HALF_WAVE_M
    angles_deg = rng.uniform(-70, 70, 200)
    result = Estimator(positions_m, 1e9).estimate(snapshots(rng, positions_m, angles_deg, 0))
    np.testing.assert_allclose(result.angle_deg, angles_deg, atol=0.1)


def test_coherence_is_as_defined(rng):
    positions_m = ARRAYS["r1-5"]
    iq = snapshots(rng, positions_m, rng.uniform(-70, 70, 3000), 3)
    result = Estimator(positions_m, 1e9).estimate(iq)
    power = np.abs(np.sum(steering(positions_m, result.angle_deg.astype(float)).conj() * iq, axis=0)) ** 2
    np.testing.assert_allclose(result.coherence, power / (5 * np.sum(np.abs(iq) ** 2, axis=0)), atol=1e-4)


def test_the_printed_algorithm_fails_where_pairs_wrap(rng):
    positions_m, angles_deg = ARRAYS["r1-8"], rng.uniform(-65, 65, 5000)
    result = Estimator(positions_m, 1e9, method="pdp-paper").estimate(snapshots(rng, positions_m, angles_deg, 20))
    gross = np.abs(u_of(result) - np.sin(np.radians(angles_deg))) > 6 * bound_u(positions_m, 20)
    assert 0.03 < gross.mean() < 0.055


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_bad_snapshot_gives_nan_and_spoils_no_other(method, dtype, rng):
    estimator = Estimator(ARRAYS["r1-5"], 1e9, method=method)
    iq = snapshots(rng, ARRAYS["r1-5"], rng.uniform(-60, 60, 100), 12).astype(dtype)
    expected = estimator.estimate(iq).angle_deg
    iq[2, 3], iq[0, 40], iq[4, 99], iq[:, 64] = np.nan, np.inf, complex(0, -np.inf), 0
    expected[[3, 40, 64, 99]] = np.nan
    result = estimator.estimate(iq)
    np.testing.assert_allclose(result.angle_deg, expected, atol=1e-4)
    assert (np.isnan(result.coherence) == np.isnan(expected)).all()


@pytest.mark.parametrize("method", ["pdp", "pdp-paper"])
@pytest.mark.parametrize(("dtype", "decades"), [(np.complex64, (-39, 38)), (np.complex128, (-310, 307))])
def test_scale_does_not_matter(method, dtype, decades, rng):
    estimator = Estimator(ARRAYS["r2-8"], 1e9, method=method)
    iq = snapshots(rng, ARRAYS["r2-8"], rng.uniform(-60, 60, 500), 20)
    scaled = (iq * 10 ** np.linspace(*decades, 500)).astype(dtype)
    np.testing.assert_allclose(estimator.estimate(scaled).angle_deg, estimator.estimate(iq).angle_deg, atol=1e-3)


def test_memory_layout_and_count_do_not_matter(rng):
    estimator = Estimator(ARRAYS["r2-5"], 1e9)
    iq = snapshots(rng, ARRAYS["r2-5"], rng.uniform(-60, 60, 9001), 8)
    expected = estimator.estimate(iq).angle_deg
    frozen = iq.copy()
    frozen.flags.writeable = False
    for form in (np.asfortranarray(iq), iq.astype(">c8"), iq.astype(np.clongdouble), frozen, iq[::-1].copy()[::-1]):
        np.testing.assert_array_equal(estimator.estimate(form).angle_deg, expected)
    for part in (np.s_[:0], np.s_[5:6], np.s_[7:40], np.s_[::-3]):
        np.testing.assert_allclose(estimator.estimate(iq[:, part]).angle_deg, expected[part], atol=2e-3)


def test_threads_do_not_change_the_result(rng):
    iq = snapshots(rng, ARRAYS["r2-3"], rng.uniform(-60, 60, 400_001), 5)
    one, two = (Estimator(ARRAYS["r2-3"], 1e9, threads=count).estimate(iq) for count in (1, 2))
    np.testing.assert_array_equal(one.angle_deg, two.angle_deg)


def test_an_ambiguous_array_is_told_its_widest_safe_field():
    positions_m = np.arange(4) * 0.07935
    with pytest.warns(AmbiguousArrayWarning, match=r"widest safe field is \[-32.1, 32.1\]"):
        Estimator(positions_m, 3.55e9)
    with warnings.catch_warnings(action="error"):
        Estimator(positions_m, 3.55e9, (-32.1, 32.1))
        Estimator(np.arange(4) * HALF_WAVE_M, 1e9, (-90, 90))
        for paper_m in ARRAYS.values():
            Estimator(paper_m, 1e9)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0], 1e9), "2 to 64"),
        ((np.arange(65), 1e9), "2 to 64"),
        (([0, 0.1, 0.1], 1e9), "same place"),
        (([0, np.nan], 1e9), "finite"),
        (([0, 0.1], -1), "frequency_hz"),
        (([0, 1e5], 1e9), "wavelengths"),
        (([0, 0.1], 1e9, (50, 10)), "fov_deg"),
        (([0, 0.1], 1e9, (-70, 70), "magic"), "pdp-paper"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        Estimator(*arguments)


@pytest.mark.parametrize(("iq", "words"), [(np.ones((9, 2), complex), "2 channels"), (np.ones((2, 9)), "complex")])
def test_bad_samples_are_named(iq, words):
    with pytest.raises(ValueError, match=words):
        Estimator([0, 0.1], 1e9).estimate(iq)
