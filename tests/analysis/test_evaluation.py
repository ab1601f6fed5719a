import csv

import numpy as np
import pytest

from pdpdoa.analysis.evaluation import multiplications
from pdpdoa.analysis.trials import PAPER_ARRAYS
from pdpdoa.estimation import METHODS, Estimator

from support.offline import ARRAY_TOML
from support.running import run
from support.signals import ARRAYS, snapshots, steering


def read_curves(path):
    header, *rows = csv.reader(path.read_text().splitlines())
    return header, {(array, method, float(snr_db)): float(value) for array, method, snr_db, value in rows}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    run("evaluate", "paper", "-o", folder)
    return folder


def test_pdp_reaches_the_bound_and_makes_no_more_gross_errors_than_mle(results):
    rmse, gross = read_curves(results / "rmse.csv")[1], read_curves(results / "gross-errors.csv")[1]
    for array in PAPER_ARRAYS:
        assert rmse[array, "pdp", 30] == pytest.approx(rmse[array, "crlb", 30], rel=0.1)
    assert all(gross[array, "pdp", db] <= gross[array, "mle", db] + 0.005 for array, _, db in gross)
    assert gross["r1-8", "pdp-paper", 20] > 0.02
    assert (results / "rmse.png").read_bytes().startswith(b"\x89PNG")


def test_against_the_published_curves(results, shared):
    header, ours = read_curves(results / "rmse.csv")
    published_header, published = read_curves(shared / "paper" / "published-rmse.csv")
    assert header == published_header
    for (array, method, snr_db), value in published.items():
        ratio, above = (
            ours[array, method, snr_db] / value,
            {db for name, _, db in published if name == array and db >= snr_db - 5},
        )
        settled = all(published[array, "pdp", db] < 1.15 * published[array, "crlb", db] for db in above)
        if settled and method in ("pdp", "mle", "crlb"):
            assert ratio == pytest.approx(1, abs=0.15), (array, method, snr_db)
        if snr_db == max(above) and (array, method) != ("r2-8", "music"):  # docs/performance.md gives the cause.
            assert 1 / 1.5 < ratio < 1.5, (array, method)


def test_the_multiplications_of_table_2():
    counts = [multiplications(geometry) for geometry in PAPER_ARRAYS.values()]
    assert [count["pdp-paper"] for count in counts] == [81, 1150, 14588, 33, 470, 5796]
    assert [count["mle"] for count in counts] == [8670, 21675, 52020] * 2


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_a_clean_source_in_any_element_order(method):
    positions_m, angles_deg = ARRAYS["r1-5"][[2, 4, 0, 1, 3]], np.array([-52.13, -8.37, 40.21])
    result = Estimator(positions_m, 1e9, method=method).estimate(steering(positions_m, angles_deg))
    np.testing.assert_allclose(result.angle_deg, angles_deg, atol=0.25 if method == "mle-0.5deg" else 0.006)


def test_music_equals_mle_on_one_snapshot(rng):
    iq = snapshots(rng, ARRAYS["r2-5"], rng.uniform(-60, 60, 300), 5)
    music, mle = (Estimator(ARRAYS["r2-5"], 1e9, method=name).estimate(iq).angle_deg for name in ("music", "mle"))
    np.testing.assert_array_equal(music, mle)


def test_2q_order_says_which_arrays_it_needs():
    with pytest.raises(ValueError, match="constant step"):
        Estimator(ARRAYS["r2-5"], 1e9, method="2q-order")


def test_a_users_own_array_and_the_seed(tmp_path):
    (tmp_path / "c.toml").write_text(ARRAY_TOML + "[source]\nfrequency_hz = 9e8")
    for name in "ab":
        run("evaluate", "array", "-c", tmp_path / "c.toml", "-o", tmp_path / name, "--trials", 200)
    assert (tmp_path / "a" / "rmse.csv").read_text() == (tmp_path / "b" / "rmse.csv").read_text()
    rmse = read_curves(tmp_path / "a" / "rmse.csv")[1]
    assert rmse["own", "pdp", 30] == pytest.approx(rmse["own", "crlb", 30], rel=0.2)
